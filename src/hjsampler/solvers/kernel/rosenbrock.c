/* A step of `schemes.rosenbrock`. Its tableau follows the `Control` in the constants. */

#define LAST (STAGES - 1)
typedef struct { Control control; double gammas[STAGES], nodes[LAST], stages[LAST][LAST], couplings[LAST][LAST], nudge; } Method;
typedef struct { Row stages[STAGES][DIM], trend[DIM], is_soaring[DIM], matrix[ENTRIES]; } Scratch;

static const int diagonals[DIM] = {DIAGONALS}, rows[SLOPES] = {ROWS};

static __attribute__((noinline)) void jacobian(Row *restrict out, Row *restrict y, const double *restrict t, Row *restrict v, const double *restrict c) {
    JACOBIAN
}

static __attribute__((noinline)) void factor(Row *restrict m) { FACTOR }

static __attribute__((noinline)) void solve(Row *restrict m, Row *restrict x) { SOLVE }

static void try_step(Block *restrict b, Scratch *restrict w, const Method *restrict method, const double *c) {
    Row inverse;
    slopes_at(b, w->stages[0], b->y, 0, c);
    ALL(DIM) w->is_soaring[i][k] = 2 * b->h[k] * w->stages[0][i][k] * b->y[i][k] > b->y[i][k] * b->y[i][k] ? 1 : 0;
    jacobian(w->matrix, inside(b->inside, b->y, c), b->t, values_now(b, b->t), c);
    ALL(SLOPES) {
        const double slope = w->matrix[i][k] * (BOUNDED ? b->is_free[rows[i]][k] : 1);
        w->matrix[i][k] = fabs(slope) < INFINITY ? -slope : 0;
    }
    memset(w->matrix + SLOPES, 0, (ENTRIES - SLOPES) * sizeof(Row));
    EACH inverse[k] = 1 / b->h[k], b->stiffness[k] = 0;
    for (int i = 0; i < DIM; i++) {
        double *restrict entry = w->matrix[diagonals[i]];
        EACH b->stiffness[k] = larger(b->h[k] * fabs(entry[k]), b->stiffness[k]), entry[k] += inverse[k] * (1 / method->gammas[0]);
    }
    factor(w->matrix);
    if (TIMED) {
        Row stretch;
        slopes_at(b, w->trend, b->y, method->nudge, c);
        EACH {
            const double apart = smaller(b->t[k] + method->nudge * b->h[k], b->last[k]) - b->t[k];
            stretch[k] = apart > 0 ? b->h[k] / apart : 0;
        }
        ALL(DIM) {
            w->trend[i][k] = (w->trend[i][k] - w->stages[0][i][k]) * stretch[k];
            w->stages[0][i][k] += method->gammas[0] * w->trend[i][k];
        }
    }
    solve(w->matrix, w->stages[0]);
#pragma GCC unroll 8
    for (int s = 0; s < LAST; s++) {
        ALL(DIM) {
            double next = b->y[i][k];
#pragma GCC unroll 8
            for (int j = 0; j <= s; j++) next += method->stages[s][j] * w->stages[j][i][k];
            b->next[i][k] = next;
        }
        slopes_at(b, w->stages[s + 1], b->next, method->nodes[s], c);
        ALL(DIM) {
            double coupled = 0;
#pragma GCC unroll 8
            for (int j = 0; j <= s; j++) coupled += method->couplings[s][j] * w->stages[j][i][k];
            w->stages[s + 1][i][k] += coupled * inverse[k] + (TIMED ? method->gammas[s + 1] * w->trend[i][k] : 0);
        }
        solve(w->matrix, w->stages[s + 1]);
    }
    ALL(DIM) {
        const double next = b->next[i][k] + w->stages[LAST][i][k];
        const int is_past_pole = (w->is_soaring[i][k] > 0) & (next * b->y[i][k] < 0);
        b->next[i][k] = is_past_pole ? NAN : confined(next, i, c);
        b->errors[i][k] = is_past_pole ? NAN : fabs(w->stages[LAST][i][k]);
    }
}
