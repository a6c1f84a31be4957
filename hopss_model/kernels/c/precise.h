/* M·v and Mᵀv in twice the digits. Whatever even those lose is added up, so the radius is zero
   where the result is exact. Underflow is left aside. */

INLINE double lost_in_sum(double a, double b, double sum) {
    const double part = sum - a;
    return (a - (sum - part)) + (b - part);
}

INLINE double lost_in_product(double a, double b, double product) {
#if LANES == 4 || defined(__aarch64__)
    return __builtin_fma(a, b, -product);
#else
    const double big_a = 0x1.0000002p27 * a, a1 = big_a - (big_a - a), a2 = a - a1;
    const double big_b = 0x1.0000002p27 * b, b1 = big_b - (big_b - b), b2 = b - b1;
    return ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2;
#endif
}

/* `sum` is a high part, a low part and a radius. */
INLINE void add_precisely(double *sum, double a, double b) {
    const double product = a * b, rest = lost_in_product(a, b, product);
    const double high = sum[0] + product, carry = lost_in_sum(sum[0], product, high);
    const double both = carry + rest, low = sum[1] + both;
    sum[2] += fabs(lost_in_sum(carry, rest, both)) + fabs(lost_in_sum(sum[1], both, low));
    sum[0] = high, sum[1] = low;
}

/* Junk beside a zero of v does not count. */
static void precise(const Matrix *given, int transposed, const double *v, double *sums) {
    const Matrix M = *given;
    for (Size i = 0; i < M.height; i++) {
        if (transposed && v[i] == 0)
            continue;
        const int sparse = M.layout == SPARSE;
        double own[3] = {0};
        for (Size k = sparse ? row_start(&M, i) : 0, end = sparse ? row_start(&M, i + 1) : M.width;
             k < end; k++) {
            const Size j = sparse ? index_at(M.indices, M.wide, k) : k;
            const double a = M.values[sparse ? k : i * M.row_step + M.offsets[k]];
            if (transposed)
                add_precisely(sums + 3 * j, a, v[i]);
            else if (v[j] != 0)
                add_precisely(own, a, v[j]);
        }
        if (!transposed)
            memcpy(sums + 3 * i, own, sizeof own);
    }
}
