/* The loops for any processor. */

#include "kernels.h"

#define LANES 2
#define FUSED(a, b, c) ((a) * (b) + (c))
#include "loops.h"

const Loops plain_loops = {"plain", LOOPS};
