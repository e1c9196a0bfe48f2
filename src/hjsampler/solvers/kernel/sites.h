/* Takes one cell into a Gaussian law, as `filters.guided.sites` does, which has the equations. */

typedef struct { double mean[DIM], covariance[DIM][DIM]; } Moments;
/* What stands in for a cell's log likelihood: pull s - precision s^2 / 2, with s = direction . y - level. */
typedef struct { double direction[DIM], level, precision, pull; } Site;

static inline double least_variance(double mean, double variance) {
    return LEAST_SPREAD * LEAST_SPREAD * not_negative(variance) + LEAST_DIGIT * LEAST_DIGIT * mean * mean + TINY;
}

/* For each column: the one coordinate that it reads, or -1; and the first of its arguments that reads the state. */
static const int axes[CELLS] = {AXES}, leading[CELLS] = {LEADING};

static void find_direction(double *direction, const Moments *law, int column, const DataRow *row, Model *model) {
    BY(i, DIM) direction[i] = i == axes[column];
    for (int first = 0; axes[column] < 0 && first < DIM; first += LANES - 1) {
        Wide x[DIM], y[DIM], a[MOST_ARGUMENTS];
        double nudges[LANES];
        ALL(DIM) x[i][k] = law->mean[i];
        const int used = DIM - first < LANES - 1 ? DIM - first : LANES - 1;
        BY(k, used) {
            const int i = first + k;
            x[i][k] += nudges[k] = sqrt(least_variance(law->mean[i], law->covariance[i][i]));
        }
        BY(i, DIM) to_states(y[i], x[i], model->batch->offsets[i]);
        arguments(column, a, y, row->time, model->values, model->batch->constants);
        BY(k, used) {
            const double slope = (a[leading[column]][k] - a[leading[column]][LANES - 1]) / nudges[k];
            direction[first + k] = isfinite(slope) ? slope : 0;
        }
    }
}

static inline double node_place(int p) { return p * (2 * REACH / (NODES - 1)) - REACH; }

/* Each folds the nodes onto their first half, again and again. For so few, that is far quicker than a compiler's own. */
#define FOLD(half, combine) BY(p, half) x[p] = combine(x[p], x[p + half]);
#define FOLDED(combine) FOLD(16, combine) FOLD(8, combine) FOLD(4, combine) FOLD(2, combine) FOLD(1, combine) return x[0];
#define PLUS(a, b) (a + b)
#define HIGHER(a, b) (a > b ? a : b)
_Static_assert(NODES == 32, "FOLDED halves them five times");
SMALL double folded_sum(double *x) { FOLDED(PLUS) }
SMALL double folded_max(double *x) { FOLDED(HIGHER) }

static int has_two_modes(const double *logs) {
    int64_t has_valley = 0;
    BY(p, NODES - 2) has_valley |= (logs[p] > logs[p + 1]) & (logs[p + 1] <= logs[p + 2]);
    if (!has_valley) return 0;
    double later[NODES], earlier = -INFINITY, highest = -INFINITY;
    for (int p = NODES - 1; p >= 0; p--) later[p] = highest = logs[p] > highest ? logs[p] : highest;
    int has_dip = 0;
    BY(p, NODES) {
        earlier = logs[p] > earlier ? logs[p] : earlier;
        has_dip |= (earlier < later[p] ? earlier : later[p]) > logs[p] + LEAST_DIP;
    }
    return has_dip;
}

/* Of cavity times likelihood in the standardised u: the mean, the precision, and with no old site the log integral. */
typedef struct { double mean, precision, log_evidence; int is_ambiguous; } Product;

/* A cell along a line: the state is `law->mean + gain u`, and the cavity is exp(-(cavity u / 2 + old_pull) u). */
typedef struct { const double *mean, *gain; double cavity, old_pull; int column; const DataRow *row; Model *model; } Line;

static inline void states_along(Wide *restrict y, const Line *line, const double *u) {
    const Batch *batch = line->model->batch;
    BY(i, DIM) {
        Wide x;
        EACH x[k] = line->mean[i] + line->gain[i] * u[k];
        to_states(y[i], x, batch->offsets[i]);
        EACH y[i][k] = confined(y[i][k], i, batch->constants);
    }
}

/* Kalman's update, which is what the grid would find for a normal cell whose mean is linear in u. */
static Product by_formula(const Line *line) {
    Wide y[DIM], a[MOST_ARGUMENTS], u = {0, 1};
    states_along(y, line, u);
    arguments(line->column, a, y, line->row->time, line->model->values, line->model->batch->constants);
    const double sd = positive(a[1][0]), slope = (a[0][1] - a[0][0]) / sd, miss = (line->row->cells[line->column] - a[0][0]) / sd;
    const double precision = line->cavity + slope * slope;
    const double log_evidence = -miss * miss / precision / 2 - log(sd * sqrt(precision)) - HALF_LOG_2PI;
    return (Product){(slope * miss - line->old_pull) / precision, precision, isnan(log_evidence) ? -INFINITY : log_evidence};
}

static Product by_grid(const Line *line) {
    Product found = {NAN, NAN, -INFINITY};
    double centre = 0, width = 1;
    BY(zoom, MAX_ZOOMS) {
        double logs[NODES], weights[NODES], firsts[NODES], seconds[NODES];
        for (int block = 0; block < NODES; block += LANES) {
            Wide y[DIM], u;
            EACH u[k] = centre + width * node_place(block + k);
            states_along(y, line, u);
            log_density(logs + block, line->column, y, line->row, line->model);
            EACH logs[block + k] -= (line->cavity * u[k] / 2 + line->old_pull) * u[k];
        }
        const double peak = folded_max(memcpy(weights, logs, sizeof logs));
        if (peak == -INFINITY) {
            width *= MAX_NARROWING;
            continue;
        }
        if (!zoom) found.is_ambiguous = has_two_modes(logs);
        BY(p, NODES) {
            const double below = logs[p] - peak;
            weights[p] = exp(below > LEAST_LOG_WEIGHT ? below : LEAST_LOG_WEIGHT);
        }
        BY(p, NODES) firsts[p] = weights[p] * node_place(p), seconds[p] = firsts[p] * node_place(p);
        const double sum = folded_sum(weights), shift = folded_sum(firsts) / sum;
        const double sd = sqrt(not_negative(folded_sum(seconds) / sum - shift * shift));
        found.mean = centre + width * shift, found.precision = 1 / (width * sd * width * sd);
        found.log_evidence = peak + log(sum * width * (2 * REACH / (NODES - 1))) - HALF_LOG_2PI;
        if (sd > LEAST_SD && fabs(shift) + COVERED_SDS * sd < REACH) break;
        centre = found.mean;
        width *= fabs(shift) > REACH - 1 ? 2 : sd > 1.0 / MAX_NARROWING ? sd : 1.0 / MAX_NARROWING;
    }
    return found;
}

/* Replaces `site` and conditions `law`. Returns the log density of the cell, and adds the squared shift to `change`. */
static double take_in(Moments *law, Site *site, int column, const DataRow *row, Model *model, double *change) {
    const double *offsets = model->batch->offsets, *c = model->batch->constants;
    double direction[DIM], gain[DIM], before[DIM];
    find_direction(direction, law, column, row, model);
    product(1, DIM, DIM, gain, direction, 0, law->covariance);
    product(1, DIM, DIM, before, site->direction, 0, law->covariance);
    const double variance = dot(gain, direction), unit = variance > 0 ? 1 / sqrt(variance) : 0;
    int is_linear = LINEAR && !BOUNDED;
    BY(i, DIM) gain[i] *= unit, direction[i] *= unit, is_linear &= !offsets[i];

    const double old_variance = not_negative(dot(before, site->direction));
    const double old_pull = (site->pull - site->precision * (dot(site->direction, law->mean) - site->level))
                            * copysign(sqrt(old_variance), dot(before, direction));
    const Line line = {law->mean, gain, not_negative(1 - site->precision * old_variance), old_pull, column, row, model};
    const Product found = is_linear ? by_formula(&line) : by_grid(&line);

    const double precision = found.precision > line.cavity ? found.precision : line.cavity;
    *site = (Site){.level = dot(direction, law->mean)};
    if (found.is_ambiguous || !unit || !(precision < INFINITY && isfinite(found.mean))) return found.log_evidence;
    memcpy(site->direction, direction, sizeof direction);
    site->precision = precision - line.cavity, site->pull = precision * found.mean + old_pull;
    BY(i, DIM) {
        law->mean[i] += gain[i] * found.mean;
        if (BOUNDED && offsets[i]) law->mean[i] = log(not_negative(confined(exp(law->mean[i]) - offsets[i], i, c)) + offsets[i]);
        else law->mean[i] = confined(law->mean[i], i, c);
    }
    add_product(DIM, 1, DIM, law->covariance, 1 / precision - 1, gain, 0, gain);
    *change += found.mean * found.mean;
    return found.log_evidence;
}
