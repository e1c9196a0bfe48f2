/* What the kernels share. `fused.py` defines the sizes and the formulas before this. */

/* Paths are stepped in blocks that stay in a core's first cache. Each loop over a block becomes vector code. */
#define EACH for (int k = 0; k < LANES; k++)
#define ALL(count) for (int i = 0; i < (count); i++) EACH
typedef real Row[LANES];

/* One interval of a `Segment`, for one model. Formulas read the time, the parameters and inputs `v`, and the constants
   `c`, which start with the bounds. `own` holds the model's `Transition.c_settings`. */
typedef struct {
    double start, end, longest;
    const double *values, *slopes, *inflow;
    double *own;
    const double *c;
    double now[NAMES + 1];
} Interval;

static inline const double *values_at(Interval *in, double t) {
    if (!SLOPED) return in->values;
    for (int j = 0; j < NAMES; j++) in->now[j] = in->values[j] + in->slopes[j] * (t - in->start);
    return in->now;
}

static inline real clamped(real x, real low, real high) { return x < low ? low : x > high ? high : x; }

/* log(1 + x). The library's own has no vector form, so the rounding of the sum is put back by hand. */
static inline double log_one_plus(double x) {
    const double sum = 1 + x;
    return log(sum) + (sum > 0.5 ? (x - (sum - 1)) / sum : 0);
}

static inline real confined(real y, int i, const double *c) { return BOUNDED ? clamped(y, c[i], c[DIM + i]) : y; }

static inline Row *inside(Row *restrict spare, Row *restrict y, const double *c) {
    if (!BOUNDED) return y;
    ALL(DIM) spare[i][k] = confined(y[i][k], i, c);
    return spare;
}

/* A formula only ever sees states inside the bounds. */
#define AT(function, out, y, when) function(out, inside(b->inside, y, in->c), when, values_at(in, when), in->c)
#define DRIFT_AT(out, y, when) do { AT(drift, out, y, when); if (INFUSED) ALL(DIM) (out)[i][k] += in->inflow[i]; } while (0)

/* One stream of xoshiro128++ for each path (Blackman and Vigna, 2021), so that threads do not change the draws. */
typedef struct { uint32_t a[LANES], b[LANES], c[LANES], d[LANES]; } Streams;

static inline uint64_t split_mix(uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

static void start_streams(Streams *s, uint64_t seed, uint64_t block) {
    EACH {
        const uint64_t first = split_mix(seed + (block * LANES + k) * 0x9e3779b97f4a7c15), second = split_mix(~first);
        s->a[k] = first, s->b[k] = first >> 32, s->c[k] = second, s->d[k] = second >> 32;
    }
}

static inline uint32_t bits(Streams *s, int k) {
    const uint32_t sum = s->a[k] + s->d[k], result = (sum << 7 | sum >> 25) + s->a[k], shifted = s->b[k] << 9;
    s->c[k] ^= s->a[k], s->d[k] ^= s->b[k], s->b[k] ^= s->c[k], s->a[k] ^= s->d[k], s->c[k] ^= shifted;
    s->d[k] = s->d[k] << 11 | s->d[k] >> 21;
    return result;
}

/* A standard exponential, -log(u). With u = 2^e m and m near 1, log(m) = 2 atanh((m - 1) / (m + 1)). */
static inline float exponential(uint32_t random) {
    union { float value; int32_t bits; } u = {((int32_t)(random >> 1) + 0.5f) * 0x1p-31f};
    const int32_t e = (u.bits - 0x3f3504f3) >> 23;
    u.bits -= e * (1 << 23);
    const float x = (u.value - 1) / (u.value + 1), xx = x * x;
    return -e * 0.69314718f - x * (2 + xx * (2.0f / 3 + xx * (2.0f / 5 + xx * (2.0f / 7))));
}
