/* The scheme of `steppers.heun`, over many steps, with its noise drawn on the way. */

#define COLUMNS (DIAGONAL ? 1 : NOISES)
typedef real NoiseRow[ADDITIVE ? 1 : LANES];

typedef struct {
    Row y[DIM], drifted[DIM], guess[DIM], slope[DIM], other[DIM], inside[BOUNDED ? DIM : 1];
    Row normal[NOISES], weights[NOISES], signs[ADDITIVE ? 1 : COLUMNS * COLUMNS];
    NoiseRow sigma[DIM * COLUMNS], moved[DIM * COLUMNS];
    Streams streams;
} Block;

static __attribute__((noinline)) void drift(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    DRIFT
}

static __attribute__((noinline)) void noise(NoiseRow *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    NOISE
}

/* Box and Muller's pairs (1958). Taylor's series give a point on a half circle, and one more bit picks the half. */
static void draw_normals(Row *restrict normal, Streams *restrict streams) {
    for (int j = 0; j < NOISES; j++) for (int k = 0; k < LANES / 2; k++) {
        const uint32_t first = bits(streams, k);
        const float radius = sqrtf(2 * exponential(first)), x = (int32_t)bits(streams, k) * 7.3145904e-10f, xx = -x * x;
        const float sine = 1 + xx * (1 / 6.f + xx * (1 / 120.f + xx * (1 / 5040.f + xx * (1 / 362880.f + xx * (1 / 39916800.f)))));
        const float cosine = 1 + xx * (1 / 2.f + xx * (1 / 24.f + xx * (1 / 720.f + xx * (1 / 40320.f + xx * (1 / 3628800.f)))));
        normal[j][k] = radius * sine * x;
        normal[j][LANES / 2 + k] = (first & 1 ? radius : -radius) * cosine;
    }
}

static void add_noise(Row *restrict y, NoiseRow *restrict sigma, Row *restrict normal, real scale) {
    for (int j = 0; j < COLUMNS; j++)
        ALL(DIM) y[i][k] += scale * sigma[i * COLUMNS + j][ADDITIVE ? 0 : k] * normal[DIAGONAL ? i : j][k];
}

/* Adds the terms of `steppers._ito_terms` to the new state, which is in `drifted`. `root` is sqrt(eps h). */
static void add_ito_terms(Block *restrict b, real root, double t, const double *v, const double *c) {
    for (int j = 0; j < COLUMNS; j++)
        for (int l = 0; l <= j; l++) EACH {
            const real sign = l < j && bits(&b->streams, k) >> 31 ? 1 : -1;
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

static void step(Block *restrict b, double from, double to, double eps, const double *v, const double *c) {
    const real h = to - from, root = sqrt(eps * (to - from));
    const double first = TIMED ? nextafter(from, to) : 0, last = TIMED ? nextafter(to, from) : 0;
    draw_normals(b->normal, &b->streams);
    AT(drift, b->slope, b->y, first);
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
        add_ito_terms(b, root, first, v, c);
    }
    AT(drift, b->other, guess, last);
    ALL(DIM) b->y[i][k] = reflected(b->drifted[i][k] + h / 2 * (b->other[i][k] - b->slope[i][k]), i, c);
}
