/* Carries a block of states along the `Route` of one model, for the filters. `filters/fused/tables.py` fills these. */

#define BY(index, count) for (int index = 0; index < (count); index++)
#define PRAGMA(...) _Pragma(#__VA_ARGS__)

/* The inputs lead the values `v` of a formula, and the other numbers that come with a row follow them. */
typedef struct { double time, action, coordinate, amount, inputs[INPUTS], slopes[SLOPED * INPUTS], inflow[INFUSED * DIM]; } Node;
typedef struct { double time, cells[CELLS], sides[CENSORED * CELLS], values[ROW_VALUES]; } DataRow;

typedef struct {
    int64_t models, stops, nodes, rounds, threads;
    const int64_t *stop_nodes; /* (stop) */
    const int64_t *routes;     /* (model): its place in `nodes_of_routes` */
    const int64_t *subjects;   /* (model): its place in `rows_of_subjects` */
    const Node *nodes_of_routes;
    const int64_t *rows_of_subjects; /* (subject, stop): the row that is measured there, or -1 */
    const DataRow *data;
    const double *values;   /* (model, NAMES) */
    const double *settings; /* the longest step, and then what the scheme reads as `own` */
    const double *constants;
    const double *offsets; /* (DIM), of `Scales` */
} Batch;

/* One model on its way. `refinement` divides the batch's step, and `intervals` counts those since it was measured. */
typedef struct {
    const Batch *batch;
    const Node *nodes;
    const int64_t *rows;
    double values[NAMES + 1], slopes[NAMES + 1], refinement;
    int64_t intervals;
} Model;

#ifndef NORMALS /* A jump process draws no normals. */
#define NORMALS 0
#endif
/* What the guide of `gaussian.c` gives a step: normals = shift - feedback (y - centre) + root standard.
   `unit` is exp(-centre), and `reach` is the sd of the step in each coordinate. */
typedef struct { double centre[DIM], unit[DIM], reach[DIM], shift[NORMALS], feedback[NORMALS][DIM], root[NORMALS][NORMALS], log_volume; } Steering;
/* And a stop: the log likelihood of later data, as slope . d - d . curvature d / 2 with d = y - centre. */
typedef struct { double centre[DIM], slope[DIM], curvature[DIM][DIM]; } Twist;

/* As `Scales.scaled` and `Scales.states`, for one coordinate of a block. */
static inline void to_scale(double *restrict x, const real *restrict y, double offset) {
    if (offset) EACH x[k] = log((y[k] < 0 ? 0 : y[k]) + offset);
    else EACH x[k] = y[k];
}

static inline void to_states(real *restrict y, const double *restrict x, double offset) {
    if (offset) EACH y[k] = exp(x[k]) - offset, y[k] = y[k] < 0 ? 0 : y[k];
    else EACH y[k] = x[k];
}

static void *allocated(size_t bytes) { return aligned_alloc(64, (bytes / 64 + 1) * 64); }

static void open_model(Model *model, const Batch *batch, int64_t number) {
    *model = (Model){batch, batch->nodes_of_routes + batch->routes[number] * batch->nodes,
                     batch->rows_of_subjects + batch->subjects[number] * batch->stops, .refinement = 1};
    memcpy(model->values, batch->values + number * NAMES, NAMES * sizeof(double));
}

/* The interval from a node to the next. */
static inline Interval interval_from(Model *model, int64_t node) {
    const Node *at = model->nodes + node;
    const double *settings = model->batch->settings;
    memcpy(model->values, at->inputs, sizeof at->inputs);
    memcpy(model->slopes, at->slopes, sizeof at->slopes);
    return (Interval){at->time, at[1].time, settings[0], model->values, model->slopes, at->inflow,
                      (double *)settings + 1, model->batch->constants};
}

static inline double step_end(const Interval *in, int steps, int count) {
    return steps == count ? in->end : in->start + (in->end - in->start) * steps / count;
}

/* The row that is measured at a stop, whose numbers the formulas then see; NULL if there is none. */
static inline const DataRow *row_at(Model *model, int64_t stop) {
    if (model->rows[stop] < 0) return NULL;
    const DataRow *row = model->batch->data + model->rows[stop];
    memcpy(model->values, row->values, sizeof row->values);
    return row;
}

/* As `Models.after_events`. */
static __attribute__((noinline)) void after_event(Row *restrict y, Model *model, int64_t node) {
    const Node *at = model->nodes + node;
    const double t = at->time, *v = model->values, *c = model->batch->constants;
    memcpy(model->values, at->inputs, sizeof at->inputs);
    Row out[DIM];
    if (at->action == BOLUS) EACH y[(int)at->coordinate][k] += at->amount;
    switch ((int)at->action) { EVENTS }
    ALL(DIM) y[i][k] = confined(y[i][k], i, c);
}

#if PROBED
/* As `_rates_over`, from the first states of the block. */
static __attribute__((noinline)) double rate_over(Block *b, Interval *in, double h) {
    const double t = (in->start + in->end) / 2;
    Row moved[3][DIM];
    DRIFT_AT(b->slope, b->y, t);
    AT(noise, b->sigma, b->y, t);
    ALL(DIM) moved[0][i][k] = (k >> i % 2 & 1 ? -1 : 1) * (sqrt(in->own[0] * h * variance(b->sigma, i, k)) + fabs(b->slope[i][k]) * h);
    BY(power, 2) {
        ALL(DIM) b->guess[i][k] = b->y[i][k] + NUDGE * moved[power][i][k];
        DRIFT_AT(b->other, b->guess, t);
        ALL(DIM) moved[power + 1][i][k] = (b->other[i][k] - b->slope[i][k]) * (h / NUDGE);
    }
    double before[PROBES] = {0}, after[PROBES] = {0}, first = 0, second = 0;
    BY(i, DIM) {
        double unit = 0;
        BY(k, PROBES) unit += pow(moved[0][i][k], 2) + pow(moved[1][i][k], 2);
        if (unit > 0) BY(k, PROBES) before[k] += pow(moved[0][i][k], 2) / unit, after[k] += pow(moved[2][i][k], 2) / unit;
    }
    BY(k, PROBES) {
        const double ratio = after[k] / before[k] < INFINITY ? after[k] / before[k] : 0;
        second = fmax(second, fmin(first, ratio)), first = fmax(first, ratio);
    }
    return sqrt(sqrt(second)) / h;
}

/* As `Heun.fastest_rates`, and times the batch's step. */
static double stiffness(Block *b, Interval *in) {
    double h = fmin(in->longest, in->end - in->start), rate = rate_over(b, in, h);
    for (int again = 0; again < MAX_READINGS && rate * h > MAX_READ; again++)
        h = 1 / rate, rate = fmax(rate, rate_over(b, in, h));
    return rate * in->longest;
}
#endif

/* Whether the next interval starts with a look at how fast the model is. Inputs may change that at any node. */
static inline int is_probe_due(const Model *model) { return PROBED && (INPUTS || model->intervals % PROBE_EVERY == 0); }

/* The steps of an interval that has a length, as `Heun.longest_steps` chooses them.
   It is -1 if the model is too stiff: it needs over `most` steps for one of the batch's. */
static int steps_in(Model *model, Block *b, Interval *in, double most) {
#if PROBED
    if (is_probe_due(model) && in->longest < INFINITY) {
        const double needed = stiffness(b, in) / MAX_STIFFNESS;
        if (needed > most) return -1;
        model->refinement = needed > 1 ? exp2(ceil(2 * log2(needed)) / 2) : 1;
    }
#endif
    model->intervals++;
    const double count = ceil((in->end - in->start) * model->refinement / in->longest - COUNT_SLACK);
    return count > 1 ? count : 1;
}
