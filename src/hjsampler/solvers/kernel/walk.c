/* Carries states (DIM, models, n) in place through times (models, steps + 1), under values (models, steps, names).
   `strides` are those of the times by model, and of the values by model and by step. Returns whether memory ran out. */
int walk(real *y, const double *times, const double *values, const double *constants, const int64_t *strides,
         int64_t models, int64_t n, int64_t steps, int64_t seed, int64_t threads, double setting) {
    const int64_t blocks = (n + LANES - 1) / LANES;
    int failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        Block *b = aligned_alloc(64, (sizeof(Block) + 63) / 64 * 64);
        failed = !b;
#pragma omp for schedule(dynamic, 16)
        for (int64_t block = 0; block < models * blocks; block++) {
            if (!b) continue;
            const int64_t model = block / blocks, first = block % blocks * LANES;
            const int64_t used = n - first < LANES ? n - first : LANES;
            const double *t = times + model * strides[0];
            real *own = y + model * n + first;
            start_streams(&b->streams, seed, block);
            for (int i = 0; i < DIM; i++) {
                EACH b->y[i][k] = own[i * models * n];
                memcpy(b->y[i], own + i * models * n, used * sizeof(real));
            }
            for (int64_t s = 0; s < steps; s++)
                if (t[s + 1] > t[s]) step(b, t[s], t[s + 1], setting, values + model * strides[1] + s * strides[2], constants);
            for (int i = 0; i < DIM; i++) memcpy(own + i * models * n, b->y[i], used * sizeof(real));
        }
        free(b);
    }
    return failed;
}
