/* Sums without error, step for step as in exact.py, which explains them. */

#include "kernels.h"

enum { MOST_SLICES = 50 };

/* The least power of two above a, which is finite and not negative; 1 for zero. */
static double power_above(double a) {
    int exponent = 0;
    if (isfinite(a))
        frexp(a, &exponent);
    return ldexp(1, exponent);
}

/* `out` is five arrays of `size` zeros: the totals, what is left of the terms, its magnitude, the
   counts, and room for the grids. The terms are used up. */
void exact_sums(const int64_t *index, double *terms, Size count, Size size, double *out) {
    double *total = out, *rest = out + size, *left = rest + size, *counts = left + size;
    double *grid = counts + size;
    for (Size k = 0; k < count; k++)
        counts[index[k]]++, left[index[k]] += fabs(terms[k]);
    for (int slice = 0, unsettled = 1; slice < MOST_SLICES && unsettled; slice++) {
        for (Size i = 0; i < size; i++) {
            const double own = 2 * power_above(fabs(total[i]) + left[i]);
            grid[i] = slice && grid[i] < own ? grid[i] : own, left[i] = 0;
        }
        for (Size k = 0; k < count; k++) {
            const Size i = index[k];
            const double part = (grid[i] + terms[k]) - grid[i];
            total[i] += part, terms[k] -= part, left[i] += fabs(terms[k]);
        }
        unsettled = 0;
        for (Size i = 0; i < size; i++)
            unsettled |= counts[i] * left[i] > fabs(total[i]);
    }
    for (Size k = 0; k < count; k++)
        rest[index[k]] += terms[k];
}
