/* `schemes.dormand_prince` for one path. Its tableau follows the `Control` in the constants. */

typedef struct { Control control; double nodes[6], stages[6][6], error[7]; } Method;
typedef struct { Row y[DIM], next[DIM], inside[BOUNDED ? DIM : 1], slopes[7][DIM]; Streams streams; } Block;

static inline void drift(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    DRIFT
}

static inline void slopes_at(Block *restrict b, Interval *in, Row *out, Row *y, double t) {
    DRIFT_AT(out, y, t);
    if (BOUNDED) ALL(DIM) out[i][k] = rests(y[i][k], out[i][k], i, in->c) ? 0 : out[i][k];
}

/* Whether the step that was just tried is longer than the fastest time scale. */
static int is_stiff(Block *restrict b, const Method *method) {
    double slopes = 0, distance = 0;
    ALL(DIM) {
        const double size = larger(fabs(b->y[i][k]), fabs(b->next[i][k])) + 1e-300;
        double apart = 0;
        for (int j = 0; j < 6; j++) apart += (method->stages[5][j] - method->stages[4][j]) * b->slopes[j][i][k];
        slopes += fabs(b->slopes[6][i][k] - b->slopes[5][i][k]) / size, distance += fabs(apart) / size;
    }
    return slopes > distance;
}

static void step(Block *restrict b, Interval *in, double from, double to) {
    const Method *method = (const Method *)(in->c + 2 * DIM);
    const Control *m = &method->control;
    const double first = nextafter(from, to), last = nextafter(to, from);
    double elapsed = 0, wanted = in->own[NEXT_STEP], stiff_steps = 0, *peaks = in->own;
    double allowance = m->spare + (to - from) / m->lasting;
    slopes_at(b, in, b->slopes[0], b->y, first);
    for (int arrived = 0; !arrived;) {
        const double shortest = larger(m->shortest, LEAST_SHARE * elapsed), left = to - from - elapsed;
        wanted = clamped(wanted, shortest, m->longest);
        const double h = smaller(wanted, left), t = larger(from + elapsed, first);
        for (int s = 0; s < 6; s++) {
            ALL(DIM) {
                double slope = 0;
                for (int j = 0; j <= s; j++) slope += method->stages[s][j] * b->slopes[j][i][k];
                b->next[i][k] = b->y[i][k] + h * slope;
            }
            slopes_at(b, in, b->slopes[s + 1], b->next, TIMED ? smaller(t + method->nodes[s] * h, last) : 0);
        }
        double largest = 0, error = 0;
        int is_finite = 1;
        ALL(DIM) is_finite &= isfinite(b->y[i][k]) != 0;
        if (is_finite) ALL(DIM) peaks[i] = larger(fabs(b->y[i][k]), peaks[i]), largest = larger(peaks[i], largest);
        ALL(DIM) {
            b->next[i][k] = confined(b->next[i][k], i, in->c);
            double difference = 0;
            for (int j = 0; j < 7; j++) difference += method->error[j] * b->slopes[j][i][k];
            difference = fabs(h * difference);
            error = larger(relative_error(m, difference, b->y[i][k], b->next[i][k], peaks[i], largest, m->shift / h), error);
        }
        stiff_steps += error <= 1 && h < m->costly && is_stiff(b, method);
        if (!is_finite || stiff_steps >= m->patience || --allowance <= 0 || (h <= shortest && error > 1)) {
            ALL(DIM) b->y[i][k] = NAN;
            in->own[IS_STIFF] = 1;
            return;
        }
        if (error <= 1) {
            arrived = h >= left, elapsed += h;
            ALL(DIM) b->y[i][k] = b->next[i][k], b->slopes[0][i][k] = b->slopes[6][i][k];
        }
        wanted = larger(h * clamped(0.9f * powf(error, -0.2f), 0.2, 5), arrived ? wanted : 0);
    }
    in->own[NEXT_STEP] = wanted;
}
