/* Binomial and Poisson draws for a block of paths: by inversion where the mean is small, and else by transformed
   rejection with a squeeze (Hormann, 1993: the algorithms BTRS and PTRS, whose constants these are). */

#define SMALL_MEAN 24 /* Up to here, inversion is the quicker for a whole block. */
#define MOST_INVERTED 200 /* a count that such a mean gives less often than once in 1e100 */
#define GROUP (LANES < 8 ? LANES : 8) /* paths that try a rejection step together, which is one vector */

static inline double uniform(Streams *s, int k) {
    const int32_t high = bits(s, k) >> 1, low = bits(s, k) >> 11;
    return (high + (low + 0.5) * 0x1p-21) * 0x1p-31;
}

/* log(n!) less its Stirling's formula (n + 1/2) log(n + 1) - (n + 1) + log(2 pi) / 2. It is good to 1e-8 from n = 4 on,
   and a large mean gives less only once in a million. */
static inline double stirling_rest(double n) {
    const double inverse = 1 / (n + 1), square = inverse * inverse;
    return (1.0 / 12 - (1.0 / 360 - 1.0 / 1260 * square) * square) * inverse;
}

/* Inverts the laws with log P(0) = `first` and P(x + 1) / P(x) = (`start` - `fall` x) / (x + 1). */
static void invert(double *restrict out, const double *first, const double *start, const double *fall, Streams *restrict s) {
    double chance[LANES], rest[LANES];
    EACH chance[k] = exp(first[k]), rest[k] = uniform(s, k) - chance[k], out[k] = 0;
    for (int x = 0; x < MOST_INVERTED; x++) {
        const double inverse = 1.0 / (x + 1);
        int64_t going = 0;
        EACH {
            const double ratio = (start[k] - fall[k] * x) * inverse;
            const int64_t goes_on = (rest[k] > 0) & (ratio > 0);
            chance[k] = goes_on ? chance[k] * ratio : 0, rest[k] = goes_on ? rest[k] - chance[k] : 0;
            out[k] += goes_on ? 1 : 0, going |= goes_on;
        }
        if (!going) return;
    }
}

static double large_poisson(double mean, Streams *s, int k) {
    const double b = 0.931 + 2.53 * sqrt(mean), a = -0.059 + 0.02483 * b;
    for (;;) {
        const double u = uniform(s, k) - 0.5, v = uniform(s, k), edge = 0.5 - fabs(u);
        const double count = floor((2 * a / edge + b) * u + mean + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return count;
        if (count < 0 || (edge < 0.013 && v > edge)) continue;
        const double log_chance = count + 1 - mean - count * log1p((count + 1 - mean) / mean)
                                  - 0.5 * log(2 * M_PI * (count + 1)) - stirling_rest(count);
        if (log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= log_chance) return count;
    }
}

static void poissons(double *restrict out, const double *means, Streams *restrict s) {
    double first[LANES], start[LANES], fall[LANES];
    EACH start[k] = (means[k] > 0) & (means[k] < SMALL_MEAN) ? means[k] : 0, first[k] = -start[k], fall[k] = 0;
    invert(out, first, start, fall, s);
    EACH if (means[k] >= SMALL_MEAN) out[k] = large_poisson(means[k], s, k);
}

/* One try for each of a group. A count of -1 is a rejection. */
static __attribute__((noinline)) void try_binomials(double *restrict out, const double *restrict sizes, const double *restrict chances, Streams *restrict s) {
    double across[GROUP], up[GROUP];
    for (int k = 0; k < GROUP; k++) across[k] = uniform(s, k) - 0.5, up[k] = uniform(s, k);
    for (int k = 0; k < GROUP; k++) {
        const double n = sizes[k], p = chances[k], odds = p / (1 - p), mode = floor((n + 1) * p);
        const double sd = sqrt(n * p * (1 - p)), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p;
        const double u = across[k], v = up[k], edge = 0.5 - fabs(u);
        const double drawn = floor((2 * a / edge + b) * u + n * p + 0.5), count = fabs(drawn) < n ? fabs(drawn) : n;
        const double log_ratio = (mode + 0.5) * log((mode + 1) / (odds * (n - mode + 1)))
                                 + (n + 1) * log_one_plus((count - mode) / (n - count + 1))
                                 + (count + 0.5) * log(odds * (n - count + 1) / (count + 1))
                                 + stirling_rest(mode) + stirling_rest(n - mode) - stirling_rest(count) - stirling_rest(n - count);
        out[k] = (drawn == count) & (log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= log_ratio) ? count : -1;
    }
}

/* The rarer of the two outcomes is drawn. A size or a chance that is not positive gives 0. */
static void binomials(double *restrict out, const double *sizes, const double *chances, Streams *restrict s) {
    double rarer[LANES], first[LANES], start[LANES], fall[LANES];
    EACH rarer[k] = (sizes[k] > 0) & (chances[k] > 0) ? (chances[k] > 0.5 ? 1 - chances[k] : chances[k]) : 0;
    EACH first[k] = log_one_plus(-rarer[k]);
    EACH {
        const double n = (rarer[k] > 0) & (sizes[k] * rarer[k] < SMALL_MEAN) ? sizes[k] : 0;
        first[k] *= n, fall[k] = rarer[k] / (1 - rarer[k]), start[k] = fall[k] * n;
    }
    invert(out, first, start, fall, s);
    int waiting[LANES + 1], count = 0;
    EACH waiting[count] = k, count += sizes[k] * rarer[k] >= SMALL_MEAN;
    while (count) {
        const int used = count < GROUP ? count : GROUP;
        double n[GROUP], p[GROUP], tried[GROUP];
        int paths[GROUP];
        for (int j = 0; j < GROUP; j++) paths[j] = waiting[count - 1 - (j < used ? j : 0)], n[j] = sizes[paths[j]], p[j] = rarer[paths[j]];
        try_binomials(tried, n, p, s);
        count -= used;
        for (int j = 0; j < used; j++) out[paths[j]] = tried[j], waiting[count] = paths[j], count += tried[j] < 0;
    }
    EACH { /* Rounding may have let an inversion run one past its size. */
        const double rare = (out[k] > 0) & (out[k] > sizes[k]) ? sizes[k] : out[k];
        out[k] = (sizes[k] > 0) & (chances[k] > 0.5) ? sizes[k] - rare : rare;
    }
}
