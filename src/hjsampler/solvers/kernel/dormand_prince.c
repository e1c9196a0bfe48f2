/* A step of `schemes.dormand_prince`. Its tableau follows the `Control` in the constants. */

typedef struct { Control control; double nodes[6], stages[6][6], error[7]; } Method;
typedef struct { Row slopes[7][DIM]; } Scratch;

static void try_step(Block *restrict b, Scratch *restrict w, const Method *restrict method, const double *c) {
    slopes_at(b, w->slopes[0], b->y, 0, c);
#pragma GCC unroll 6
    for (int s = 0; s < 6; s++) {
        ALL(DIM) {
            double slope = 0;
#pragma GCC unroll 6
            for (int j = 0; j <= s; j++) slope += method->stages[s][j] * w->slopes[j][i][k];
            b->errors[i][k] = b->next[i][k];  /* the stage before the last, when this loop ends */
            b->next[i][k] = b->y[i][k] + b->h[k] * slope;
        }
        slopes_at(b, w->slopes[s + 1], b->next, method->nodes[s], c);
    }
    Row change = {0}, distance = {0};
    ALL(DIM) {
        const double weight = 1 / (larger(fabs(b->y[i][k]), fabs(b->next[i][k])) + 1e-300);
        change[k] += fabs(w->slopes[6][i][k] - w->slopes[5][i][k]) * weight;
        distance[k] += fabs(b->next[i][k] - b->errors[i][k]) * weight;
        double difference = 0;
#pragma GCC unroll 7
        for (int j = 0; j < 7; j++) difference += method->error[j] * w->slopes[j][i][k];
        b->errors[i][k] = fabs(b->h[k] * difference), b->next[i][k] = confined(b->next[i][k], i, c);
    }
    EACH b->stiffness[k] = b->h[k] * change[k] / distance[k];
}
