#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(SCALAR_MATH)
#if __GLIBC_PREREQ(2, 22)
/* From 2.22 on, glibc has vector versions of these, but declares them only under -ffast-math. */
#define VECTOR(name, ...) __attribute__((simd("notinbranch"), const)) double name(double, ##__VA_ARGS__);
#define VECTOR_FLOAT(name, ...) __attribute__((simd("notinbranch"), const)) float name(float, ##__VA_ARGS__);
VECTOR(exp) VECTOR(log) VECTOR(sin) VECTOR(cos) VECTOR(pow, double)
VECTOR_FLOAT(expf) VECTOR_FLOAT(logf) VECTOR_FLOAT(sinf) VECTOR_FLOAT(cosf) VECTOR_FLOAT(powf, float)
#if __GLIBC_PREREQ(2, 35)
VECTOR(tanh) VECTOR_FLOAT(tanhf)
#endif
#endif
#endif
