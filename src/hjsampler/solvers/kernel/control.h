/* The error control of `schemes.adaptive`. Its `Control` follows the bounds in the constants. The settings of a path
   are its notes: the peaks of its coordinates, its next step, and whether it is stiff. */

typedef struct {
    double tolerance, negligible, shift, rounding, longest, lasting, spare, shortest, gross, excused, costly, patience;
} Control;
#define NEXT_STEP DIM
#define IS_STIFF (DIM + 1)
#define LEAST_SHARE 1e-14
#define HUGE_ERROR 1e9

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

/* A state rests at a bound while its drift points outward. */
static inline int rests(double y, double slope, int i, const double *c) {
    return BOUNDED && (((y <= c[i]) & (slope < 0)) | ((y >= c[DIM + i]) & (slope > 0)));
}

/* One coordinate's error, as a multiple of what it is allowed. `pace` is `shift` over the step. */
static inline double relative_error(const Control *m, double error, double y, double next, double peak, double largest, double pace) {
    const double floor = m->negligible * peak + smaller(fabs(next - y) * pace, m->negligible * largest);
    const double ratio = error / (m->tolerance * (larger(fabs(y), fabs(next)) + floor) + 1e-300);
    return ratio < HUGE_ERROR ? ratio : HUGE_ERROR;
}
