/* Carries states (DIM, models, n) in place through a `Segment`, in the steps of `Segment.even_steps`. `strides` are
   those of the table of intervals by model and by interval, and of the settings by model. Returns whether memory ran out. */
int walk(real *y, const double *table, double *settings, const double *constants, const int64_t *strides,
         int64_t models, int64_t n, int64_t intervals, int64_t seed, int64_t threads) {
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
            real *paths = y + model * n + first;
            start_streams(&b->streams, seed, block);
            for (int i = 0; i < DIM; i++) {
                EACH b->y[i][k] = paths[i * models * n];
                memcpy(b->y[i], paths + i * models * n, used * sizeof(real));
            }
            for (int64_t j = 0; j < intervals; j++) {
                const double *row = table + model * strides[0] + j * strides[1], *values = row + 3;
                Interval in = {row[0], row[1], row[2], values, values + NAMES, values + NAMES * (1 + SLOPED),
                               settings + model * strides[2], constants};
                const double length = in.end - in.start;
                const double count = length > in.longest ? ceil(length / in.longest - COUNT_SLACK) : 1;
                double from = in.start;
                for (double s = 1; length > 0 && s <= count; s++) {
                    const double to = s == count ? in.end : in.start + length * s / count;
                    step(b, &in, from, to);
                    from = to;
                }
            }
            for (int i = 0; i < DIM; i++) memcpy(paths + i * models * n, b->y[i], used * sizeof(real));
        }
        free(b);
    }
    return failed;
}
