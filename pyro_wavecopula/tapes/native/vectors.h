/* Mathematics on vectors of doubles, for any compiler that has GCC's vector extensions. */
#ifndef WIDTH
#define WIDTH 2 /* As in SSE2 and NEON. */
#endif
#define ALL(number) ((number) - (Vector){0}) /* Subtracting zero keeps the sign of -0. */
typedef double Vector __attribute__((vector_size(8 * WIDTH)));
typedef float Singles __attribute__((vector_size(4 * WIDTH)));
typedef int64_t Mask __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));

#define INLINE static inline __attribute__((always_inline))
#define CHOOSE(mask, yes, no) ((Vector)(((Mask)(mask) & (Mask)(yes)) | (~(Mask)(mask) & (Mask)(no))))
#define TRUTH(mask) ((Vector)((Mask)(mask) & (Mask)ALL(1.0)))
#define MAGNITUDE(x) ((Vector)((Mask)(x) & ~(Mask)ALL(-0.0)))

static __attribute__((noinline)) Vector each(double (*function)(double), Vector x) {
    for (int k = 0; k < WIDTH; k++) x[k] = function(x[k]);
    return x;
}

#if WIDTH == 8
#define GLIBC(operation) glibc_functions[1][operation]
#define vector_sqrt _mm512_sqrt_pd
#define vector_floor _mm512_floor_pd
#define EVERY(mask) (_mm512_movepi64_mask((__m512i)(mask)) == 255)
#elif WIDTH == 4
#define GLIBC(operation) glibc_functions[0][operation]
#define vector_sqrt _mm256_sqrt_pd
#define vector_floor _mm256_floor_pd
#define EVERY(mask) (_mm256_movemask_pd((Vector)(mask)) == 15)
#else
#define GLIBC(operation) ((void *)0)
#define vector_sqrt(x) each(sqrt, x)
#define vector_floor(x) each(floor, x)
#define EVERY(mask) ((mask)[0] && (mask)[1])
#endif

/* glibc's vector function if there is one, and otherwise the C library's function on each number. */
#define FUNCTION(name, operation)                      \
    static Vector vector_##name(Vector x) {            \
        Vector (*function)(Vector) = GLIBC(operation); \
        return function ? function(x) : each(name, x); \
    }
FUNCTION(expm1, EXPM1) FUNCTION(erf, ERF) FUNCTION(erfc, ERFC) FUNCTION(tanh, TANH)
FUNCTION(sin, SIN) FUNCTION(cos, COS) FUNCTION(atan, ATAN)

static Vector vector_pow(Vector x, Vector y) {
    Vector (*function)(Vector, Vector) = GLIBC(POW);
    if (function) return function(x, y);
    for (int k = 0; k < WIDTH; k++) x[k] = pow(x[k], y[k]);
    return x;
}

/* exp and log are most of a likelihood's work. These use no tables, and so are faster than glibc's on any processor
 * that gathers slowly; and exp stays fast where it underflows. */

/* log 2 in two parts. The first has few enough digits that its product with an exponent is exact. */
#define LOG2_HIGH 0x1.62e42feep-1
#define LOG2_LOW 0x1.a39ef35793c76p-33
/* Adding this to a number rounds it to an integer, which is then in the sum's last bits. */
#define ROUNDER 0x1.8p52
#define MANTISSA_BITS 52

/* eˣ = 2ⁿ eʳ, with |r| ≤ log 2 / 2 and eʳ by its Taylor series. */
INLINE Vector vector_exp(Vector x) {
    Vector rounded = x * M_LOG2E + ROUNDER, n = rounded - ROUNDER;
    Vector r = x - n * LOG2_HIGH - n * LOG2_LOW, r2 = r * r, r4 = r2 * r2;
    Vector low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
    Vector middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
    Vector high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    Vector series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));

    Mask vanishes = x < -746, normal = MAGNITUDE(x) < 708;
    if (!EVERY(normal | vanishes)) return each(exp, x);
    return (Vector)(((Mask)series + ((Mask)rounded << MANTISSA_BITS)) & normal);
}

/* log x = n log 2 + 2 atanh(s), where x = 2ⁿ m, √½ ≤ m < √2 and s = (m - 1) / (m + 1). */
INLINE Vector vector_log(Vector x) {
    if (!EVERY((x > 1e-300) & (x < 1e300))) return each(log, x);
    Mask biased = (Mask)((Bits)((Mask)x - (Mask)ALL(M_SQRT1_2) + (Mask)ALL(1.0)) >> MANTISSA_BITS);
    Vector n = (Vector)(biased + (Mask)ALL(ROUNDER)) - (ROUNDER + 1023);
    Vector m = (Vector)((Mask)x - (biased << MANTISSA_BITS) + (Mask)ALL(1.0));

    Vector s = (m - 1) / (m + 1), t = s * s, t2 = t * t, t4 = t2 * t2;
    Vector low = 2. / 3 + t * (2. / 5) + t2 * (2. / 7 + t * (2. / 9));
    Vector high = 2. / 11 + t * (2. / 13) + t2 * (2. / 15 + t * (2. / 17)) + t4 * (2. / 19);
    return n * LOG2_HIGH + (2 * s + (s * t * (low + t4 * high) + n * LOG2_LOW));
}

/* The logarithm of u = 1 + x, corrected for the rounding of u. */
INLINE Vector vector_log1p(Vector x) {
    Vector u = 1 + x;
    if (!EVERY((u > 0) & (u < 1e300))) return each(log1p, x);
    return vector_log(u) + (x - (u - 1)) / u;
}

/* Beyond this, erfc nears underflow, and the first term that the series below omits is under 1e-13. */
#define FAR_TAIL 30

/* log Φ(x). In the far left tail, Φ(x) = φ(x) / |x| · (1 - 1/x² + 3/x⁴ - 15/x⁶ + ...). */
static Vector vector_log_ndtr(Vector x) {
    Mask far = x < -FAR_TAIL;
    Vector tail = 0.5 * vector_erfc(CHOOSE(far, ALL(0.0), MAGNITUDE(x) * M_SQRT1_2)), rest = 1 - tail;
    Vector result = vector_log(CHOOSE(x > 0, rest, tail)) + CHOOSE(x > 0, (1 - rest) - tail, ALL(0.0));
    if (EVERY(~far)) return result;

    Vector r = 1 / (x * x), series = 1 - r * (1 - r * (3 - r * (15 - r * (105 - r * 945))));
    return CHOOSE(far, vector_log(series / (MAGNITUDE(x) * sqrt(2 * M_PI))) - 0.5 * x * x, result);
}

/* From here up, the asymptotic series of log Γ and ψ below are exact to rounding. Smaller arguments are moved up. */
#define SERIES_START 12

/* Stirling's series, and Γ(x + 1) = x Γ(x). */
static Vector vector_lgamma(Vector x) {
    if (!EVERY((x > 0) & (x < 1e300))) return each(lgamma, x);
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
    if (!EVERY((x > 0) & (x < 1e300))) {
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
