/* The log densities of `formulas.laws`, for one cell and a block of arguments. All is in double precision, since the
   log density of a large count is a difference of large terms. An argument outside its range gives NaN. */

typedef double Wide[LANES];
typedef void Law(double *restrict out, Wide *restrict a, double x, double side);
#define LAW(name) static inline void name(double *restrict out, Wide *restrict a, double x, double side)
#define HALF_LOG_2PI 0.9189385332046727

/* log(ratio), which is also log(1 + change). Each keeps its digits where the other does not. */
static inline double log_ratio(double ratio, double change) {
    const int is_near = fabs(change) < 0.5;
    const double sum = is_near ? 1 + change : ratio;
    return log(sum) + (is_near ? (change - (sum - 1)) / sum : 0);
}

/* As `special.stirling_error`: the series is taken at z + 8, and Gamma's recurrence leads back to z. */
static inline __attribute__((always_inline)) double stirling_error(double z) {
    const double s = 1 / (z + 8), ss = s * s;
    const double series = s * (1 / 12. - ss * (1 / 360. - ss * (1 / 1260. - ss * (1 / 1680. - ss / 1188))));
    const double product = z * s * (1 - 7 * s) * (1 - 6 * s) * (1 - 5 * s) * (1 - 4 * s) * (1 - 3 * s) * (1 - 2 * s) * (1 - s);
    return series + (z - 0.5) * log_one_plus(8 / z) - 8 - log(product);
}

/* log(Gamma(r + x) / Gamma(r) / r^x), which tends to 0 as r grows. With r = 1 it is log(x!). */
static inline __attribute__((always_inline)) double log_rising(double r, double x) {
    return (r + x - 0.5) * log_one_plus(x / r) - x + stirling_error(r + x) - stirling_error(r);
}

static __attribute__((noinline)) double log_factorial(double x) { return x < 2 ? 0 : log_rising(1, x); }

static inline double not_negative(double x) { return x < 0 ? 0 : x; }

static inline double positive(double x) { return x > 0 ? x : NAN; }

/* log P(Z < z). Past 30 sds, where erfc would soon be 0, three terms of the asymptote are good to 2e-8. */
static inline double log_normal_tail(double z) {
    if (z > -30) return log(erfc(-z * M_SQRT1_2) / 2);
    return -z * z / 2 - log(-z) - HALF_LOG_2PI + log(1 - (1 - 3 / (z * z)) / (z * z));
}

/* A positive `side` says that the measurement lies below `x`, and a negative one above. */
LAW(normal_law) {
    if (side) {
        EACH out[k] = log_normal_tail((side > 0 ? x - a[0][k] : a[0][k] - x) / positive(a[1][k]));
        return;
    }
    EACH {
        const double z = (x - a[0][k]) / a[1][k];
        out[k] = -z * z / 2 - log(a[1][k]) - HALF_LOG_2PI;
    }
}

LAW(lognormal_law) {
    const double logarithm = log(not_negative(x));
    normal_law(out, a, logarithm, side);
    if (!side) EACH out[k] -= logarithm;
}

LAW(student_t_law) {
    EACH {
        const double df = positive(a[0][k]), z = (x - a[1][k]) / a[2][k];
        out[k] = log_rising(df / 2, 0.5) - HALF_LOG_2PI - log(a[2][k]) - (df + 1) / 2 * log_one_plus(z * z / df);
    }
}

LAW(uniform_law) { EACH out[k] = (a[0][k] <= x) & (x <= a[1][k]) ? -log(a[1][k] - a[0][k]) : NAN; }

LAW(log_uniform_law) { EACH out[k] = (a[0][k] <= x) & (x <= a[1][k]) ? -log(x * log(a[1][k] / a[0][k])) : NAN; }

LAW(exponential_law) { EACH out[k] = log(a[0][k]) - a[0][k] * x; }

LAW(gamma_law) {
    const double logarithm = log(x);
    EACH {
        const double shape = positive(a[0][k]), ratio = a[1][k] * x / shape;
        out[k] = shape * (log(ratio) - (ratio - 1)) + log(shape) / 2 - HALF_LOG_2PI - stirling_error(shape) - logarithm;
    }
}

LAW(beta_law) {
    const double logarithms = log(x) + log_one_plus(-x);
    EACH {
        const double p = positive(a[0][k]), q = positive(a[1][k]), n = p + q, excess = q * x - p * (1 - x);
        out[k] = p * log_ratio(x * n / p, excess / p) + q * log_ratio((1 - x) * n / q, -excess / q) + log(p / n * q) / 2
                 - HALF_LOG_2PI + stirling_error(n) - stirling_error(p) - stirling_error(q) - logarithms;
    }
}

LAW(poisson_law) {
    const double constant = log_factorial(x);
    if (x == 0) EACH out[k] = -not_negative(a[0][k]);
    else EACH out[k] = x * log(a[0][k]) - a[0][k] - constant;
}

LAW(negative_binomial_law) {
    const double constant = log_factorial(x);
    EACH out[k] = -(x + a[1][k]) * log_one_plus(not_negative(a[0][k]) / positive(a[1][k]));
    if (x > 0) EACH out[k] += log_rising(a[1][k], x) + x * log(a[0][k]) - constant;
}

/* An n that is not whole is rounded at random, so the chance is a mixture of those under its two neighbours. */
LAW(binomial_law) {
    const double constant = log_factorial(x);
    Wide under[2];
    ALL(2) {
        const double n = floor(not_negative(a[0][k])) + i, misses = n - x, p = a[1][k] > 1 ? 1 : not_negative(a[1][k]);
        const double of_hits = log_rising(misses + 1, x) + x * log(x > 0 ? (misses + 1) * p : 1) - constant;
        const double share = not_negative(a[0][k]) - (n - i);
        const double total = of_hits + misses * log_one_plus(misses > 0 ? -p : 0) + log(i ? share : 1 - share);
        under[i][k] = misses < 0 ? -INFINITY : total;
    }
    EACH {
        const double high = under[0][k] > under[1][k] ? under[0][k] : under[1][k];
        out[k] = high + log(exp(under[0][k] - high) + exp(under[1][k] - high));
    }
}

LAW(bernoulli_law) {
    EACH {
        const double p = a[0][k] > 1 ? 1 : not_negative(a[0][k]);
        out[k] = x > 0 ? log(p) : log_one_plus(-p);
    }
}

#define MOST_ARGUMENTS 3

/* Fills `out` with the arguments of one column's law at the states `y`, and returns that law. */
static __attribute__((noinline)) Law *arguments(int column, Wide *restrict out, Wide *restrict y, double t, const double *v, const double *c) {
    ARGUMENTS
}

/* The log density of one cell of `row` at the states `y`. It is minus infinity where the law is undefined. */
static void log_density(double *restrict out, int column, Wide *y, const DataRow *row, Model *model) {
    Wide a[MOST_ARGUMENTS] = {{0}};
    Law *law = arguments(column, a, y, row->time, model->values, model->batch->constants);
    law(out, a, row->cells[column], CENSORED ? row->sides[column] : 0);
    EACH out[k] = (fabs(a[0][k]) + fabs(a[1][k]) + fabs(a[2][k]) < INFINITY) & (out[k] < INFINITY) ? out[k] : -INFINITY;
}
