/* The interpreter for AVX-512. Its vectors are as wide as AVX2's, but it has masks and twice as many registers. */
#ifdef __x86_64__
#define RUN run_avx512
#define TARGET "avx2,fma,avx512f,avx512dq,avx512vl"
#include "interpreter.h"
#endif
