/* The Gaussian filter of `filters.guided.gaussian`, and the guide of `filters.guided.guide`, which have the equations.
   The lanes of a block are the points at which one model's step is linearised. */

#define POINTS (2 * DIM + 2 * NORMALS + 1)
#define PADDED ((POINTS + LANES - 1) / LANES * LANES)
#define CENTRE (POINTS - 1)

/* A step or an event: y' = image + slope^T (y - centre) + push^T normals. */
typedef struct { double centre[DIM], image[DIM], slope[DIM][DIM], push[NORMALS][DIM]; } Move;

typedef struct {
    const Moments *starts;   /* (model) */
    int32_t *counts;         /* (model, node): the steps of each interval */
    int64_t most_refinement; /* of a model's steps against the batch's */
    /* For the evidence. */
    double *evidence;      /* (model, round) */
    int64_t *is_too_stiff; /* (model) */
    /* For guides. Each reserves its part of `steerings`, and is left WAITING if that ends beyond their `room`. */
    int64_t passes, coolings, most_moves, room, *reserved;
    int64_t *first_moves; /* (model), or -1 before it has reserved */
    Steering *steerings;
    Twist *twists;     /* (model, stop) */
    int64_t *is_found; /* (model), or WAITING */
} Job;
#define WAITING -1

/* One pass over a model. `sites` is NULL where nothing is kept, and `steerings` before the first guide. */
typedef struct {
    const Job *job;
    Block *block;
    Model model;
    Moments law;
    int32_t *counts;
    Move *moves;
    Site *sites;
    const Steering *steerings;
    int64_t move, room, round, is_too_stiff;
    double heat, change;
} Pass;

static inline void factor_of(double factor[DIM][DIM], const Moments *law) {
    double least[DIM];
    BY(i, DIM) least[i] = least_variance(law->mean[i], law->covariance[i][i]);
    memcpy(factor, law->covariance, sizeof law->covariance);
    factorise(DIM, factor, least);
}

/* Takes the points through the step from `from` to `to`, or with no interval through the event at `node`. */
static int are_images_finite(double y[DIM][PADDED], double normals[NORMALS][PADDED], Pass *pass, Interval *in, double from, double to, int64_t node) {
    Block *b = pass->block;
    const double *offsets = pass->model.batch->offsets;
    int64_t lost = 0;
    for (int first = 0; first < PADDED; first += LANES) {
        BY(i, DIM) to_states(b->y[i], y[i] + first, offsets[i]);
        ALL(NORMALS) b->normal[i][k] = normals[i][first + k];
        if (in) step(b, in, from, to);
        else after_event(b->y, &pass->model, node);
        BY(i, DIM) to_scale(y[i] + first, b->y[i], offsets[i]);
        ALL(DIM) lost |= !(fabs(b->y[i][k]) < INFINITY);
    }
    return !lost;
}

static __attribute__((noinline)) void predict(Pass *pass, Interval *in, double from, double to, int64_t node) {
    Moments *law = &pass->law;
    const Steering *guide = pass->steerings ? pass->steerings + pass->move : NULL;
    Move unkept, *move = pass->sites ? pass->moves + pass->move : &unkept;
    double factor[DIM][DIM], y[DIM][PADDED], normals[NORMALS][PADDED], shift[NORMALS], variances[NORMALS], width = SPREAD;
    pass->move++;
    BY(j, NORMALS) {
        shift[j] = guide ? guide->shift[j] : 0, variances[j] = guide ? 0 : pass->heat;
        if (!guide) continue;
        BY(i, DIM) shift[j] -= guide->feedback[j][i] * (law->mean[i] - guide->centre[i]);
        BY(l, NORMALS) variances[j] += guide->root[j][l] * guide->root[j][l];
    }
    factor_of(factor, law);
    double reaction[NORMALS][DIM] = {{0}};
    if (guide) BY(j, NORMALS) BY(l, DIM) reaction[j][l] = dot(guide->feedback[j], factor[l]);
    for (int is_last_try = 0;; is_last_try = 1, width *= NARROW) {
        BY(i, DIM) {
            for (int p = 2 * DIM; p < PADDED; p++) y[i][p] = law->mean[i];
            BY(j, DIM) y[i][j] = law->mean[i] + width * factor[j][i], y[i][DIM + j] = law->mean[i] - width * factor[j][i];
        }
        BY(j, NORMALS) {
            BY(p, PADDED) normals[j][p] = shift[j];
            BY(l, DIM) normals[j][l] -= width * reaction[j][l], normals[j][DIM + l] += width * reaction[j][l];
            normals[j][2 * DIM + j] += 1, normals[j][2 * DIM + NORMALS + j] -= 1;
        }
        if (are_images_finite(y, normals, pass, in, from, to, node) || is_last_try) break;
    }

    memcpy(move->centre, law->mean, sizeof law->mean);
    const double bend = width == SPREAD ? 1 / (2 * SPREAD * SPREAD) : 0, half = 0.5 / width;
    BY(i, DIM) {
        const double *ahead = y[i], *behind = y[i] + DIM, *pushed = y[i] + 2 * DIM, *pulled = pushed + NORMALS, middle = y[i][CENTRE];
        double mean = middle, steered = 0;
        BY(j, DIM) move->slope[j][i] = (ahead[j] - behind[j]) * half, mean += (ahead[j] + behind[j] - 2 * middle) * bend;
        BY(j, NORMALS) {
            move->push[j][i] = (pushed[j] - pulled[j]) / 2, steered += move->push[j][i] * shift[j];
            mean += (pushed[j] + pulled[j] - 2 * middle) * variances[j] / 2;
        }
        law->mean[i] = mean, move->image[i] = mean - steered;
    }
    solve_upper(DIM, DIM, factor, move->slope);

    /* The points have followed the feedback. The move itself is stated without that. */
    double closed[DIM][DIM], carried[DIM][DIM], noise[NORMALS][DIM];
    memcpy(closed, move->slope, sizeof closed);
    if (guide) {
        add_product(DIM, NORMALS, DIM, move->slope, 1, guide->feedback, 1, move->push);
        product(NORMALS, NORMALS, DIM, noise, guide->root, 1, move->push);
    } else {
        memcpy(noise, move->push, sizeof noise);
    }
    product(DIM, DIM, DIM, carried, law->covariance, 0, closed);
    product(DIM, DIM, DIM, law->covariance, closed, 1, carried);
    add_product(DIM, NORMALS, DIM, law->covariance, guide ? 1 : pass->heat, noise, 1, noise);
    symmetrise(law->covariance);
}

/* The steps of an interval, chosen at states that lie one sd to either side of the mean. */
static int steps_under_law(Pass *pass, Interval *in) {
    const Moments *law = &pass->law;
    if (is_probe_due(&pass->model))
        BY(i, DIM) {
            const double sd = sqrt(not_negative(law->covariance[i][i]));
            Wide x;
            EACH x[k] = law->mean[i] + (k >> i % 2 & 1 ? -sd : sd);
            to_states(pass->block->y[i], x, pass->model.batch->offsets[i]);
        }
    return steps_in(&pass->model, pass->block, in, pass->job->most_refinement);
}

/* Whether so many moves can be kept. */
static int has_room(Pass *pass, int64_t moves) {
    if (moves > pass->job->most_moves) return 0;
    if (moves <= pass->room) return 1;
    Move *more = realloc(pass->moves, 2 * moves * sizeof(Move));
    if (more) pass->moves = more, pass->room = 2 * moves;
    return more != NULL;
}

/* Filters all stops, and fills `evidence` if it is given. Returns whether all went well. */
static int forward(Pass *pass, int chooses_steps, double *evidence) {
    Model *model = &pass->model;
    const Batch *batch = model->batch;
    pass->move = pass->round = pass->change = pass->is_too_stiff = 0;
    for (int64_t stop = 1; stop < batch->stops; stop++) {
        for (int64_t node = batch->stop_nodes[stop - 1]; node < batch->stop_nodes[stop]; node++) {
            Interval in = interval_from(model, node);
            if (chooses_steps) pass->counts[node] = in.end > in.start ? steps_under_law(pass, &in) : 0;
            const int count = pass->counts[node];
            if ((pass->is_too_stiff = count < 0) || (pass->sites && !has_room(pass, pass->move + count + 1))) return 0;
            BY(s, count) predict(pass, &in, s ? step_end(&in, s, count) : in.start, step_end(&in, s + 1, count), node);
            if (model->nodes[node + 1].action) predict(pass, NULL, 0, 0, node + 1);
        }
        const DataRow *row = row_at(model, stop);
        if (!row) continue;
        double total = 0;
        BY(i, DIM) if (!isfinite(pass->law.mean[i] + pass->law.covariance[i][i])) return 0;
        BY(column, CELLS) {
            Site unkept = {0}, *site = pass->sites ? pass->sites + pass->round * CELLS + column : &unkept;
            if (!isnan(row->cells[column])) total += take_in(&pass->law, site, column, row, model, &pass->change);
        }
        if (evidence) evidence[pass->round] = total;
        pass->round++;
    }
    return 1;
}

static inline void recentre(Twist *twist, const double *centre) {
    double away[DIM];
    BY(i, DIM) away[i] = centre[i] - twist->centre[i], twist->centre[i] = centre[i];
    add_product(1, DIM, DIM, twist->slope, -1, away, 0, twist->curvature);
}

/* Integrates `twist` over `size` normals of variance `heat`, which move the state by `push`. Their law under the twist
   has the mean `shift - gain (state - centre)` and the factor `root`. */
SMALL void integrate_normals(int size, double heat, const void *push, Twist *twist, double *shift, void *gain, void *root) {
    double pushed[DIM][size], coupling[size][DIM], precision[size][size], white[size][DIM], least[size], pull[size], white_pull[size];
    transpose(size, DIM, pushed, push);
    product(size, DIM, DIM, coupling, push, 0, twist->curvature);
    product(size, DIM, size, precision, coupling, 0, pushed);
    memset(root, 0, sizeof precision);
    BY(j, size) precision[j][j] += least[j] = 1 / heat, ((double *)root)[j * size + j] = 1;
    factorise(size, precision, least);
    solve_upper(size, size, precision, root);
    product(size, size, DIM, white, root, 1, coupling);
    product(size, size, DIM, gain, root, 0, white);
    product(1, DIM, size, pull, twist->slope, 0, pushed);
    product(1, size, size, white_pull, pull, 0, root);
    product(size, size, 1, shift, root, 0, white_pull);
    add_product(1, size, DIM, twist->slope, -1, white_pull, 0, white);
    add_product(DIM, size, DIM, twist->curvature, -1, white, 1, white);
}

static __attribute__((noinline)) void step_back(Twist *twist, const Move *move, Steering *guide, const Pass *pass) {
    const double heat = pass->heat, *offsets = pass->model.batch->offsets;
    double gain[NORMALS][DIM], slope[DIM][DIM], carried[DIM][DIM], later[DIM], volume = 1;
    recentre(twist, move->image);
    integrate_normals(NORMALS, heat, move->push, twist, guide->shift, gain, guide->root);
    transpose(DIM, DIM, slope, move->slope);
    product(NORMALS, DIM, DIM, guide->feedback, gain, 0, slope);
    BY(j, NORMALS) volume *= guide->root[j][j];
    guide->log_volume = log(volume);
    BY(i, DIM) guide->centre[i] = twist->centre[i] = move->centre[i], later[i] = twist->slope[i];
    BY(i, DIM) guide->unit[i] = offsets[i] ? exp(-move->centre[i]) : 0;
    if (!pass->steerings) BY(i, DIM) { /* A later pass may press against a wall, which hides the noise. */
        double variance = 0;
        BY(j, NORMALS) variance += move->push[j][i] * move->push[j][i];
        guide->reach[i] = sqrt(variance);
    }
    product(1, DIM, DIM, twist->slope, later, 0, slope);
    product(DIM, DIM, DIM, carried, twist->curvature, 0, slope);
    product(DIM, DIM, DIM, twist->curvature, slope, 1, carried);
    symmetrise(twist->curvature);
}

/* The Riccati recursion over what `forward` has just recorded. Returns whether it stayed finite. */
static int backward(Pass *pass, Steering *steerings, Twist *twists) {
    const Model *model = &pass->model;
    const Batch *batch = model->batch;
    Twist twist = {{0}};
    memcpy(twist.centre, pass->law.mean, sizeof twist.centre);
    for (int64_t stop = batch->stops - 1, move = pass->move, round = pass->round; stop > 0; stop--) {
        twists[stop] = twist;
        if (model->rows[stop] >= 0) {
            round--;
            BY(column, CELLS) {
                const Site *site = pass->sites + round * CELLS + column;
                const double pull = site->pull - site->precision * (dot(site->direction, twist.centre) - site->level);
                BY(i, DIM) twist.slope[i] += pull * site->direction[i];
                add_product(DIM, 1, DIM, twist.curvature, site->precision, site->direction, 0, site->direction);
            }
        }
        for (int64_t node = batch->stop_nodes[stop - 1]; node < batch->stop_nodes[stop]; node++)
            BY(s, pass->counts[node] + (model->nodes[node + 1].action != 0)) move--, step_back(&twist, pass->moves + move, steerings + move, pass);
    }
    twists[0] = twist;
    double total = 0;
    BY(i, DIM) total += twist.slope[i] + twist.curvature[i][i] + twist.centre[i];
    return isfinite(total);
}

static __attribute__((noinline)) void twist_start(Moments *law, Twist twist) {
    double factor[DIM][DIM], shift[DIM], gain[DIM][DIM], root[DIM][DIM], noise[DIM][DIM];
    factor_of(factor, law);
    recentre(&twist, law->mean);
    integrate_normals(DIM, 1, factor, &twist, shift, gain, root);
    add_product(1, DIM, DIM, law->mean, 1, shift, 0, factor);
    product(DIM, DIM, DIM, noise, root, 1, factor);
    product(DIM, DIM, DIM, law->covariance, noise, 1, noise);
}

/* Returns whether a guide was found, or WAITING. A pass that fails leaves the guide of the one before, unless that was
   still hot. */
static int find_guide(Pass *pass, int64_t number) {
    const Job *job = pass->job;
    const Batch *batch = pass->model.batch;
    const size_t all_sites = batch->rounds * CELLS * sizeof(Site);
    memset(pass->sites, 0, all_sites);
    pass->steerings = NULL, pass->heat = 1;
    if (!forward(pass, 1, NULL)) return 0;
    if (job->first_moves[number] < 0) job->first_moves[number] = __atomic_fetch_add(job->reserved, pass->move, __ATOMIC_RELAXED);
    if (job->first_moves[number] + pass->move > job->room) return WAITING;

    Steering *steerings = job->steerings + job->first_moves[number];
    Twist *twists = job->twists + number * batch->stops;
    if (job->coolings) memset(pass->sites, 0, all_sites); /* The cold pass has only chosen the steps. */
    pass->heat = pow(COOLING, job->coolings);
    for (int64_t passes = 0; passes < job->coolings + job->passes; passes++) {
        if (passes || job->coolings) {
            pass->law = job->starts[number];
            if (passes) twist_start(&pass->law, twists[0]);
            if (!forward(pass, 0, NULL)) return passes > job->coolings;
        }
        pass->heat = passes < job->coolings ? pow(COOLING, job->coolings - passes) : 1;
        if (!backward(pass, steerings, twists)) return 0;
        if (passes > job->coolings && pass->change <= SETTLED * pass->round) break;
        pass->steerings = steerings;
    }
    return 1;
}

/* With `job->steerings` it finds each model's guide, and else its evidence. Returns whether memory ran out. */
int filter(const Batch *batch, const Job *job) {
    int failed = 0;
#pragma omp parallel num_threads(batch->threads) reduction(| : failed)
    {
        Pass pass = {job, allocated(sizeof(Block)), .heat = 1};
        if (job->steerings) pass.sites = allocated(batch->rounds * CELLS * sizeof(Site));
        failed = !pass.block || (job->steerings && !pass.sites);
#pragma omp for schedule(dynamic, 1 + batch->models / 256)
        for (int64_t number = 0; number < batch->models; number++) {
            if (failed) continue;
            open_model(&pass.model, batch, number);
            pass.counts = job->counts + number * batch->nodes, pass.law = job->starts[number];
            if (job->steerings) {
                if (job->is_found[number] == WAITING) job->is_found[number] = find_guide(&pass, number);
                continue;
            }
            double *evidence = job->evidence + number * batch->rounds;
            if (forward(&pass, 1, evidence)) continue;
            job->is_too_stiff[number] = pass.is_too_stiff;
            for (int64_t round = pass.round; round < batch->rounds; round++) evidence[round] = NAN;
        }
        free(pass.block), free(pass.moves), free(pass.sites);
    }
    return failed;
}
