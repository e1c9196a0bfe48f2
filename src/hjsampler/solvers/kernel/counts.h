/* Binomial and Poisson draws for one path: by inversion where the mean is small, and else by transformed rejection
   with a squeeze (Hormann, 1993: the algorithms BTRS and PTRS, whose constants these are). */

#define SMALL_MEAN 10 /* the least for which those algorithms hold */

static inline double uniform(Streams *s, int k) {
    const uint64_t high = bits(s, k), low = bits(s, k) >> 12;
    return ((high << 20 | low) + 0.5) * 0x1p-52;
}

/* log(n!) less its Stirling's formula (n + 1/2) log(n + 1) - (n + 1) + log(2 pi) / 2. */
static inline double stirling_rest(double n) {
    static const double first[] = {0.08106146679532726, 0.04134069595540929, 0.02767792568499834, 0.02079067210376509,
                                   0.01664469118982119, 0.01387612882307075, 0.01189670994589177, 0.01041126526197209};
    const double square = (n + 1) * (n + 1);
    return n < 8 ? first[(int)n] : (1.0 / 12 - (1.0 / 360 - 1.0 / 1260 / square) / square) / (n + 1);
}

static double poisson(double mean, Streams *s, int k) {
    if (!(mean > 0)) return 0;
    if (mean < SMALL_MEAN) {
        double count = 0, chance = exp(-mean);
        for (double u = uniform(s, k) - chance; u > 0 && chance > 0; u -= chance) chance *= mean / ++count;
        return count;
    }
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

static double binomial(double n, double p, Streams *s, int k) {
    if (!(n > 0 && p > 0)) return 0;
    if (p > 0.5) return n - binomial(n, 1 - p, s, k);
    const double odds = p / (1 - p);
    if (n * p < SMALL_MEAN) {
        double count = 0, chance = exp(n * log1p(-p));
        for (double u = uniform(s, k) - chance; u > 0 && count < n && chance > 0; u -= chance) {
            chance *= odds * (n - count) / (count + 1);
            count++;
        }
        return count;
    }
    const double sd = sqrt(n * p * (1 - p)), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p;
    const double mode = floor((n + 1) * p);
    for (;;) {
        const double u = uniform(s, k) - 0.5, v = uniform(s, k), edge = 0.5 - fabs(u);
        const double count = floor((2 * a / edge + b) * u + n * p + 0.5);
        if (count < 0 || count > n) continue;
        if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return count;
        const double log_ratio = (mode + 0.5) * log((mode + 1) / (odds * (n - mode + 1)))
                                 + (n + 1) * log1p((count - mode) / (n - count + 1))
                                 + (count + 0.5) * log(odds * (n - count + 1) / (count + 1))
                                 + stirling_rest(mode) + stirling_rest(n - mode) - stirling_rest(count) - stirling_rest(n - count);
        if (log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= log_ratio) return count;
    }
}
