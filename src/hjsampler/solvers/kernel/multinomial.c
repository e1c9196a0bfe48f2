/* The step of `schemes.jumps.Multinomial`. The constants are the lower bounds, the upper bounds and the jumps. */

typedef struct {
    Row y[DIM], means[JUMPS];
    Streams streams;
} Block;

static const int sources[JUMPS] = {SOURCES};

static __attribute__((noinline)) void rates(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    RATES
}

static void step(Block *restrict b, Interval *in, double from, double to) {
    const double *c = in->c, *jumps = c + 2 * DIM;
    rates(b->means, b->y, from, values_at(in, from), c);
    for (int j = 0; j < JUMPS; j++) {
        if (BOUNDED) ALL(DIM) {
            const real y = b->y[i][k] + jumps[j * DIM + i];
            b->means[j][k] = (y < c[i]) | (y > c[DIM + i]) ? 0 : b->means[j][k];
        }
        EACH b->means[j][k] = (b->means[j][k] < 0 ? 0 : b->means[j][k]) * (to - from);
    }
    EACH {
        /* For each reaction, the sum of its mean and of the later ones from the same source. */
        double totals[DIM] = {0}, rest[JUMPS], leaving[DIM], all = 0;
        for (int j = JUMPS - 1; j >= 0; j--) {
            all += b->means[j][k];
            if (sources[j] >= 0) rest[j] = totals[sources[j]] += b->means[j][k];
        }
        if (!isfinite(all)) {
            for (int i = 0; i < DIM; i++) b->y[i][k] = NAN;
            continue;
        }
        for (int i = 0; i < DIM; i++)
            leaving[i] = totals[i] > 0 && isfinite(b->y[i][k]) ? binomial(floor(b->y[i][k]), -expm1(-totals[i] / b->y[i][k]), &b->streams, k) : 0;
        for (int j = 0; j < JUMPS; j++) {
            const double mean = b->means[j][k];
            const double count = sources[j] < 0 ? poisson(mean, &b->streams, k) : binomial(leaving[sources[j]], mean / rest[j], &b->streams, k);
            if (sources[j] >= 0) leaving[sources[j]] -= count;
            for (int i = 0; i < DIM; i++) b->y[i][k] += count * jumps[j * DIM + i];
        }
    }
    ALL(DIM) b->y[i][k] = confined(b->y[i][k], i, c);
}
