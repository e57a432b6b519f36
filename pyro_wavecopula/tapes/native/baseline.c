/* The interpreter for any processor. */
#define RUN run_baseline
#include "interpreter.h"
