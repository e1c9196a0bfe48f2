/* Gillespie's method (1977) over one step, with the rates frozen at its middle. All paths of a block jump together. */

typedef struct {
    Row y[DIM], rates[JUMPS], left, level;
    Streams streams;
} Block;

static __attribute__((noinline)) void rates(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    RATES
}

/* The constants are the lower bounds, the upper bounds and the jumps, which are whole numbers.
   The one setting is the most jumps of a path in a step. */
static void step(Block *restrict b, Interval *in, double from, double to) {
    const double *c = in->c, *jumps = c + 2 * DIM, *v = values_at(in, (from + to) / 2), most = in->own[0];
    EACH b->left[k] = to - from;
    for (int event = 0; event < most; event++) {
        rates(b->rates, b->y, (from + to) / 2, v, c);
        for (int j = 0; j < JUMPS; j++) {
            if (BOUNDED) ALL(DIM) {
                const real y = b->y[i][k] + jumps[j * DIM + i];
                b->rates[j][k] = (y < c[i]) | (y > c[DIM + i]) ? 0 : b->rates[j][k];
            }
            EACH b->rates[j][k] = (b->rates[j][k] < 0 ? 0 : b->rates[j][k]) + (j ? b->rates[j - 1][k] : 0);
        }
        int64_t moving = 0;
        EACH {
            const real total = b->rates[JUMPS - 1][k], left = b->left[k] - exponential(bits(&b->streams, k)) / total;
            const real level = ((int32_t)(bits(&b->streams, k) >> 1) + 0.5) * 0x1p-31 * total;
            b->left[k] = left, b->level[k] = left > 0 ? level : -1;
            moving += left > 0;
        }
        if (!moving) return;
        for (int j = 0; j < JUMPS; j++) ALL(DIM) {
            const real below = j ? b->rates[j - 1][k] : 0, jump = jumps[j * DIM + i];
            b->y[i][k] += (below <= b->level[k]) & (b->level[k] < b->rates[j][k]) ? jump : 0;
        }
    }
    ALL(DIM) b->y[i][k] = b->left[k] > 0 ? NAN : b->y[i][k];
}
