/* The step of `schemes.exponential`. Matrices are stored row by row. */

#define SQUARE (DIM * DIM)
typedef Row Matrix[SQUARE];
static const int diagonals[DIM] = {DIAGONALS}, places[SLOPES] = {PLACES};

static __attribute__((noinline)) void jacobian(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    JACOBIAN
    ALL(SLOPES) out[i][k] = fabs(out[i][k]) < INFINITY ? out[i][k] : 0;
}

/* out = scale a b, or with b transposed if `across` is DIM and `down` is 1. */
static inline void multiply(Row *restrict out, double scale, Row *a, Row *b, int down, int across) {
    for (int r = 0; r < DIM; r++) ALL(DIM) {
        double total = 0;
#pragma GCC unroll 16
        for (int j = 0; j < DIM; j++) total += a[r * DIM + j][k] * b[j * down + i * across][k];
        out[r * DIM + i][k] = scale * total;
    }
}
#define TIMES(out, scale, a, b) multiply(out, scale, a, b, DIM, 1)

static inline void add_image(Row *restrict out, double scale, Row *restrict a, Row *restrict x) {
    for (int j = 0; j < DIM; j++) ALL(DIM) out[i][k] += scale * a[i * DIM + j][k] * x[j][k];
}

/* As `_integrals`: `covariance` comes in as the noise. */
static void integrals(Row *restrict first, Row *restrict second, Row *restrict covariance, Row *restrict slope) {
    Matrix small, power, term, change, one, other;
    double norm = 0;
    for (int r = 0; r < DIM; r++) EACH {
        double sum = 0;
        for (int j = 0; j < DIM; j++) sum += fabs(slope[r * DIM + j][k]);
        norm = sum > norm ? sum : norm;
    }
    int doublings;
    frexp(norm / TAYLOR_REACH, &doublings);
    const double share = ldexp(1, doublings > 0 ? -doublings : 0);
    ALL(SQUARE) {
        small[i][k] = share * slope[i][k], term[i][k] = covariance[i][k] *= share;
        first[i][k] = power[i][k] = i % (DIM + 1) == 0, second[i][k] = power[i][k] / 2;
    }
    for (int n = 2; n <= TERMS; n++) {
        TIMES(one, 1.0 / n, small, power);
        TIMES(other, 1.0 / n, small, term);
        for (int r = 0; r < DIM; r++) ALL(DIM) term[r * DIM + i][k] = other[r * DIM + i][k] + other[i * DIM + r][k];
        const double next = 1.0 / (n + 1);
        ALL(SQUARE) first[i][k] += power[i][k] = one[i][k], second[i][k] += one[i][k] * next, covariance[i][k] += term[i][k];
    }
    TIMES(change, 1, small, first);
    for (int n = 0; n < doublings; n++) {
        TIMES(one, 1, change, covariance);
        ALL(SQUARE) one[i][k] += covariance[i][k];
        multiply(other, 1, one, change, 1, DIM);
        ALL(SQUARE) covariance[i][k] += one[i][k] + other[i][k];
        TIMES(one, 0.25, first, first);
        TIMES(other, 0.5, change, first);
        TIMES(term, 1, change, change);
        ALL(SQUARE) second[i][k] = one[i][k] + 0.5 * second[i][k], first[i][k] += other[i][k], change[i][k] += change[i][k] + term[i][k];
    }
}

/* Adds noise of this covariance to `y`, one column of Cholesky's factor after another. */
static void add_correlated(Row *restrict y, Row *restrict covariance, Row *restrict normal) {
    Row least[DIM], column[DIM];
    ALL(DIM) least[i][k] = LEAST_PIVOT * fabs(covariance[i * (DIM + 1)][k]);
    for (int j = 0; j < DIM; j++) {
        Row scale;
        EACH scale[k] = covariance[j * (DIM + 1)][k] > least[j][k] ? 1 / sqrt(covariance[j * (DIM + 1)][k]) : 0;
        ALL(DIM) column[i][k] = covariance[i * DIM + j][k] * scale[k], y[i][k] += column[i][k] * normal[j][k];
        for (int r = 0; r < DIM; r++) ALL(DIM) covariance[r * DIM + i][k] -= column[r][k] * column[i][k];
    }
}

static void step(Block *restrict b, Interval *in, double from, double to) {
    const double h = to - from, middle = (from + to) / 2;
    Matrix slope = {{0}}, covariance = {{0}}, first, second;
    Row m[ENTRIES] = {{0}}, x[DIM];
    DRIFT_AT(b->slope, b->y, nextafter(from, to));
    AT(jacobian, m, b->y, nextafter(from, to));
    ALL(SLOPES) m[i][k] = -m[i][k];
    ALL(DIM) m[diagonals[i]][k] += 2 / h, x[i][k] = b->slope[i][k];
    FACTOR
    SOLVE
    ALL(DIM) x[i][k] += b->y[i][k];
    AT(jacobian, m, x, middle);
    ALL(SLOPES) slope[places[i]][k] = h * m[i][k];
    AT(noise, b->sigma, b->y, middle);
    for (int r = 0; r < DIM; r++) for (int j = 0; j < COLUMNS; j++) ALL(DIM)
        if (!DIAGONAL || r == i)
            covariance[r * DIM + i][k] += in->own[0] * h * b->sigma[r * COLUMNS + j][ADDITIVE ? 0 : k] * b->sigma[i * COLUMNS + j][ADDITIVE ? 0 : k];
    integrals(first, second, covariance, slope);

    memset(x, 0, sizeof x);
    add_image(x, h, first, b->slope);
    if (!STEERED) draw_normals(b->normal, &b->streams);
    add_correlated(x, covariance, b->normal);
    ALL(DIM) b->y[i][k] += x[i][k];
    DRIFT_AT(b->other, b->y, nextafter(to, from));
    ALL(DIM) b->other[i][k] = h * (b->other[i][k] - b->slope[i][k]);
    add_image(b->other, -1, slope, x);
    add_image(b->y, 1, second, b->other);
    ALL(DIM) b->y[i][k] = confined(2 * confined(b->y[i][k], i, in->c) - b->y[i][k], i, in->c);
}
