/* Mathematics on vectors of four doubles, for any compiler that has GCC's vector extensions. */
#include <math.h>
#include <stdint.h>

#define WIDTH 4
typedef double Vector __attribute__((vector_size(8 * WIDTH)));
typedef int64_t Mask __attribute__((vector_size(8 * WIDTH)));

#define ALL(number) ((Vector){number, number, number, number})
#define CHOOSE(mask, yes, no) ((Vector)(((Mask)(mask) & (Mask)(yes)) | (~(Mask)(mask) & (Mask)(no))))
#define TRUTH(mask) ((Vector)((Mask)(mask) & (Mask)ALL(1.0)))
#define MAGNITUDE(x) ((Vector)((Mask)(x) & ~(Mask)ALL(-0.0)))

static __attribute__((noinline)) Vector each(double (*function)(double), Vector x) {
    for (int k = 0; k < WIDTH; k++) x[k] = function(x[k]);
    return x;
}

#if defined(__AVX2__) && __GLIBC__ == 2 && __GLIBC_MINOR__ >= 35
/* glibc's vector functions, by their names in the x86-64 vector ABI. */
#define FUNCTION(name) Vector vector_##name(Vector) __asm__("_ZGVdN4v_" #name);
Vector vector_pow(Vector, Vector) __asm__("_ZGVdN4vv_pow");
#define vector_sqrt __builtin_ia32_sqrtpd256
#else
#define FUNCTION(name) static Vector vector_##name(Vector x) { return each(name, x); }
static Vector vector_pow(Vector x, Vector y) {
    for (int k = 0; k < WIDTH; k++) x[k] = pow(x[k], y[k]);
    return x;
}
FUNCTION(sqrt)
#endif
FUNCTION(exp) FUNCTION(expm1) FUNCTION(log) FUNCTION(log1p) FUNCTION(erf) FUNCTION(erfc)
FUNCTION(tanh) FUNCTION(sin) FUNCTION(cos) FUNCTION(atan)

/* From here up, the asymptotic series of log Γ and ψ below are exact to rounding. Smaller arguments are moved up. */
#define SERIES_START 12

static int all_positive(Vector x) {
    Mask fits = (Mask)(x > 0) & (Mask)(x < 1e300);
    return fits[0] & fits[1] & fits[2] & fits[3];
}

/* Stirling's series, and Γ(x + 1) = x Γ(x). */
static Vector vector_lgamma(Vector x) {
    if (!all_positive(x)) return each(lgamma, x);
    Vector product = x;
    for (int k = 1; k < SERIES_START; k++) product *= x + (double)k;
    product = CHOOSE(x < SERIES_START, product, ALL(1.0));
    x = CHOOSE(x < SERIES_START, x + SERIES_START, x);

    Vector inverse = 1 / x, r = inverse * inverse;
    Vector series = 1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r * (1. / 1188 - r * (691. / 360360)))));
    return (x - 0.5) * vector_log(x) - x + 0.5 * log(2 * M_PI) + series * inverse - vector_log(product);
}

/* ψ(x) - ψ(1 - x), which has poles at the integers. */
static double reflection(double x) {
    if (x == 0) return -1 / x;
    return x == floor(x) ? NAN : -M_PI / tan(M_PI * (x - floor(x)));
}

/* The derivative of the same series, and ψ(x + 1) = ψ(x) + 1 / x. */
static Vector vector_digamma(Vector x) {
    Vector offset = ALL(0.0);
    if (!all_positive(x)) {
        offset = CHOOSE(x <= 0, each(reflection, x), offset);
        x = CHOOSE(x <= 0, 1 - x, x);
    }
    Vector product = x, derivative = ALL(1.0); /* Their ratio is the sum of 1 / (x + k). */
    for (int k = 1; k < SERIES_START; k++) {
        derivative = derivative * (x + (double)k) + product;
        product *= x + (double)k;
    }
    offset -= CHOOSE(x < SERIES_START, derivative / product, ALL(0.0));
    x = CHOOSE(x < SERIES_START, x + SERIES_START, x);

    Vector inverse = 1 / x, r = inverse * inverse;
    Vector series = 1. / 12 - r * (1. / 120 - r * (1. / 252 - r * (1. / 240 - r * (1. / 132 - r * (691. / 32760)))));
    return offset + vector_log(x) - 0.5 * inverse - series * r;
}
