/* The interpreter for x86-64 processors with AVX2 and fused multiply-add. */
#ifdef __x86_64__
#define RUN run_avx2
#define QUANTILES quantiles_avx2
#define TARGET "avx2,fma"
#define WIDTH 4
#include "interpreter.h"
#endif
