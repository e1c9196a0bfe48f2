/* The method of `schemes.dormand_prince` for one path. Its tableau and its `Control` follow the bounds in the
   constants. The settings of a model are the peaks of its coordinates so far. */

typedef struct {
    double nodes[6], stages[6][6], error[7];
    double tolerance, negligible, shift, rounding, longest, lasting, spare, shortest, gross, excused;
} Method;
typedef struct { Row y[DIM], next[DIM], inside[BOUNDED ? DIM : 1], slopes[7][DIM]; Streams streams; } Block;

static inline void drift(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    DRIFT
}

static inline double larger(double a, double b) { return a > b ? a : b; }

/* A state rests at a bound while its drift points outward. */
static inline void slopes_at(Block *restrict b, Interval *in, Row *out, Row *y, double t) {
    DRIFT_AT(out, y, t);
    if (BOUNDED) ALL(DIM)
        if ((y[i][k] <= in->c[i] && out[i][k] < 0) || (y[i][k] >= in->c[DIM + i] && out[i][k] > 0)) out[i][k] = 0;
}

static void step(Block *restrict b, Interval *in, double from, double to) {
    const Method *m = (const Method *)(in->c + 2 * DIM);
    const double end = nextafter(to, from);
    double t = nextafter(from, to), wanted = m->longest, peaks[DIM];
    double allowance = m->spare + (to - from) / m->lasting, excuses = m->excused;
    memcpy(peaks, in->own, sizeof peaks);
    slopes_at(b, in, b->slopes[0], b->y, t);
    for (int arrived = 0; !arrived;) {
        const int has_spare = --allowance > 0;
        const double shortest = has_spare ? m->shortest : m->lasting, left = larger(end - t, 0);
        const double h = fmin(clamped(wanted, shortest, m->longest), left);
        for (int s = 0; s < 6; s++) {
            ALL(DIM) {
                double slope = 0;
                for (int j = 0; j <= s; j++) slope += m->stages[s][j] * b->slopes[j][i][k];
                b->next[i][k] = b->y[i][k] + h * slope;
            }
            slopes_at(b, in, b->slopes[s + 1], b->next, TIMED ? fmin(t + m->nodes[s] * h, end) : 0);
        }
        double largest = 0, error = 0;
        int is_gross = 0, is_finite = 1;
        ALL(DIM) peaks[i] = larger(fabs(b->y[i][k]), peaks[i]), largest = larger(peaks[i], largest);
        ALL(DIM) {
            is_finite &= isfinite(b->y[i][k]) != 0;
            b->next[i][k] = confined(b->next[i][k], i, in->c);
            const double size = larger(fabs(b->y[i][k]), fabs(b->next[i][k])), peak = larger(peaks[i], size);
            if (!has_spare && peak < m->rounding * largest) continue;
            double difference = 0;
            for (int j = 0; j < 7; j++) difference += m->error[j] * b->slopes[j][i][k];
            difference = fabs(h * difference);
            const double gain = m->shift * fabs(b->slopes[0][i][k]), small = m->negligible * largest;
            const double own = difference / (m->tolerance * (size + m->negligible * peaks[i] + (gain < small ? gain : small)) + 1e-300);
            error = !(own < 1e9) ? 1e9 : larger(own, error);
            is_gross |= !(difference <= m->gross * peak);
        }
        if (!is_finite || (h <= shortest && is_gross && !(has_spare && --excuses > 0))) {
            ALL(DIM) b->y[i][k] = NAN;
            return;
        }
        if (error <= 1 || h <= shortest) {
            arrived = h >= left, t += h;
            ALL(DIM) b->y[i][k] = b->next[i][k], b->slopes[0][i][k] = b->slopes[6][i][k];
        }
        wanted = h * clamped(0.9f * powf(error, -0.2f), 0.2, 5);
    }
}
