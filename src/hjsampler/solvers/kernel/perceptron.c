/* All layers of a perceptron on a few paths at a time, whose activations then never leave the core's first cache. */

#if defined(__AVX512F__)
#define VECTOR_SIZE 16
#elif defined(__AVX__)
#define VECTOR_SIZE 8
#else
#define VECTOR_SIZE 4
#endif
/* The sums of UNITS units on this many vectors of paths just fill the 16 registers of AVX2. */
#define VECTORS 3
#define PATHS (VECTORS * VECTOR_SIZE)
#define UNROLLED(index, count) _Pragma("GCC unroll 4") for (int index = 0; index < (count); index++)
typedef float Vector __attribute__((vector_size(4 * VECTOR_SIZE), may_alias));

static inline float activated(float z) { return ACTIVATION; }

/* For each group of UNITS outputs, `w` holds their biases and then their weights for each input. Returns its end. */
static __attribute__((noinline)) const float *layer(Vector *restrict out, const Vector *restrict in, const float *restrict w,
                                                    int64_t inputs, int64_t outputs) {
    for (int64_t first = 0; first < outputs; first += UNITS) {
        Vector sum[UNITS][VECTORS];
        UNROLLED(u, UNITS) UNROLLED(k, VECTORS) sum[u][k] = w[u] - (Vector){0};
        w += UNITS;
#pragma GCC unroll 2
        for (int64_t i = 0; i < inputs; i++, w += UNITS)
            UNROLLED(u, UNITS) UNROLLED(k, VECTORS) sum[u][k] += w[u] * in[i * VECTORS + k];
        UNROLLED(u, UNITS) UNROLLED(k, VECTORS) out[(first + u) * VECTORS + k] = sum[u][k];
    }
    return w;
}

/* Maps `v` (size, n) to `result` (size, n) through `depth` hidden layers. Returns whether memory ran out. */
int evaluate(float *result, const float *v, const float *weights, int64_t n, int64_t size, int64_t width, int64_t depth,
             int64_t threads) {
    const int64_t values = ((size > width ? size : width) + UNITS) * PATHS;
    int failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        float *const both = aligned_alloc(sizeof(Vector), 2 * values * sizeof(float));
        failed = !both;
#pragma omp for schedule(dynamic, 16)
        for (int64_t first = 0; first < n; first += PATHS) {
            if (!both) continue;
            const int64_t used = n - first < PATHS ? n - first : PATHS;
            const float *w = weights;
            float *in = both, *out = both + values, *spare;
            if (used < PATHS) memset(in, 0, size * PATHS * sizeof(float));
            for (int64_t i = 0; i < size; i++) memcpy(in + i * PATHS, v + i * n + first, used * sizeof(float));
            for (int64_t l = 0; l < depth; l++, spare = in, in = out, out = spare) {
                w = layer((Vector *)out, (Vector *)in, w, l ? width : size, width);
                for (int64_t k = 0; k < width * PATHS; k++) out[k] = activated(out[k]);
            }
            layer((Vector *)out, (Vector *)in, w, width, size);
            for (int64_t i = 0; i < size; i++) memcpy(result + i * n + first, out + i * PATHS, used * sizeof(float));
        }
        free(both);
    }
    return failed;
}
