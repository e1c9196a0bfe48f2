/* The scheme of `steppers.heun`, with the reflection of `steppers.reflected`. */

/* Adds the terms of `steppers._ito_terms` to the new state, which is in `drifted`. `root` is sqrt(eps h). */
static void add_ito_terms(Block *restrict b, Interval *in, real root, double t) {
    for (int j = 0; j < COLUMNS; j++)
        for (int l = 0; l <= j; l++) EACH {
            const real sign = l == j ? -1 : QUIET ? 0 : bits(&b->streams, k) >> 31 ? 1 : -1;
            b->signs[l * COLUMNS + j][k] = -sign;
            b->signs[j * COLUMNS + l][k] = sign;
        }
    for (int j = 0; j < COLUMNS; j++)
        for (int side = -1; side < 2; side += 2) {
            ALL(DIM) b->other[i][k] = b->y[i][k] + side * root * b->sigma[i * COLUMNS + j][ADDITIVE ? 0 : k];
            AT(noise, b->moved, b->other, t);
            ALL(NOISES) {
                const real iterated = b->normal[DIAGONAL ? i : j][k] * b->normal[i][k] + b->signs[DIAGONAL ? 0 : j * COLUMNS + i][k];
                b->weights[i][k] = b->normal[i][k] + side * iterated;
            }
            add_noise(b->drifted, b->moved, b->weights, root / 4);
        }
    add_noise(b->drifted, b->sigma, b->normal, -root * COLUMNS / 2);
}

static inline real variance(NoiseRow *sigma, int i, int k) {
    real total = 0;
    for (int j = 0; j < COLUMNS; j++) total += sigma[i * COLUMNS + j][ADDITIVE ? 0 : k] * sigma[i * COLUMNS + j][ADDITIVE ? 0 : k];
    return total;
}

/* Pushes the new states in `drifted` inward by as much as the Brownian bridge from `y` to them passed each bound. */
static void reflect(Block *restrict b, Interval *in, real root, double t) {
    int has_end_noise = 0;
    for (int i = 0; i < DIM; i++) {
        const real low = in->c[i], high = in->c[DIM + i];
        if (isinf(low) && isinf(high)) continue;
        /* A bridge passes a bound with the chance exp(-2 d d' / variance), which is nothing past e^-20. */
        int is_near = 0;
        EACH {
            const real y = b->y[i][k], z = b->drifted[i][k], near = 10 * root * root * variance(b->sigma, i, k);
            is_near |= ((y - low) * (z - low) <= near) | ((high - y) * (high - z) <= near);
        }
        if (!is_near) continue;
        if (!has_end_noise) AT(noise, b->moved, b->drifted, t);
        has_end_noise = 1;
        EACH {
            const real y = b->y[i][k], z = b->drifted[i][k];
            const real spread = root * root * sqrt(variance(b->sigma, i, k)) * sqrt(variance(b->moved, i, k));
            const real reach = sqrt((z - y) * (z - y) + 2 * spread * (QUIET ? 1 : exponential(bits(&b->streams, k))));
            const real below = low - (y + z - reach) / 2, above = (y + z + reach) / 2 - high;
            b->drifted[i][k] = clamped(z + (below > 0 ? below : 0) - (above > 0 ? above : 0), low, high);
        }
    }
}

static void step(Block *restrict b, Interval *in, double from, double to) {
    const real h = to - from, root = sqrt(in->own[0] * (to - from));
    const double first = TIMED ? nextafter(from, to) : 0, last = TIMED ? nextafter(to, from) : 0;
    if (!STEERED) draw_normals(b->normal, &b->streams);
    DRIFT_AT(b->slope, b->y, first);
    AT(noise, b->sigma, b->y, first);
    ALL(DIM) b->drifted[i][k] = b->y[i][k] + h * b->slope[i][k];
    Row *guess = b->drifted;
    if (ADDITIVE) {
        if (TIMED) AT(noise, b->moved, b->y, last);
        for (int i = 0; TIMED && i < DIM * COLUMNS; i++) b->sigma[i][0] = (b->sigma[i][0] + b->moved[i][0]) / 2;
        add_noise(b->drifted, b->sigma, b->normal, root);
    } else {
        guess = memcpy(b->guess, b->drifted, sizeof b->guess);
        add_noise(guess, b->sigma, b->normal, root);
        AT(noise, b->moved, b->drifted, last);
        add_noise(b->drifted, b->sigma, b->normal, root / 2);
        add_noise(b->drifted, b->moved, b->normal, root / 2);
        add_ito_terms(b, in, root, first);
    }
    DRIFT_AT(b->other, guess, last);
    Row *after = BOUNDED ? b->drifted : b->y; /* reflection still needs the old state */
    ALL(DIM) after[i][k] = b->drifted[i][k] + h / 2 * (b->other[i][k] - b->slope[i][k]);
    if (BOUNDED) {
        reflect(b, in, root, last);
        memcpy(b->y, b->drifted, sizeof b->y);
    }
}
