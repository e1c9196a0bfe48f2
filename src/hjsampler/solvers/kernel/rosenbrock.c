/* `schemes.rosenbrock` for a block of paths, each of a model of its own, at its own time and with its own step.
   Its tableau follows the `Control` in the constants. */

typedef struct { Control control; double gammas[6], nodes[5], stages[5][5], couplings[5][5], nudge; } Method;
typedef struct {
    Row y[DIM], next[DIM], inside[BOUNDED ? DIM : 1], stages[6][DIM], trend[DIM], peaks[DIM], matrix[ENTRIES];
    Row values[NAMES + 1], rises[NAMES + 1], now[NAMES + 1], inflow[DIM], is_free[DIM], is_soaring[DIM];
    Row start, first, last, left, elapsed, t, h, wanted, allowance, excuses, is_stiff;
} Block;

static const int diagonals[DIM] = {DIAGONALS}, rows[SLOPES] = {ROWS};

static __attribute__((noinline)) void drift(Row *restrict out, Row *restrict y, const double *restrict t, Row *restrict v, const double *restrict c) {
    DRIFT
}

static __attribute__((noinline)) void jacobian(Row *restrict out, Row *restrict y, const double *restrict t, Row *restrict v, const double *restrict c) {
    JACOBIAN
}

static __attribute__((noinline)) void factor(Row *restrict m) { FACTOR }

static __attribute__((noinline)) void solve(Row *restrict m, Row *restrict x) { SOLVE }

static inline Row *values_now(Block *restrict b, const double *t) {
    if (!SLOPED) return b->values;
    ALL(NAMES) b->now[i][k] = b->values[i][k] + b->rises[i][k] * (t[k] - b->start[k]);
    return b->now;
}

/* The slopes at `y`, a share `node` of the step ahead. */
static inline void slopes_at(Block *b, Row *out, Row *y, double node, const double *c) {
    Row t;
    EACH t[k] = smaller(b->t[k] + node * b->h[k], b->last[k]);
    drift(out, inside(b->inside, y, c), t, values_now(b, t), c);
    if (INFUSED) ALL(DIM) out[i][k] += b->inflow[i][k];
    if (BOUNDED) ALL(DIM) {
        b->is_free[i][k] = rests(y[i][k], out[i][k], i, c) ? 0 : 1;
        out[i][k] *= b->is_free[i][k];
    }
}

/* Leaves the new states in `next`, their errors in the last stage, and each path's fastest rate in `rates`. */
static void try_step(Block *restrict b, const Method *method, double *restrict rates, const double *c) {
    Row inverse;
    slopes_at(b, b->stages[0], b->y, 0, c);
    ALL(DIM) b->is_soaring[i][k] = 2 * b->h[k] * b->stages[0][i][k] * b->y[i][k] > b->y[i][k] * b->y[i][k] ? 1 : 0;
    jacobian(b->matrix, inside(b->inside, b->y, c), b->t, values_now(b, b->t), c);
    ALL(SLOPES) {
        const double slope = b->matrix[i][k] * (BOUNDED ? b->is_free[rows[i]][k] : 1);
        b->matrix[i][k] = fabs(slope) < INFINITY ? -slope : 0;
    }
    memset(b->matrix + SLOPES, 0, (ENTRIES - SLOPES) * sizeof(Row));
    EACH inverse[k] = 1 / b->h[k], rates[k] = 0;
    for (int i = 0; i < DIM; i++) {
        double *restrict entry = b->matrix[diagonals[i]];
        EACH rates[k] = larger(fabs(entry[k]), rates[k]), entry[k] += inverse[k] * (1 / method->gammas[0]);
    }
    factor(b->matrix);
    if (TIMED) {
        Row stretch;
        slopes_at(b, b->trend, b->y, method->nudge, c);
        EACH {
            const double apart = smaller(b->t[k] + method->nudge * b->h[k], b->last[k]) - b->t[k];
            stretch[k] = apart > 0 ? b->h[k] / apart : 0;
        }
        ALL(DIM) b->trend[i][k] = (b->trend[i][k] - b->stages[0][i][k]) * stretch[k];
        ALL(DIM) b->stages[0][i][k] += method->gammas[0] * b->trend[i][k];
    }
    solve(b->matrix, b->stages[0]);
#pragma GCC unroll 5
    for (int s = 0; s < 5; s++) {
        ALL(DIM) {
            double next = b->y[i][k];
#pragma GCC unroll 5
            for (int j = 0; j <= s; j++) next += method->stages[s][j] * b->stages[j][i][k];
            b->next[i][k] = next;
        }
        slopes_at(b, b->stages[s + 1], b->next, method->nodes[s], c);
        ALL(DIM) {
            double coupled = 0;
#pragma GCC unroll 5
            for (int j = 0; j <= s; j++) coupled += method->couplings[s][j] * b->stages[j][i][k];
            b->stages[s + 1][i][k] += coupled * inverse[k] + (TIMED ? method->gammas[s + 1] * b->trend[i][k] : 0);
        }
        solve(b->matrix, b->stages[s + 1]);
    }
    ALL(DIM) {
        const double next = b->next[i][k] + b->stages[5][i][k];
        const int is_past_pole = (b->is_soaring[i][k] > 0) & (next * b->y[i][k] < 0);
        b->next[i][k] = is_past_pole ? NAN : confined(next, i, c);
        b->stages[5][i][k] = is_past_pole ? NAN : b->stages[5][i][k];
    }
}

/* Through one interval. A path that has arrived, or is lost, has no time `left` and waits for the others. */
static void cross(Block *restrict b, const double *c) {
    const Method *method = (const Method *)(c + 2 * DIM);
    const Control control = method->control, *m = &control;
    for (;;) {
        Row shortest, rates, largest = {0}, errors = {0}, is_gross = {0}, sum = {0}, pace, is_taken;
        int is_running = 0;
        EACH is_running |= b->left[k] > 0;
        if (!is_running) return;
        EACH {
            b->allowance[k] -= 1;
            shortest[k] = b->allowance[k] > 0 ? larger(m->shortest, LEAST_SHARE * b->elapsed[k]) : m->lasting;
            b->h[k] = smaller(clamped(b->wanted[k], shortest[k], m->longest), b->left[k] > 0 ? b->left[k] : m->longest);
            b->t[k] = smaller(larger(b->start[k] + b->elapsed[k], b->first[k]), b->last[k]), pace[k] = m->shift / b->h[k];
        }
        try_step(b, method, rates, c);
        ALL(DIM) {
            b->peaks[i][k] = larger(fabs(b->y[i][k]), b->peaks[i][k]);
            largest[k] = larger(b->peaks[i][k], largest[k]), sum[k] += b->y[i][k];
        }
        ALL(DIM) {
            const double peak = larger(b->peaks[i][k], fabs(b->next[i][k]));
            const double error = (b->allowance[k] <= 0) & (peak < m->rounding * largest[k]) ? 0 : fabs(b->stages[5][i][k]);
            errors[k] = larger(relative_error(m, error, b->y[i][k], b->next[i][k], b->peaks[i][k], largest[k], pace[k]), errors[k]);
            is_gross[k] = error <= m->gross * peak ? is_gross[k] : 1;
        }
        EACH {
            const double h = b->h[k], proposed = h * clamped(0.9 / sqrt(sqrt(errors[k])), 0.2, 5);
            const int is_active = b->left[k] > 0, is_bad = (h <= shortest[k]) & (is_gross[k] > 0);
            b->excuses[k] -= is_active & is_bad;
            const int is_lost = is_active & (!(fabs(sum[k]) < INFINITY) | (is_bad & ((b->allowance[k] <= 0) | (b->excuses[k] <= 0))));
            const int takes = is_active & ((errors[k] <= 1) | (h <= shortest[k])), arrives = takes & (h >= b->left[k]);
            b->is_stiff[k] = takes & (h * rates[k] > 1) ? 1 : b->is_stiff[k];
            b->wanted[k] = arrives ? larger(proposed, b->wanted[k]) : is_active ? proposed : b->wanted[k];
            b->elapsed[k] += takes ? h : 0;
            b->left[k] = is_lost | arrives ? 0 : takes ? b->left[k] - h : b->left[k];
            is_taken[k] = is_lost ? NAN : takes;
        }
        ALL(DIM) b->y[i][k] = is_taken[k] == 1 ? b->next[i][k] : b->y[i][k] + is_taken[k];
    }
}

/* As in walk.c, but each model has one path, and a block holds consecutive models. */
int walk(real *y, const double *table, double *notes, const double *constants, const int64_t *strides,
         int64_t models, int64_t n, int64_t intervals, int64_t seed, int64_t threads) {
    const Control *m = (const Control *)(constants + 2 * DIM);
    int failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        Block *b = aligned_alloc(64, (sizeof(Block) + 63) / 64 * 64);
        failed = !b;
#pragma omp for schedule(dynamic, 4)
        for (int64_t first = 0; first < models; first += LANES) {
            if (!b) continue;
            int64_t own[LANES];
            EACH own[k] = first + k < models ? first + k : first;
            ALL(DIM) b->y[i][k] = y[i * models + own[k]], b->peaks[i][k] = notes[own[k] * strides[2] + i];
            EACH b->wanted[k] = notes[own[k] * strides[2] + NEXT_STEP], b->is_stiff[k] = 0;
            for (int64_t j = 0; j < intervals; j++) {
                EACH {
                    const double *row = table + own[k] * strides[0] + j * strides[1], *values = row + 3;
                    b->start[k] = row[0], b->left[k] = row[1] - row[0], b->elapsed[k] = 0;
                    b->first[k] = nextafter(row[0], row[1]), b->last[k] = nextafter(row[1], row[0]);
                    b->allowance[k] = m->spare + b->left[k] / m->lasting, b->excuses[k] = m->excused;
                    for (int i = 0; i < NAMES; i++) b->values[i][k] = values[i], b->rises[i][k] = SLOPED ? values[NAMES + i] : 0;
                    for (int i = 0; INFUSED && i < DIM; i++) b->inflow[i][k] = values[NAMES * (1 + SLOPED) + i];
                }
                cross(b, constants);
            }
            ALL(DIM) y[i * models + own[k]] = b->y[i][k], notes[own[k] * strides[2] + i] = b->peaks[i][k];
            EACH notes[own[k] * strides[2] + NEXT_STEP] = b->wanted[k], notes[own[k] * strides[2] + IS_STIFF] = b->is_stiff[k];
        }
        free(b);
    }
    return failed;
}
