/* The step of `schemes.jumps.Multinomial`. The constants are the lower bounds, the upper bounds and the jumps. */

typedef struct {
    Row y[DIM], means[JUMPS];
    Streams streams;
} Block;

static const int sources[JUMPS] = {SOURCES};

/* The last reaction that takes from a coordinate, which gets all heads that are left; -1 if there is none. */
static inline int last_reaction(int coordinate) {
    int last = -1;
    for (int j = 0; j < JUMPS; j++) last = sources[j] == coordinate ? j : last;
    return last;
}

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
    /* `rest` is the sum of each reaction's mean and of the later ones from the same source. A path whose rates are not
       finite is lost, and draws nothing. */
    double totals[DIM][LANES] = {{0}}, rest[JUMPS][LANES], leaving[DIM][LANES], all[LANES] = {0};
    double heads[LANES], chances[LANES], counts[LANES];
    ALL(JUMPS) all[k] += b->means[i][k];
    ALL(JUMPS) b->means[i][k] = all[k] < INFINITY ? b->means[i][k] : 0;
    for (int j = JUMPS - 1; j >= 0; j--)
        if (sources[j] >= 0) EACH rest[j][k] = totals[sources[j]][k] += b->means[j][k];
    for (int i = 0; i < DIM; i++) {
        if (last_reaction(i) < 0) continue;
        EACH {
            const double hazard = totals[i][k] / b->y[i][k], staying = exp(-hazard);
            heads[k] = b->y[i][k] < INFINITY ? floor(b->y[i][k]) : 0;
            chances[k] = hazard < 1e-5 ? hazard * (1 - hazard / 2) : 1 - staying; /* each is good to 1e-10 */
        }
        binomials(leaving[i], heads, chances, &b->streams);
    }
    for (int j = 0; j < JUMPS; j++) {
        if (sources[j] < 0) {
            EACH chances[k] = b->means[j][k];
            poissons(counts, chances, &b->streams);
        } else if (j == last_reaction(sources[j])) {
            EACH counts[k] = leaving[sources[j]][k];
        } else {
            EACH chances[k] = b->means[j][k] / rest[j][k];
            binomials(counts, leaving[sources[j]], chances, &b->streams);
            EACH leaving[sources[j]][k] -= counts[k];
        }
        ALL(DIM) b->y[i][k] += counts[k] * jumps[j * DIM + i];
    }
    ALL(DIM) b->y[i][k] = all[k] < INFINITY ? b->y[i][k] : NAN;
    ALL(DIM) b->y[i][k] = confined(b->y[i][k], i, c);
}
