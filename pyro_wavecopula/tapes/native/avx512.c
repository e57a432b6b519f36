/* The interpreter for AVX-512, in which a cell is one vector. */
#ifdef __x86_64__
#define RUN run_avx512
#define QUANTILES quantiles_avx512
#define TARGET "avx2,fma,avx512f,avx512dq,avx512vl"
#define WIDTH 8
#include "interpreter.h"
#endif
