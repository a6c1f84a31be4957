/* Vectors of LANES doubles. */

typedef double Vec __attribute__((vector_size(8 * LANES)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));

INLINE Vec splat(double a) { return a - (Vec){0}; }

INLINE Vec load(const double *from) {
    Vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(double *to, Vec v) { memcpy(to, &v, sizeof v); }

/* With `left` entries to go. Lanes beyond them are zero. */
INLINE Vec load_some(const double *from, Size left) {
    if (__builtin_expect(left >= LANES, 1))
        return load(from);
    double some[LANES] = {0};
    for (int k = 0; k < LANES - 1; k++)
        if (k < left)
            some[k] = from[k];
    return load(some);
}

INLINE void store_some(double *to, Vec v, Size left) {
    if (__builtin_expect(left >= LANES, 1))
        store(to, v);
    else
        for (int k = 0; k < LANES - 1; k++)
            if (k < left)
                to[k] = v[k];
}

INLINE Vec numbers(Numbers a, Size i, Size left) {
    static const double ones[] = {1, 1, 1, 1};
    return a.each ? load_some(a.each + i, left) : a.all * load_some(ones, left);
}

INLINE Vec where(Mask yes, Vec a, Vec b) { return (Vec)((yes & (Mask)a) | (~yes & (Mask)b)); }
INLINE Vec magnitude(Vec a) { return (Vec)((Mask)a & INT64_MAX); }

/* A NaN stays one. */
INLINE Vec at_least(Vec a, double b) { return where((Mask)(a < b), splat(b), a); }
INLINE Vec at_most(Vec a, double b) { return where((Mask)(a > b), splat(b), a); }

INLINE double across(Vec a) {
#if LANES == 4
    return (a[0] + a[2]) + (a[1] + a[3]);
#else
    return a[0] + a[1];
#endif
}
