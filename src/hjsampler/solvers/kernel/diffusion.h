/* What the schemes for an SDE share. The one setting of a model is its eps. */

/* With STEERED, the caller of a step gives its normals. With QUIET, all else that it would draw stands at its mean. */
#ifndef STEERED
#define STEERED 0
#define QUIET 0
#endif

#ifndef NORMALS /* that a step takes */
#define NORMALS NOISES
#endif
#define COLUMNS (DIAGONAL ? 1 : NOISES)
typedef real NoiseRow[ADDITIVE ? 1 : LANES];

typedef struct {
    Row y[DIM], drifted[DIM], guess[DIM], slope[DIM], other[DIM], inside[BOUNDED ? DIM : 1];
    Row normal[NORMALS], weights[NOISES], signs[ADDITIVE ? 1 : COLUMNS * COLUMNS];
    NoiseRow sigma[DIM * COLUMNS], moved[DIM * COLUMNS];
    Streams streams;
} Block;

static __attribute__((noinline)) void drift(Row *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    DRIFT
}

static __attribute__((noinline)) void noise(NoiseRow *restrict out, Row *restrict y, double t, const double *v, const double *c) {
    NOISE
}

/* Box and Muller's pairs (1958). Taylor's series give a point on a half circle, and one more bit picks the half. */
static void draw_normals(Row *restrict normal, Streams *restrict streams) {
    for (int j = 0; j < NORMALS; j++) for (int k = 0; k < LANES / 2; k++) {
        const uint32_t first = bits(streams, k);
        const float radius = sqrtf(2 * exponential(first)), x = (int32_t)bits(streams, k) * 7.3145904e-10f, xx = -x * x;
        const float sine = 1 + xx * (1 / 6.f + xx * (1 / 120.f + xx * (1 / 5040.f + xx * (1 / 362880.f + xx * (1 / 39916800.f)))));
        const float cosine = 1 + xx * (1 / 2.f + xx * (1 / 24.f + xx * (1 / 720.f + xx * (1 / 40320.f + xx * (1 / 3628800.f)))));
        normal[j][k] = radius * sine * x;
        normal[j][LANES / 2 + k] = (first & 1 ? radius : -radius) * cosine;
    }
}

static void add_noise(Row *restrict y, NoiseRow *restrict sigma, Row *restrict normal, real scale) {
    for (int j = 0; j < COLUMNS; j++)
        ALL(DIM) y[i][k] += scale * sigma[i * COLUMNS + j][ADDITIVE ? 0 : k] * normal[DIAGONAL ? i : j][k];
}
