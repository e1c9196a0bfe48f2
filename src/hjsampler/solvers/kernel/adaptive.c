/* `AdaptiveScheme.step`, around a scheme's `try_step`. A lane whose path has arrived takes the next model at once, so
   no path waits for a slower one, and none depends on which others share its block. */

#define CLAIMED 64  /* models that a thread takes at a time */

/* The arguments of `walk`, the first model that no thread has claimed, and this thread's claim. */
typedef struct {
    double *y, *notes;
    const double *table;
    const int64_t *strides;
    int64_t models, intervals, *unclaimed, next, stop;
} Queue;

/* One step of every lane that has time `left`. It has none once its path has arrived, or is lost. */
static void step(Block *restrict b, Scratch *restrict w, const double *c) {
    const Method *method = (const Method *)(c + 2 * DIM);
    const Control control = method->control, *m = &control;
    Row shortest, largest = {0}, errors = {0}, is_gross = {0}, sum = {0}, pace, is_taken;
    float growth[LANES];
    EACH {
        b->allowance[k] -= 1;
        shortest[k] = b->allowance[k] > 0 ? larger(m->shortest, LEAST_SHARE * b->elapsed[k]) : m->lasting;
        b->h[k] = smaller(clamped(b->wanted[k], shortest[k], m->longest), b->left[k] > 0 ? b->left[k] : m->longest);
        b->t[k] = smaller(larger(b->start[k] + b->elapsed[k], b->first[k]), b->last[k]), pace[k] = m->shift / b->h[k];
    }
    try_step(b, w, method, c);
    ALL(DIM) {
        b->peaks[i][k] = larger(fabs(b->y[i][k]), b->peaks[i][k]);
        largest[k] = larger(b->peaks[i][k], largest[k]), sum[k] += b->y[i][k];
    }
    ALL(DIM) {
        const double y = b->y[i][k], next = b->next[i][k], peak = larger(b->peaks[i][k], fabs(next));
        const double error = (b->allowance[k] <= 0) & (peak < m->rounding * largest[k]) ? 0 : b->errors[i][k];
        const double floor = m->negligible * b->peaks[i][k] + smaller(fabs(next - y) * pace[k], m->negligible * largest[k]);
        const double ratio = error / (m->tolerance * (larger(fabs(y), fabs(next)) + floor) + 1e-300);
        errors[k] = larger(smaller(ratio, HUGE_ERROR), errors[k]);
        is_gross[k] = error <= m->gross * peak ? is_gross[k] : 1;
    }
    EACH growth[k] = larger(errors[k], 1 / HUGE_ERROR);
    EACH growth[k] = expf(logf(growth[k]) * (-1.0f / ORDER));
    EACH {
        const double h = b->h[k], proposed = h * clamped(SAFETY * growth[k], LEAST_GROWTH, MOST_GROWTH);
        const int is_active = b->left[k] > 0, is_forced = h <= shortest[k], is_bad = is_forced & (is_gross[k] > 0);
        const int is_fine = errors[k] <= 1, is_spent = b->allowance[k] <= 0;
        b->excuses[k] -= is_bad ? 1 : 0;
        b->stiff_steps[k] += is_fine & (b->stiffness[k] > 1) & (IMPLICIT | (h < m->costly)) ? 1 : 0;
        const int gives_up = !IMPLICIT & ((b->stiff_steps[k] >= m->patience) | is_spent | (is_forced & !is_fine));
        const int is_lost = !(fabs(sum[k]) < INFINITY) | (is_bad & (is_spent | (b->excuses[k] <= 0))) | gives_up;
        const int takes = is_active & (is_fine | is_forced), arrives = is_lost | (takes & (h >= b->left[k]));
        b->is_stiff[k] = (IMPLICIT ? b->stiff_steps[k] > 0 : is_lost) ? 1 : b->is_stiff[k];
        b->wanted[k] = arrives ? larger(proposed, b->wanted[k]) : proposed;
        b->elapsed[k] += takes ? h : 0;
        b->left[k] = arrives ? 0 : takes ? b->left[k] - h : b->left[k];
        is_taken[k] = is_active & is_lost ? NAN : takes ? 1 : 0;
    }
    ALL(DIM) b->y[i][k] = is_taken[k] == 1 ? b->next[i][k] : b->y[i][k] + is_taken[k];
}

/* Gives a lane the next model, if one is left. */
static int take_model(Block *restrict b, int k, Queue *q) {
    if (q->next == q->stop) q->next = __atomic_fetch_add(q->unclaimed, CLAIMED, __ATOMIC_RELAXED), q->stop = q->next + CLAIMED;
    if (q->next >= q->models) return 0;
    const int64_t model = b->model[k] = q->next++;
    const double *notes = q->notes + model * q->strides[2];
    for (int i = 0; i < DIM; i++) b->y[i][k] = q->y[i * q->models + model], b->peaks[i][k] = notes[i];
    b->wanted[k] = notes[NEXT_STEP], b->is_stiff[k] = 0, b->interval[k] = 0;
    return 1;
}

static void hand_back(Block *restrict b, int k, Queue *q) {
    double *notes = q->notes + b->model[k] * q->strides[2];
    for (int i = 0; i < DIM; i++) q->y[i * q->models + b->model[k]] = b->y[i][k], notes[i] = b->peaks[i][k];
    notes[NEXT_STEP] = b->wanted[k], notes[IS_STIFF] = b->is_stiff[k];
    b->model[k] = -1;
}

/* Sets a lane at the start of the next interval that has a length. Returns whether there was one. */
static int refill(Block *restrict b, int k, Queue *q, const Control *m) {
    for (;;) {
        if (b->model[k] >= 0 && b->interval[k] == q->intervals) hand_back(b, k, q);
        if (b->model[k] < 0 && !take_model(b, k, q)) return 0;
        const double *row = q->table + b->model[k] * q->strides[0] + b->interval[k]++ * q->strides[1], *values = row + 3;
        if (!(row[1] > row[0])) continue;
        b->start[k] = row[0], b->left[k] = row[1] - row[0], b->elapsed[k] = b->stiff_steps[k] = 0;
        if (TIMED) b->first[k] = nextafter(row[0], row[1]), b->last[k] = nextafter(row[1], row[0]);
        b->allowance[k] = m->spare + b->left[k] / m->lasting, b->excuses[k] = m->excused;
        for (int i = 0; i < NAMES; i++) b->values[i][k] = values[i];
        for (int i = 0; SLOPED && i < NAMES; i++) b->rises[i][k] = values[NAMES + i];
        for (int i = 0; INFUSED && i < DIM; i++) b->inflow[i][k] = values[NAMES * (1 + SLOPED) + i];
        return 1;
    }
}

/* The arguments are those of `walk.c`, but each model has one path. */
int walk(real *y, const double *table, double *notes, const double *constants, const int64_t *strides,
         int64_t models, int64_t n, int64_t intervals, int64_t seed, int64_t threads) {
    int64_t unclaimed = 0;
    int failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        typedef struct { Block block; Scratch scratch __attribute__((aligned(64))); } Memory;
        Memory *memory = aligned_alloc(64, sizeof(Memory));
        Queue queue = {y, notes, table, strides, models, intervals, &unclaimed, 0, 0};
        failed = !memory;
        if (memory) {
            Block *b = memset(memory, 0, sizeof(Memory));
            EACH b->model[k] = -1;
            for (;;) {
                int running = 0;
                EACH running += b->left[k] > 0 || refill(b, k, &queue, (const Control *)(constants + 2 * DIM));
                if (!running) break;
                step(b, &memory->scratch, constants);
            }
        }
        free(memory);
    }
    return failed;
}
