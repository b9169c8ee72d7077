/* The FFTs for AVX-512, whose 32 registers hold a whole butterfly. Wider vectors gain nothing. */
#include "lanes.h"

#define TARGET WIDE
#include "fourier.h"

void wide_ffts(const void *job) { all_strips(job); }
