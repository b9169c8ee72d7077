/* The FFTs for AVX-512. */
#include "lanes.h"

#define LINES 16
#define TARGET WIDE
#include "fourier.h"

void wide_ffts(const void *job) { all_strips(job); }
