/* The particle filter of `filters.batch_particle`, whole: steps, events, likelihood, resampling and paths.
   A thread takes one model through all its stops, a block of particles at a time. */

typedef Row States[DIM];

typedef struct {
    int64_t particles, seed, kept;
    const real *starts;   /* (DIM, model, particle) */
    double *evidence;     /* (model, round) */
    int64_t *is_too_stiff; /* (model) */
    /* With a guide. A model whose place in `guides` is -1 has none. */
    const double *log_weights; /* (model, particle), at the start */
    const int64_t *guides, *first_moves;
    const int32_t *counts; /* (guide, node): the steps of each interval */
    const Steering *steerings;
    const Twist *twists; /* (guide, stop) */
    /* For paths, if any times are kept. */
    const int64_t *slots;       /* (subject, stop): the place among the kept times, or -1 */
    const int64_t *first_draws; /* (model + 1) */
    real *paths;                /* (draw, kept, DIM) */
    int64_t *distinct;          /* (model) */
} Job;

/* What a thread holds. Arrays over the particles are stored block by block. */
typedef struct {
    Block *block;
    States *y, *spare, *history;
    double *log_weights, *twisted, *cumulative;
    float *weights;
    int32_t *counts, *parents;
    char *is_resampled;
} Cloud;

#define STATE(y, i, particle) (y)[(particle) / LANES][i][(particle) % LANES]

static inline double uniform_share(Block *b) { return (bits(&b->streams, 0) + 0.5) * 0x1p-32; }

#if STEERED
/* Draws the normals of a step from the guide, and adds the log of the model's density over the guide's. */
static inline void steer(Block *restrict b, const Steering *restrict guide, const Batch *batch, double *restrict log_weights) {
    const double *offsets = batch->offsets;
    Row standard[NORMALS], away[DIM], excess = {0};
    draw_normals(standard, &b->streams);
    BY(i, DIM) { /* Single precision is enough for the logarithm in a proposal, and twice as fast. */
        const real offset = offsets[i], unit = guide->unit[i], centre = guide->centre[i];
        if (offset) EACH away[i][k] = logf(((b->y[i][k] < 0 ? 0 : b->y[i][k]) + offset) * unit);
        else EACH away[i][k] = b->y[i][k] - centre;
    }
    BY(j, NORMALS) {
        EACH b->normal[j][k] = guide->shift[j];
        ALL(DIM) b->normal[j][k] -= (real)guide->feedback[j][i] * away[i][k];
        for (int i = j; i < NORMALS; i++) EACH b->normal[j][k] += (real)guide->root[j][i] * standard[i][k];
        EACH excess[k] += standard[j][k] * standard[j][k] - b->normal[j][k] * b->normal[j][k];
    }
    Row is_near = {0}; /* as in `GuidedFilter._is_near_a_bound` */
    if (BOUNDED) BY(i, DIM) {
        const real low = batch->constants[i], high = batch->constants[DIM + i], reach = WALL_SDS * guide->reach[i], offset = offsets[i];
        EACH {
            const real y = b->y[i][k], margin = offset ? reach * (y + offset) : reach;
            is_near[k] = (y - low < margin) | (high - y < margin) ? 1 : is_near[k];
        }
    }
    if (BOUNDED) ALL(NORMALS) b->normal[i][k] = is_near[k] ? standard[i][k] : b->normal[i][k];
    EACH log_weights[k] += is_near[k] ? 0 : excess[k] / 2 + guide->log_volume;
}

static inline void log_twist(double *restrict out, Row *restrict y, const Twist *restrict twist, const double *offsets) {
    Wide away[DIM], slope;
    BY(i, DIM) to_scale(away[i], y[i], offsets[i]);
    ALL(DIM) away[i][k] -= twist->centre[i];
    EACH out[k] = 0;
    BY(j, DIM) {
        EACH slope[k] = twist->slope[j] - twist->curvature[j][j] / 2 * away[j][k];
        ALL(j) slope[k] -= twist->curvature[j][i] * away[i][k];
        EACH out[k] += slope[k] * away[j][k];
    }
}
#endif

/* Carries the block from one stop to the next. The leader chooses the steps, unless a guide has done so.
   Returns the moves that it made, which are its steps and events; -1 if the model is too stiff. */
static int64_t advance(Block *b, Model *model, int64_t stop, int32_t *counts, int is_leader, const Steering *guide, double *log_weights) {
    const int64_t *stop_nodes = model->batch->stop_nodes;
    int64_t moves = 0;
    for (int64_t node = stop_nodes[stop - 1]; node < stop_nodes[stop]; node++) {
        Interval in = interval_from(model, node);
        if (is_leader) counts[node] = in.end > in.start ? steps_in(model, b, &in, MAX_REFINEMENT) : 0;
        if (counts[node] < 0) return -1;
        BY(s, counts[node]) {
#if STEERED
            if (guide) steer(b, guide + moves, model->batch, log_weights);
            else draw_normals(b->normal, &b->streams);
#endif
            step(b, &in, s ? step_end(&in, s, counts[node]) : in.start, step_end(&in, s + 1, counts[node]));
            moves++;
        }
        if (model->nodes[node + 1].action) after_event(b->y, model, node + 1), moves++;
    }
    return moves;
}

static void weigh(double *restrict log_weights, Row *restrict y, const DataRow *row, Model *model) {
    Wide states[DIM], each;
    ALL(DIM) states[i][k] = y[i][k];
    BY(column, CELLS) {
        if (isnan(row->cells[column])) continue;
        log_density(each, column, states, row, model);
        EACH log_weights[k] += each[k];
    }
}

/* Fills the cloud's weights from its log weights and twists. Returns the log of their mean, and their effective share. */
static double normalised(Cloud *cloud, int n, double *effective_share) {
    double *restrict log_weights = cloud->log_weights, *restrict twisted = cloud->twisted, peak = -INFINITY, sum = 0, squares = 0;
    float *restrict weights = cloud->weights;
#define TARGET(p) (STEERED ? log_weights[p] + twisted[p] : log_weights[p])
    PRAGMA(omp simd reduction(max : peak))
    BY(p, n) {
        const double target = TARGET(p) < INFINITY ? TARGET(p) : -INFINITY; /* A lost particle's may be NaN. */
        peak = target > peak ? target : peak;
    }
    if (!isfinite(peak)) return -INFINITY;
    BY(p, n) {
        const float below = TARGET(p) - peak, weight = expf(below > LEAST_LOG_WEIGHT ? below : LEAST_LOG_WEIGHT);
        weights[p] = (below > LEAST_LOG_WEIGHT) & (below <= 0) ? weight : 0;
    }
    PRAGMA(omp simd reduction(+ : sum, squares))
    BY(p, n) sum += weights[p], squares += (double)weights[p] * weights[p];
    const double log_mean = peak + log(sum / n);
    BY(p, n) log_weights[p] -= log_mean;
    *effective_share = sum * sum / squares / n;
    return log_mean;
}

static void accumulate(Cloud *cloud, int n) {
    double sum = 0;
    BY(p, n) cloud->cumulative[p] = sum += cloud->weights[p];
}

/* As `numerics.systematic_parents`. The children are equal under the twist, so each one's weight undoes it. */
static void resample(Cloud *cloud, int n, int32_t *restrict parents) {
    accumulate(cloud, n);
    const double scale = n / cloud->cumulative[n - 1], offset = uniform_share(cloud->block);
    memset(parents, 0, n * sizeof *parents);
    BY(p, n - 1) {
        const int end = cloud->cumulative[p] * scale + offset;
        if ((unsigned)end < n) parents[end] = p + 1;
    }
    for (int p = 1; p < n; p++) parents[p] = parents[p] > parents[p - 1] ? parents[p] : parents[p - 1];
    States *restrict old = cloud->y, *restrict new = cloud->spare;
    for (unsigned p = 0; p < n; p++) {
        const unsigned parent = parents[p];
        BY(i, DIM) STATE(new, i, p) = STATE(old, i, parent);
        cloud->log_weights[p] = STEERED ? -cloud->twisted[parent] : 0;
    }
    cloud->y = new, cloud->spare = old;
}

static int is_any_finite(Cloud *cloud, int n) {
    BY(p, n) {
        int is_finite = 1;
        BY(i, DIM) is_finite &= isfinite(STATE(cloud->y, i, p)) != 0;
        if (is_finite) return 1;
    }
    return 0;
}

/* Draws last particles by their weights, and follows each back through its parents, as `Genealogy` does. */
static void trace(Cloud *cloud, const Batch *batch, const Job *job, int64_t number) {
    const int n = job->particles;
    const int64_t *slots = job->slots + batch->subjects[number] * batch->stops;
    double share;
    memset(cloud->twisted, 0, n * sizeof(double));
    normalised(cloud, n, &share);
    accumulate(cloud, n);
    float *is_ancestor = memset(cloud->weights, 0, n * sizeof(float));
    for (int64_t draw = job->first_draws[number]; draw < job->first_draws[number + 1]; draw++) {
        const double level = uniform_share(cloud->block) * cloud->cumulative[n - 1];
        unsigned line = 0;
        for (unsigned last = n - 1; line < last;) {
            const unsigned middle = (line + last) / 2;
            if (cloud->cumulative[middle] > level) last = middle;
            else line = middle + 1;
        }
        for (int64_t stop = batch->stops - 1; stop >= 0; stop--) {
            if (slots[stop] >= 0)
                BY(i, DIM) job->paths[(draw * job->kept + slots[stop]) * DIM + i] = STATE(cloud->history + slots[stop] * (n / LANES), i, line);
            if (cloud->is_resampled[stop]) line = cloud->parents[stop * n + line];
        }
        job->distinct[number] += !is_ancestor[line];
        is_ancestor[line] = 1;
    }
}

static void filter_model(Cloud *cloud, const Batch *batch, const Job *job, int64_t number) {
    const int n = job->particles, blocks = n / LANES;
    const int64_t guide = STEERED ? job->guides[number] : -1;
    const Steering *steering = guide < 0 ? NULL : job->steerings + job->first_moves[guide];
    int32_t *counts = guide < 0 ? cloud->counts : (int32_t *)job->counts + guide * batch->nodes;
    double *evidence = job->evidence + number * batch->rounds, share;
    Block *b = cloud->block;
    Model model;
    open_model(&model, batch, number);
    start_streams(&b->streams, job->seed, number);
    BY(block, blocks) ALL(DIM) cloud->y[block][i][k] = job->starts[(i * batch->models + number) * n + block * LANES + k];
    BY(p, n) cloud->log_weights[p] = STEERED ? job->log_weights[number * n + p] : 0, cloud->twisted[p] = 0;

    for (int64_t stop = 0, round = 0; stop < batch->stops; stop++) {
        int64_t moves = 0;
        for (int block = 0; stop && block < blocks; block++) {
            memcpy(b->y, cloud->y[block], sizeof(States));
            moves = advance(b, &model, stop, counts, guide < 0 && !block, steering, cloud->log_weights + block * LANES);
            if (moves < 0) {
                job->is_too_stiff[number] = 1;
                return;
            }
            memcpy(cloud->y[block], b->y, sizeof(States));
        }
        if (steering) steering += moves;
        cloud->is_resampled[stop] = 0;
        const DataRow *row = row_at(&model, stop);
        if (row) {
            BY(block, blocks) {
                weigh(cloud->log_weights + block * LANES, cloud->y[block], row, &model);
#if STEERED
                if (steering) log_twist(cloud->twisted + block * LANES, cloud->y[block], job->twists + guide * batch->stops + stop, batch->offsets);
#endif
            }
            if ((evidence[round] = normalised(cloud, n, &share)) == -INFINITY) {
                const double verdict = is_any_finite(cloud, n) ? -INFINITY : NAN;
                while (round < batch->rounds) evidence[round++] = verdict;
                return;
            }
            round++;
            if ((cloud->is_resampled[stop] = share < LEAST_SHARE)) resample(cloud, n, cloud->parents + (job->kept ? stop * n : 0));
        }
        const int64_t slot = job->kept ? job->slots[batch->subjects[number] * batch->stops + stop] : -1;
        if (slot >= 0) memcpy(cloud->history + slot * blocks, cloud->y, blocks * sizeof(States));
    }
    if (job->kept) trace(cloud, batch, job, number);
}

/* Returns whether memory ran out. */
int filter(const Batch *batch, const Job *job) {
    const size_t n = job->particles, states = n / LANES * sizeof(States);
    int failed = 0;
#pragma omp parallel num_threads(batch->threads) reduction(| : failed)
    {
        void *parts[] = {allocated(sizeof(Block)), allocated(states), allocated(states), allocated(job->kept * states),
                         allocated(8 * n), allocated(8 * n), allocated(8 * n), allocated(4 * n), allocated(4 * batch->nodes),
                         allocated(4 * n * (job->kept ? batch->stops : 1)), allocated(batch->stops)};
        Cloud cloud = {parts[0], parts[1], parts[2], parts[3], parts[4], parts[5], parts[6], parts[7], parts[8], parts[9], parts[10]};
        BY(j, sizeof parts / sizeof *parts) failed |= !parts[j];
#pragma omp for schedule(dynamic, 1 + batch->models / 256)
        for (int64_t number = 0; number < batch->models; number++)
            if (!failed) filter_model(&cloud, batch, job, number);
        BY(j, sizeof parts / sizeof *parts) free(parts[j]);
    }
    return failed;
}
