/* What the schemes of `schemes.adaptive` share. Their `Control` follows the bounds in the constants. The settings of a
   path are its notes: the peaks of its coordinates, its next step, and whether it is stiff. */

typedef struct {
    double tolerance, negligible, shift, rounding, longest, lasting, spare, shortest, gross, excused, costly, patience;
} Control;
#define NEXT_STEP DIM
#define IS_STIFF (DIM + 1)

/* Each lane holds the path of a model of its own, at its own time `t` and with its own step `h`. A scheme's `try_step`
   fills `next`, `errors` and `stiffness`, which are those of a `Trial`. */
typedef struct {
    Row y[DIM], next[DIM], errors[DIM], peaks[DIM], inside[BOUNDED ? DIM : 1], is_free[BOUNDED ? DIM : 1];
    Row values[NAMES + 1], rises[NAMES + 1], now[NAMES + 1], inflow[INFUSED ? DIM : 1];
    Row start, first, last, left, elapsed, t, h, stiffness, wanted, allowance, excuses, stiff_steps, is_stiff;
    int64_t model[LANES], interval[LANES];
} Block;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

static __attribute__((noinline)) void drift(Row *restrict out, Row *restrict y, const double *restrict t, Row *restrict v, const double *restrict c) {
    DRIFT
}

static inline Row *values_now(Block *restrict b, const double *t) {
    if (!SLOPED) return b->values;
    ALL(NAMES) b->now[i][k] = b->values[i][k] + b->rises[i][k] * (t[k] - b->start[k]);
    return b->now;
}

/* The slopes at `y`, a share `node` of the step ahead. A state rests at a bound while its drift points outward. */
static inline void slopes_at(Block *b, Row *out, Row *y, double node, const double *c) {
    Row t;
    EACH t[k] = smaller(b->t[k] + node * b->h[k], b->last[k]);
    drift(out, inside(b->inside, y, c), t, values_now(b, t), c);
    if (INFUSED) ALL(DIM) out[i][k] += b->inflow[i][k];
    if (BOUNDED) ALL(DIM) {
        const int rests = ((y[i][k] <= c[i]) & (out[i][k] < 0)) | ((y[i][k] >= c[DIM + i]) & (out[i][k] > 0));
        b->is_free[i][k] = rests ? 0 : 1, out[i][k] = rests ? 0 : out[i][k];
    }
}
