/* The step of `schemes.compartments` for a block of paths, which may belong to different models. A matrix holds `b`,
   or `c`, as its last column. */

typedef Row Matrix[DIM][DIM + 1];
typedef struct {
    Row y[DIM], probe[DIM], slope[DIM], values[NAMES + 1], inflow[DIM], less_one[DIM], diagonal[DIM], t, h, doublings;
    Matrix small, others, next;
} Block;
#define ENTRIES for (int j = 0; j <= DIM; j++) ALL(DIM)

static __attribute__((noinline)) void drift(Row *restrict out, Row *restrict y, const double *restrict t, Row *restrict v, const double *restrict c) {
    DRIFT
}

static inline void product(Row (*restrict out)[DIM + 1], Matrix a, Matrix b) {
    ENTRIES {
        double total = 0;
#pragma GCC unroll 8
        for (int m = 0; m < DIM; m++) total += a[i][m][k] * b[m][j][k];
        out[i][j][k] = total;
    }
}

static void step(Block *restrict b, const double *c) {
    for (int j = DIM; j >= 0; j--) {
        ALL(DIM) b->probe[i][k] = i == j ? PROBE : 0;
        drift(b->slope, b->probe, b->t, b->values, c);
        ALL(DIM) b->small[i][j][k] = j == DIM ? b->slope[i][k] : (b->slope[i][k] - b->small[i][DIM][k]) / PROBE;
    }
    if (INFUSED) ALL(DIM) b->small[i][DIM][k] += b->inflow[i][k];
    Row norm = {0};
    ALL(DIM) {
        double sum = 0;
#pragma GCC unroll 8
        for (int j = 0; j < DIM; j++) sum += fabs(b->small[i][j][k]);
        norm[k] = sum > norm[k] && sum < INFINITY ? sum : norm[k];
    }
    int most = 0;
    EACH {
        int count;
        frexp(norm[k] * b->h[k] / REACH, &count);
        count = count > 0 ? count : 0, most = count > most ? count : most;
        b->doublings[k] = count, b->h[k] = count < 62 ? b->h[k] / ((int64_t)1 << count) : ldexp(b->h[k], -count);
    }

    /* Horner's rule for exp(small) - 1. */
    ENTRIES b->small[i][j][k] *= b->h[k], b->others[i][j][k] = b->small[i][j][k] * (1.0 / TERMS);
    for (int n = TERMS - 1; n > 0; n--) {
        const double share = 1.0 / n;
        product(b->next, b->small, b->others);
        ENTRIES b->others[i][j][k] = (b->small[i][j][k] + b->next[i][j][k]) * share;
    }
    ALL(DIM) b->less_one[i][k] = b->others[i][i][k], b->diagonal[i][k] = 1 + b->less_one[i][k], b->others[i][i][k] = 0;
    for (double done = 0; done < most; done++) {
        product(b->next, b->others, b->others);
        for (int j = 0; j <= DIM; j++) for (int i = 0; i < DIM; i++) if (i != j) EACH {
            const double old = b->others[i][j][k], both = b->diagonal[i][k] + (j < DIM ? b->diagonal[j][k] : 1);
            b->others[i][j][k] = b->doublings[k] > done ? b->next[i][j][k] + old * both : old;
        }
        ALL(DIM) {
            const double old = b->less_one[i][k], less_one = old * (2 + old) + b->next[i][i][k], was = b->diagonal[i][k];
            const double diagonal = less_one > HALF ? 1 + less_one : was * was + b->next[i][i][k];
            b->less_one[i][k] = less_one, b->diagonal[i][k] = b->doublings[k] > done ? diagonal : was;
        }
    }
    ALL(DIM) b->slope[i][k] = b->diagonal[i][k] * b->y[i][k] + b->others[i][DIM][k];
    for (int j = 0; j < DIM; j++) ALL(DIM) b->slope[i][k] += b->others[i][j][k] * b->y[j][k];
    ALL(DIM) b->y[i][k] = b->h[k] > 0 ? b->slope[i][k] : b->y[i][k];
}

/* The arguments are those of `walk.c`. Each interval is one step. */
int walk(real *y, const double *table, double *settings, const double *constants, const int64_t *strides,
         int64_t models, int64_t n, int64_t intervals, int64_t seed, int64_t threads) {
    const int64_t paths = models * n;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 16)
    for (int64_t first = 0; first < paths; first += LANES) {
        Block block __attribute__((aligned(64))), *b = &block;
        int64_t own[LANES];
        EACH own[k] = first + k < paths ? first + k : first;
        ALL(DIM) b->y[i][k] = y[i * paths + own[k]];
        for (int64_t j = 0; j < intervals; j++) {
            int is_moving = 0;
            EACH {
                const double *row = table + (n == 1 ? own[k] : own[k] / n) * strides[0] + j * strides[1], *values = row + 3;
                b->t[k] = (row[0] + row[1]) / 2, b->h[k] = row[1] - row[0], is_moving |= b->h[k] > 0;
                for (int i = 0; i < NAMES; i++) b->values[i][k] = values[i];
                for (int i = 0; INFUSED && i < DIM; i++) b->inflow[i][k] = values[NAMES * (1 + SLOPED) + i];
            }
            if (is_moving) step(b, constants);
        }
        ALL(DIM) y[i * paths + own[k]] = b->y[i][k];
    }
    return 0;
}
