/* An interpreter of the code that schedule.py writes.
 *
 * A cell holds one number of the program for each of LANES rows, so every operation is a vector operation, whatever
 * the shapes and the indexing in the model. An instruction applies one operation to many cells, whose addresses it
 * reads from tables.
 *
 * This file is compiled once for each instruction set. The file that includes it defines RUN, the name of the entry
 * point, and on x86-64 it may define TARGET, the features that the compiler is to use, which include AVX2.
 */
#include "program.h"

#ifdef TARGET
#include <immintrin.h>
#define QUOTED_PRAGMA(text) _Pragma(#text)
#define PRAGMA(text) QUOTED_PRAGMA(text)
#ifdef __clang__
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#else
PRAGMA(GCC target(TARGET))
#endif
#endif

#include "vectors.h"

/* One pass over the code computes this many of a cell's lanes. */
#define PASS (2 * WIDTH)
typedef struct {
    Vector low, high;
} Cell;

#define AT(address) (*(Cell *)(cells + (address))) /* An address counts bytes. */
#define PUT(i, first, second)                    \
    do {                                         \
        Vector low_ = first, high_ = second;     \
        Cell *target = &AT(out[i]);              \
        target->low = low_, target->high = high_; \
    } while (0)

/* out = W in, for a constant matrix W whose rows are stored interleaved, four at a time. */
static void linear(char *cells, const int32_t *out, int count, const int32_t *in, int width, const double *w) {
    for (int row = 0; row < count; row += 4) {
        Vector low0 = {0}, low1 = {0}, low2 = {0}, low3 = {0}, high0 = {0}, high1 = {0}, high2 = {0}, high3 = {0};
        for (int column = 0; column < width; column++, w += 4) {
            Vector low = AT(in[column]).low, high = AT(in[column]).high;
            low0 += w[0] * low, high0 += w[0] * high;
            low1 += w[1] * low, high1 += w[1] * high;
            low2 += w[2] * low, high2 += w[2] * high;
            low3 += w[3] * low, high3 += w[3] * high;
        }
        PUT(row, low0, high0);
        if (row + 1 < count) PUT(row + 1, low1, high1);
        if (row + 2 < count) PUT(row + 2, low2, high2);
        if (row + 3 < count) PUT(row + 3, low3, high3);
    }
}

/* out[i] = Σ a[i, k] b[i, k]. */
static void dot(char *cells, const int32_t *out, int count, const int32_t *a, const int32_t *b, int width) {
    for (int i = 0; i < count; i++) {
        Vector low = {0}, high = {0};
        for (int k = 0; k < width; k++, a++, b++) {
            low += AT(*a).low * AT(*b).low;
            high += AT(*a).high * AT(*b).high;
        }
        PUT(i, low, high);
    }
}

/* out[i] += in[i], where out may repeat. */
static void accumulate(char *cells, const int32_t *out, const int32_t *in, int count) {
    for (int i = 0; i < count; i++) PUT(i, AT(out[i]).low + AT(in[i]).low, AT(out[i]).high + AT(in[i]).high);
}

/* The same, when all go to one cell. */
static void total(char *cells, const int32_t *out, const int32_t *in, int count) {
    Vector low = {0}, high = {0};
    for (int i = 0; i < count; i++) low += AT(in[i]).low, high += AT(in[i]).high;
    PUT(0, AT(*out).low + low, AT(*out).high + high);
}

static void map(char *cells, const int32_t *out, const int32_t *in, int count, Vector (*function)(Vector)) {
    for (int i = 0; i < count; i++) PUT(i, function(AT(in[i]).low), function(AT(in[i]).high));
}

static Vector (*const FUNCTIONS[])(Vector) = {
    [EXP] = vector_exp,   [EXPM1] = vector_expm1, [LOG] = vector_log,       [LOG1P] = vector_log1p,
    [ERF] = vector_erf,   [ERFC] = vector_erfc,   [LGAMMA] = vector_lgamma, [DIGAMMA] = vector_digamma,
    [TANH] = vector_tanh, [SIN] = vector_sin,     [COS] = vector_cos,       [ATAN] = vector_atan,
    [FLOOR] = vector_floor, [LOG_NDTR] = vector_log_ndtr,
};

/* A formula in the operands x, y and z. The compiler drops the reading of those that it does not use. */
#define HALF(half, formula) \
    ({ __attribute__((unused)) Vector x = AT(a[i]).half, y = AT(b[i]).half, z = AT(c[i]).half; formula; })
#define ELEMENTWISE(operation, formula)                                                  \
    case operation:                                                                      \
        for (int i = 0; i < count; i++) PUT(i, HALF(low, formula), HALF(high, formula)); \
        break;
#define TABLE(k) (program->tables + now->table[k] + start * now->advance[k])

static void execute(const Program *program, const Instruction *now, char *cells, int64_t row, int start, int count) {
    const int32_t *out = TABLE(0), *a = TABLE(1), *b = TABLE(2), *c = TABLE(3);
    switch (now->operation) {
        ELEMENTWISE(ADD, x + y)
        ELEMENTWISE(SUB, x - y)
        ELEMENTWISE(MUL, x * y)
        ELEMENTWISE(DIV, x / y)
        ELEMENTWISE(EQ, TRUTH(x == y))
        ELEMENTWISE(LT, TRUTH(x < y))
        ELEMENTWISE(LE, TRUTH(x <= y))
        ELEMENTWISE(WHERE, CHOOSE(x != 0, y, z))
        ELEMENTWISE(MAXIMUM, CHOOSE((x > y) | (x != x), x, y))
        ELEMENTWISE(MINIMUM, CHOOSE((x < y) | (x != x), x, y))
        ELEMENTWISE(ABS, MAGNITUDE(x))
        ELEMENTWISE(SQRT, vector_sqrt(x))
        ELEMENTWISE(POW, vector_pow(x, y))
        ELEMENTWISE(TO_FLOAT32, __builtin_convertvector(__builtin_convertvector(x, Singles), Vector))
        ELEMENTWISE(CLEAR, ALL(0.0))
    default:
        map(cells, out, a, count, FUNCTIONS[now->operation]);
        break;
    case ACCUMULATE:
        (now->advance[0] ? accumulate : total)(cells, out, a, count);
        break;
    case DOT:
        dot(cells, out, count, a, b, now->width);
        break;
    case LINEAR:
        linear(cells, out, count, a, now->width, program->weights + now->detail);
        break;
    case LOAD: /* Spare lanes repeat the last row. */
        for (int lane = 0; lane < PASS; lane++) {
            int64_t own = row + lane < program->rows ? row + lane : program->rows - 1;
            const double *port = program->ports[now->detail] + own * count;
            for (int i = 0; i < count; i++) ((double *)&AT(out[i]))[lane] = port[i];
        }
        break;
    case STORE:
        for (int lane = 0; lane < PASS && row + lane < program->rows; lane++) {
            double *port = program->ports[now->detail] + (row + lane) * count;
            for (int i = 0; i < count; i++) port[i] = ((double *)&AT(a[i]))[lane];
        }
        break;
    }
}

static void run_pass(const Program *program, char *cells, int64_t row) {
    for (const Instruction *head = program->code; head < program->code + program->length; head += head->span) {
        int strip = head->span > 1 ? STRIP : head->count;
        for (int start = 0; start < head->count; start += strip) {
            int count = head->count - start < strip ? head->count - start : strip;
            for (int k = 0; k < head->span; k++) execute(program, head + k, cells, row, start, count);
        }
    }
}

void RUN(const Program *program, char *cells, int64_t row) {
    for (int lane = 0; lane < LANES && row + lane < program->rows; lane += PASS)
        run_pass(program, cells + lane * sizeof(double), row + lane);
}

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
