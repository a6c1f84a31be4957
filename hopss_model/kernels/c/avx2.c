/* The loops for processors with AVX2 and FMA. They are called only where those are found. */

#include "kernels.h"

#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define FUSED(a, b, c) ((Vec)_mm256_fmadd_pd((__m256d)(a), (__m256d)(b), (__m256d)(c)))
#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Loops avx2_loops = {"avx2", LOOPS};
#endif
