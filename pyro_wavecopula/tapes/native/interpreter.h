/* An interpreter of the code that schedule.py writes.
 *
 * A cell holds one number of the program for each of LANES rows, so every operation is a vector operation, whatever
 * the shapes and the indexing in the model. An instruction applies one operation to many cells, whose addresses it
 * reads from tables.
 *
 * This file is compiled once for each instruction set. The file that includes it defines RUN and QUANTILES, the names
 * of the entry points. On x86-64 it may define TARGET, the features that the compiler is to use, which include AVX2,
 * and WIDTH, the number of doubles in a vector.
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

/* One pass over the code computes this many of a cell's lanes, as one or two vectors. */
#define PARTS (WIDTH < LANES ? 2 : 1)
#define PASS (PARTS * WIDTH)
#define EACH(k, count) _Pragma("GCC unroll 8") for (int k = 0; k < count; k++)
#define AT(address) ((Vector *)(cells + (address))) /* An address counts bytes. */

/* out = W in, for a constant matrix W whose rows are stored interleaved, four at a time. It takes eight separate sums
 * to keep a processor busy, so if a cell is one vector, odd and even columns are summed apart. */
static void linear(char *cells, const int32_t *out, int count, const int32_t *in, int width, const double *w) {
    for (int row = 0; row < count; row += 4) {
        Vector even[4][PARTS] = {0}, odd[4][PARTS] = {0};
        for (int column = 0; column < width; column++, w += 4) {
            EACH(r, 4) EACH(p, PARTS) even[r][p] += w[r] * AT(in[column])[p];
            if (PARTS == 1 && column + 1 < width) {
                column++, w += 4;
                EACH(r, 4) odd[r][0] += w[r] * AT(in[column])[0];
            }
        }
        EACH(r, 4) if (row + r < count) EACH(p, PARTS) AT(out[row + r])[p] = even[r][p] + odd[r][p];
    }
}

/* out = A Bᵀ, for A of m rows and B of n, in tiles whose sums stay in registers. The last row stands for any beyond. */
INLINE void product(char *cells, const int32_t *out, const int32_t *a, int m, int n, int width, int rows, int columns) {
    const int32_t *b = a + m * width;
    for (int j = 0; j < n; j += columns)
        for (int i = 0; i < m; i += rows) EACH(p, PARTS) {
            const int32_t *left[4], *right[4];
            Vector sum[4][4];
            EACH(r, rows) left[r] = a + (i + r < m ? i + r : m - 1) * width;
            EACH(c, columns) right[c] = b + (j + c < n ? j + c : n - 1) * width;
            EACH(r, rows) EACH(c, columns) sum[r][c] = ALL(0.0);
            for (int k = 0; k < width; k++)
                EACH(r, rows) EACH(c, columns) sum[r][c] += AT(left[r][k])[p] * AT(right[c][k])[p];
            EACH(r, rows) EACH(c, columns) if (i + r < m && j + c < n) AT(out[(i + r) * n + j + c])[p] = sum[r][c];
        }
}

/* A batch of such products. The operands list each one's A, and then its B. */
static void dot(char *cells, const int32_t *out, int count, const int32_t *in, int m, int n, int width) {
    for (const int32_t *end = out + count; out < end; out += m * n, in += (m + n) * width)
        if (n > 2)
            product(cells, out, in, m, n, width, 4, WIDTH == 8 ? 4 : 3);
        else if (m > 2)
            product(cells, out, in, m, n, width, 4, 1);
        else
            product(cells, out, in, m, n, width, 1, 1);
}

/* out[i] += in[i], where out may repeat. */
static void accumulate(char *cells, const int32_t *out, const int32_t *in, int count) {
    for (int i = 0; i < count; i++) {
        Vector *target = AT(out[i]), *term = AT(in[i]);
        EACH(p, PARTS) target[p] += term[p];
    }
}

/* The same, when all go to one cell. */
static void total(char *cells, const int32_t *out, const int32_t *in, int count) {
    Vector sum[PARTS] = {0};
    for (int i = 0; i < count; i++) EACH(p, PARTS) sum[p] += AT(in[i])[p];
    EACH(p, PARTS) AT(*out)[p] += sum[p];
}

/* Reads each lane from its own row of a matrix. Spare lanes repeat the last of the `rows` that are left. */
static void load(char *cells, const int32_t *out, int64_t count, const double *port, int64_t rows) {
    for (int i = 0; i < count; i++) {
        double *target = (double *)AT(out[i]);
        EACH(lane, PASS) target[lane] = port[(lane < rows ? lane : rows - 1) * count + i];
    }
}

static void store(char *cells, const int32_t *in, int64_t count, double *port, int64_t rows) {
    for (int i = 0; i < count; i++) {
        const double *source = (double *)AT(in[i]);
        EACH(lane, PASS) if (lane < rows) port[lane * count + i] = source[lane];
    }
}

/* A formula in the operands x, y and z. The compiler drops the reading of those that it does not use. */
#define ELEMENTWISE(operation, formula)                                                    \
    case operation:                                                                        \
        for (int i = 0; i < count; i++) {                                                  \
            Vector *target = AT(out[i]), *xs = AT(a[i]), *ys = AT(b[i]), *zs = AT(c[i]);   \
            EACH(p, PARTS) {                                                               \
                __attribute__((unused)) Vector x = xs[p], y = ys[p], z = zs[p];            \
                target[p] = formula;                                                       \
            }                                                                              \
        }                                                                                  \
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
        ELEMENTWISE(EXP, vector_exp(x))
        ELEMENTWISE(EXPM1, vector_expm1(x))
        ELEMENTWISE(LOG, vector_log(x))
        ELEMENTWISE(LOG1P, vector_log1p(x))
        ELEMENTWISE(ERF, vector_erf(x))
        ELEMENTWISE(ERFC, vector_erfc(x))
        ELEMENTWISE(LGAMMA, vector_lgamma(x))
        ELEMENTWISE(DIGAMMA, vector_digamma(x))
        ELEMENTWISE(TANH, vector_tanh(x))
        ELEMENTWISE(SIN, vector_sin(x))
        ELEMENTWISE(COS, vector_cos(x))
        ELEMENTWISE(ATAN, vector_atan(x))
        ELEMENTWISE(FLOOR, vector_floor(x))
        ELEMENTWISE(LOG_NDTR, vector_log_ndtr(x))
    case ACCUMULATE:
        (now->advance[0] ? accumulate : total)(cells, out, a, count);
        break;
    case DOT:
        dot(cells, out, count, a, now->height, now->detail, now->width);
        break;
    case LINEAR:
        linear(cells, out, count, a, now->width, program->weights + now->detail);
        break;
    case LOAD:
        load(cells, out, count, program->ports[now->detail] + row * count, program->rows - row);
        break;
    case STORE:
        store(cells, a, count, program->ports[now->detail] + row * count, program->rows - row);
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

#include "quantiles.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
