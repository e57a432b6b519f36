/* The interpreter for any processor. */
#define RUN run_baseline
#define QUANTILES quantiles_baseline
#include "interpreter.h"
