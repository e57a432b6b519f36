/* An interpreter of the code that schedule.py writes.
 *
 * A cell holds one number of the program for each of LANES rows, so every operation is a vector operation, whatever
 * the shapes and the indexing in the model. An instruction applies one operation to many cells, whose addresses it
 * reads from tables. library.py defines STRIP and the list OPERATIONS.
 */
#include "vectors.h"

#define LANES (2 * WIDTH)
enum { OPERATIONS };

typedef struct {
    Vector low, high;
} Cell;

typedef struct {
    int32_t operation;
    int32_t count;      /* Of the cells in its first table. */
    int32_t span;       /* How many instructions, from this one, take turns on strips of their cells. */
    int32_t detail;     /* The port of LOAD and STORE; where the weights of LINEAR start. */
    int32_t width;      /* How many terms each sum of LINEAR or DOT has. */
    int32_t table[4];   /* Where the addresses start: the results', then each operand's. */
    int32_t advance[4]; /* 0 if every strip has the same addresses, and otherwise 1. */
} Instruction;

typedef struct {
    const Instruction *code;
    int64_t length;
    const int32_t *tables;
    const double *weights;
    double *const *ports; /* Matrices with one row for each row of the batch. */
    int64_t rows;
} Program;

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

static Vector vector_floor(Vector x) { return each(floor, x); }

static Vector (*const FUNCTIONS[])(Vector) = {
    [EXP] = vector_exp,   [EXPM1] = vector_expm1, [LOG] = vector_log,       [LOG1P] = vector_log1p,
    [ERF] = vector_erf,   [ERFC] = vector_erfc,   [LGAMMA] = vector_lgamma, [DIGAMMA] = vector_digamma,
    [TANH] = vector_tanh, [SIN] = vector_sin,     [COS] = vector_cos,       [ATAN] = vector_atan,
    [FLOOR] = vector_floor, [LOG_NDTR] = vector_log_ndtr,
};

/* A formula in the operands x, y and z. The compiler drops the reading of those that it does not use. */
#define HALF(half, formula) ({ Vector x = AT(a[i]).half, y = AT(b[i]).half, z = AT(c[i]).half; formula; })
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
        for (int lane = 0; lane < LANES; lane++) {
            int64_t own = row + lane < program->rows ? row + lane : program->rows - 1;
            const double *port = program->ports[now->detail] + own * count;
            for (int i = 0; i < count; i++) ((double *)&AT(out[i]))[lane] = port[i];
        }
        break;
    case STORE:
        for (int lane = 0; lane < LANES && row + lane < program->rows; lane++) {
            double *port = program->ports[now->detail] + (row + lane) * count;
            for (int i = 0; i < count; i++) port[i] = ((double *)&AT(a[i]))[lane];
        }
        break;
    }
}

static void run_block(const Program *program, char *cells, int64_t row) {
    for (const Instruction *head = program->code; head < program->code + program->length; head += head->span) {
        int strip = head->span > 1 ? STRIP : head->count;
        for (int start = 0; start < head->count; start += strip) {
            int count = head->count - start < strip ? head->count - start : strip;
            for (int k = 0; k < head->span; k++) execute(program, head + k, cells, row, start, count);
        }
    }
}

/* Runs the code on every row. The blocks of LANES rows take turns on `arenas` sets of cells, each of `size` bytes. */
void run(const Instruction *code, int64_t length, const int32_t *tables, const double *weights, double *const *ports,
         int64_t rows, char *memory, int64_t size, int64_t arenas, int64_t threads) {
    const Program program = {code, length, tables, weights, ports, rows};
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64_t arena = 0; arena < arenas; arena++)
        for (int64_t row = arena * LANES; row < rows; row += arenas * LANES)
            run_block(&program, memory + arena * size, row);
}
