/* The method of `dormand_prince.integrate` for one path. Its tableau and settings follow the bounds in the constants. */

typedef struct { double nodes[6], stages[6][6], error[7], tolerance, negligible, spare, shortest, lasting, longest; } Method;
typedef struct { Row y[DIM], next[DIM], inside[BOUNDED ? DIM : 1], slopes[7][DIM]; Streams streams; } Block;

static inline void drift(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    DRIFT
}

static void step(Block *restrict b, double from, double to, double unused, const double *v, const double *c) {
    const Method *m = (const Method *)(c + 2 * DIM);
    const double end = nextafter(to, from);
    double t = nextafter(from, to), wanted = m->longest, allowance = m->spare + (to - from) / m->lasting;
    AT(drift, b->slopes[0], b->y, t);
    for (int arrived = 0; !arrived;) {
        const double shortest = --allowance > 0 ? m->shortest : m->lasting;
        const double h = fmin(clamped(wanted, shortest, m->longest), end - t);
        for (int s = 0; s < 6; s++) {
            ALL(DIM) {
                double slope = 0;
                for (int j = 0; j <= s; j++) slope += m->stages[s][j] * b->slopes[j][i][k];
                b->next[i][k] = b->y[i][k] + h * slope;
            }
            AT(drift, b->slopes[s + 1], b->next, TIMED ? fmin(t + m->nodes[s] * h, end) : 0);
        }
        double largest = 0, error = 0, sizes[DIM];
        ALL(DIM) {
            sizes[i] = fabs(b->y[i][k]) > fabs(b->next[i][k]) ? fabs(b->y[i][k]) : fabs(b->next[i][k]);
            largest = sizes[i] > largest ? sizes[i] : largest;
        }
        ALL(DIM) {
            double difference = 0;
            for (int j = 0; j < 7; j++) difference += m->error[j] * b->slopes[j][i][k];
            const double own = fabs(h * difference) / (m->tolerance * (sizes[i] + m->negligible * largest) + 1e-300);
            error = !(own < 1e9) ? 1e9 : own > error ? own : error;
        }
        if (h <= shortest && error > 1e3) {
            ALL(DIM) b->y[i][k] = NAN;
            return;
        }
        if (error <= 1 || h <= shortest) {
            arrived = h >= end - t, t += h;
            ALL(DIM) b->y[i][k] = b->next[i][k], b->slopes[0][i][k] = b->slopes[6][i][k];
        }
        wanted = h * clamped(0.9f * powf(error, -0.2f), 0.2, 5);
    }
    ALL(DIM) b->y[i][k] = reflected(b->y[i][k], i, c);
}
