/* The code that schedule.py writes. setup.py defines LANES, STRIP and the list OPERATIONS, from library.py. */
#include <math.h>
#include <stdint.h>

enum { OPERATIONS, OPERATION_COUNT };

typedef struct {
    int32_t operation;
    int32_t count;      /* The number of cells in its first table. */
    int32_t span;       /* How many instructions, from this one, take turns on strips of their cells. */
    int32_t detail;     /* The port of LOAD and STORE; where the weights of LINEAR start; the columns of DOT. */
    int32_t width;      /* How many terms each sum of LINEAR or DOT has. */
    int32_t height;     /* The rows of each matrix that DOT makes. */
    int32_t table[4];   /* Where the addresses start: the results', then each operand's. */
    int32_t advance[4]; /* 0 if every strip has the same addresses, and otherwise 1. */
} Instruction;

typedef struct {
    const Instruction *code;
    int64_t length;
    const int32_t *tables;
    const double *weights;
    double *const *ports; /* The inputs and outputs: matrices with one row for each row of the batch. */
    int64_t rows;
} Program;

/* Runs a program on the block of LANES rows that starts at `row`. There is one for each instruction set. */
typedef void Interpreter(const Program *program, char *cells, int64_t row);
Interpreter run_baseline, run_avx2, run_avx512;

/* The work of quantiles.h. Each matrix has a row for each density. */
typedef struct {
    const double *x, *signal;
    const double *geometry; /* For each cell, from a tail inwards: the base's mass beyond it, and within it. */
    double *scratch;        /* 8 * (knots + 2) numbers. */
    double *out;            /* The first `results` of w, its log density, the score and the stretch. */
    const double *by_w;     /* If not NULL, the backward pass is run instead: `out` gets the gradient in x, */
    double *by_signal;      /* and this gets the one in the signal. */
    int64_t densities, points, knots, results;
    double far, floor;
} Marginals;

typedef void Quantiles(const Marginals *job);
Quantiles quantiles_baseline, quantiles_avx2, quantiles_avx512;

/* For AVX2 and then AVX-512, and by operation: glibc's vector function, or NULL if this system has none. */
extern void *glibc_functions[2][OPERATION_COUNT];
