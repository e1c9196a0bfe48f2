/* Small dense matrices, stored row by row. Their sizes are constants where these are called, so each inner loop runs
   along a row and becomes vector code. */

#define SMALL static inline __attribute__((always_inline))

/* out (rows, columns) += scale a b, with b (inner, columns). `a` is stored as (inner, rows) if `is_transposed`. */
SMALL void add_product(int rows, int inner, int columns, void *out, double scale, const void *a, int is_transposed, const void *b) {
    double *restrict sums = out;
    const double *restrict left = a, *restrict right = b;
    BY(r, rows) BY(l, inner) {
        const double factor = scale * left[is_transposed ? l * rows + r : r * inner + l];
        BY(j, columns) sums[r * columns + j] += factor * right[l * columns + j];
    }
}

SMALL void product(int rows, int inner, int columns, void *out, const void *a, int is_transposed, const void *b) {
    memset(out, 0, rows * columns * sizeof(double));
    add_product(rows, inner, columns, out, 1, a, is_transposed, b);
}

SMALL void transpose(int rows, int columns, void *out, const void *a) {
    BY(r, rows) BY(j, columns) ((double *)out)[j * rows + r] = ((const double *)a)[r * columns + j];
}

SMALL void symmetrise(double a[DIM][DIM]) { BY(r, DIM) BY(j, r) a[r][j] = a[j][r] = (a[r][j] + a[j][r]) / 2; }

SMALL double dot(const double *a, const double *b) {
    double sum = 0;
    BY(i, DIM) sum += a[i] * b[i];
    return sum;
}

/* Replaces `matrix` by Cholesky's upper factor U, with U^T U = matrix. No pivot is taken to be below its `least`. */
SMALL void factorise(int size, void *matrix, const double *least) {
    double (*a)[size] = matrix;
    BY(j, size) {
        const double pivot = sqrt(a[j][j] < least[j] ? least[j] : a[j][j]), inverse = 1 / pivot;
        double row[size];
        BY(i, size) row[i] = i > j ? a[j][i] * inverse : 0;
        for (int r = j + 1; r < size; r++) BY(i, size) a[r][i] -= row[r] * row[i];
        BY(i, size) a[j][i] = i == j ? pivot : row[i];
    }
}

/* Replaces `matrix` (size, columns) by U^-1 matrix. */
SMALL void solve_upper(int size, int columns, const void *upper, void *matrix) {
    const double (*u)[size] = upper;
    double (*x)[columns] = matrix;
    for (int j = size - 1; j >= 0; j--) {
        double row[columns];
        BY(i, columns) row[i] = x[j][i];
        for (int l = j + 1; l < size; l++) BY(i, columns) row[i] -= u[j][l] * x[l][i];
        const double inverse = 1 / u[j][j];
        BY(i, columns) x[j][i] = row[i] * inverse;
    }
}
