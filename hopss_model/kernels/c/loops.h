/* Every loop that gains from vector instructions. The including file defines LANES, and FUSED(a, b,
   c) as a·b + c with one rounding or two. The compiler fuses and reorders nothing by itself. */

#include "vector.h"

#include "formulas.h"
#include "products.h"

#include "columns.h"
#include "descent.h"
#include "gram.h"
#include "precise.h"
#include "sweep.h"

#define LOOPS sweep, pointwise, narrow_gram, dense_gram, sparse_gram, columns, descend, precise
