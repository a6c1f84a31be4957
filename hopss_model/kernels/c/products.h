/* M·x and Mᵀu over some rows. A term meets at most as many roundings as its sum has terms. */

/* The square is taken last, so that a huge entry times zero is zero. */
INLINE Vec added(Entries kind, Vec a, Vec v, Vec sum) {
    return kind == PLAIN     ? FUSED(a, v, sum)
           : kind == SQUARES ? FUSED(a * v, a, sum)
                             : FUSED(magnitude(a), v, sum);
}

INLINE double term(Entries kind, double a, double v) {
    return kind == PLAIN ? a * v : kind == SQUARES ? a * v * a : fabs(a) * v;
}

/* The products of v with four lines of a dense matrix. */
INLINE void four_dots(Entries kind, const double *const a[4], const double *v, Size size,
                      double out[4]) {
    Vec sums[4] = {{0}}, more[4] = {{0}};
    Size j = 0;
    for (; j + 2 * LANES <= size; j += 2 * LANES)
        for (int k = 0; k < 4; k++) {
            sums[k] = added(kind, load(a[k] + j), load(v + j), sums[k]);
            more[k] = added(kind, load(a[k] + j + LANES), load(v + j + LANES), more[k]);
        }
    if (j + LANES <= size) {
        for (int k = 0; k < 4; k++)
            sums[k] = added(kind, load(a[k] + j), load(v + j), sums[k]);
        j += LANES;
    }
    for (int k = 0; k < 4; k++)
        out[k] = across(sums[k] + more[k]);
    for (; j < size; j++)
        for (int k = 0; k < 4; k++)
            out[k] += term(kind, a[k][j], v[j]);
}

/* Adds their combination to `out`. Meanwhile the entries `ahead` of them come into the cache. */
INLINE void add_four(Entries kind, const double *const a[4], const double v[4], Size size,
                     double *out, Size ahead) {
    const Vec each[4] = {splat(v[0]), splat(v[1]), splat(v[2]), splat(v[3])};
    Size j = 0;
    for (; j + LANES <= size; j += LANES) {
        Vec sum = load(out + j);
        for (int k = 0; k < 4; k++) {
            if (ahead)
                __builtin_prefetch((const void *)((uintptr_t)(a[k] + j) + 8 * (uintptr_t)ahead), 0,
                                   2);
            sum = added(kind, load(a[k] + j), each[k], sum);
        }
        store(out + j, sum);
    }
    for (; j < size; j++)
        out[j] += (term(kind, a[0][j], v[0]) + term(kind, a[1][j], v[1])) +
                  (term(kind, a[2][j], v[2]) + term(kind, a[3][j], v[3]));
}

INLINE void add_one(Entries kind, const double *a, double v, Size size, double *out) {
    for (Size j = 0; j < size; j += LANES) {
        Vec sum = added(kind, load_some(a + j, size - j), splat(v), load_some(out + j, size - j));
        store_some(out + j, sum, size - j);
    }
}

INLINE double one_dot(Entries kind, const double *a, const double *v, Size size) {
    Vec sums[4] = {{0}};
    Size j = 0;
    for (; j + 4 * LANES <= size; j += 4 * LANES)
        for (int k = 0; k < 4; k++)
            sums[k] = added(kind, load(a + j + k * LANES), load(v + j + k * LANES), sums[k]);
    for (; j < size; j += LANES)
        sums[0] = added(kind, load_some(a + j, size - j), load_some(v + j, size - j), sums[0]);
    return across((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Lines k < count of a dense matrix start at base + (offsets ? offsets[k] : k·step). */
typedef struct {
    const double *base;
    const Size *offsets;
    Size step, count, size;
} Lines;

INLINE const double *line(Lines L, Size k) {
    return L.base + (L.offsets ? L.offsets[k] : k * L.step);
}

INLINE Lines lines_of(const Matrix *M, Size start, Size rows) {
    const double *base = M->values + start * M->row_step;
    return M->layout == BY_ROW ? (Lines){base, NULL, M->row_step, rows, M->width}
                               : (Lines){base, M->offsets, 0, M->width, rows};
}

INLINE void add_dots(Entries kind, Lines L, const double *v, double *out) {
    Size k = 0;
    for (double dots[4]; k + 4 <= L.count; k += 4) {
        const double *const a[4] = {line(L, k), line(L, k + 1), line(L, k + 2), line(L, k + 3)};
        four_dots(kind, a, v, L.size, dots);
        for (int i = 0; i < 4; i++)
            out[k + i] += dots[i];
    }
    for (; k < L.count; k++)
        out[k] += one_dot(kind, line(L, k), v, L.size);
}

INLINE void add_lines(Entries kind, Lines L, const double *v, double *out, Size ahead) {
    Size k = 0;
    for (; k + 4 <= L.count; k += 4) {
        const double *const a[4] = {line(L, k), line(L, k + 1), line(L, k + 2), line(L, k + 3)};
        if (v[k] != 0 || v[k + 1] != 0 || v[k + 2] != 0 || v[k + 3] != 0)
            add_four(kind, a, v + k, L.size, out, ahead);
    }
    for (; k < L.count; k++)
        add_one(kind, line(L, k), v[k], L.size, out);
}

INLINE double sparse_term(Entries kind, int unit, const Matrix *M, Size k, double v) {
    return unit ? v : term(kind, M->values[k], v);
}

/* A long row is added up in runs. */
INLINE double sparse_dot(Entries kind, int wide, int unit, const Matrix *M, Size i,
                         const double *x) {
    double total = 0;
    for (Size k = index_at(M->starts, wide, i), end = index_at(M->starts, wide, i + 1); k < end;) {
        double sums[4] = {0};
        Size stop = least(k + RUN, end);
        for (; k + 4 <= stop; k += 4)
            for (int l = 0; l < 4; l++)
                sums[l] += sparse_term(kind, unit, M, k + l, x[index_at(M->indices, wide, k + l)]);
        for (; k < stop; k++)
            sums[0] += sparse_term(kind, unit, M, k, x[index_at(M->indices, wide, k)]);
        total += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    return total;
}

INLINE void sparse_add(Entries kind, int wide, int unit, const Matrix *M, Size i, double u,
                       double *out) {
    Size k = index_at(M->starts, wide, i), end = index_at(M->starts, wide, i + 1);
    for (; k + 4 <= end; k += 4)
        for (int l = 0; l < 4; l++)
            out[index_at(M->indices, wide, k + l)] += sparse_term(kind, unit, M, k + l, u);
    for (; k < end; k++)
        out[index_at(M->indices, wide, k)] += sparse_term(kind, unit, M, k, u);
}

/* Runs the statements with `wide` and `unit` as constants. */
#define FOR_STORAGE_OF(M, ...)                                                                     \
    switch (2 * (M)->wide + (M)->unit) {                                                           \
    case 0: {                                                                                      \
        enum { wide = 0, unit = 0 };                                                               \
        __VA_ARGS__;                                                                               \
    } break;                                                                                       \
    case 1: {                                                                                      \
        enum { wide = 0, unit = 1 };                                                               \
        __VA_ARGS__;                                                                               \
    } break;                                                                                       \
    case 2: {                                                                                      \
        enum { wide = 1, unit = 0 };                                                               \
        __VA_ARGS__;                                                                               \
    } break;                                                                                       \
    default: {                                                                                     \
        enum { wide = 1, unit = 1 };                                                               \
        __VA_ARGS__;                                                                               \
    }                                                                                              \
    }

/* t[i] += ⟨row start + i, x⟩. */
INLINE void forward(Entries kind, const Matrix *given, Size start, Size rows, const double *x,
                    double *t) {
    const Matrix own = *given, *M = &own;
    if (M->layout == BY_ROW)
        add_dots(kind, lines_of(M, start, rows), x, t);
    else if (M->layout == BY_COLUMN)
        add_lines(kind, lines_of(M, start, rows), x, t, 0);
    else if (M->layout == SPARSE) {
        FOR_STORAGE_OF(M, for (Size i = 0; i < rows; i++) t[i] +=
                          sparse_dot(kind, wide, unit, M, start + i, x))
    } else
        for (Size i = 0; i < rows; i++) {
            const double *row = M->values + (start + i) * M->row_step;
            double sums[4] = {0};
            Size j = 0;
            for (; j + 4 <= M->width; j += 4)
                for (int l = 0; l < 4; l++)
                    sums[l] += term(kind, row[M->offsets[j + l]], x[j + l]);
            for (; j < M->width; j++)
                sums[0] += term(kind, row[M->offsets[j]], x[j]);
            t[i] += (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
}

/* sums += Σ u[i]·(row start + i). If these rows are in the cache, the next ones are fetched. */
INLINE void backward(Entries kind, const Matrix *given, Size start, Size rows, const double *u,
                     double *sums, int cached) {
    const Matrix own = *given, *M = &own;
    if (M->layout == BY_ROW && cached)
        add_lines(kind, lines_of(M, start, rows), u, sums, rows * M->row_step);
    else if (M->layout == BY_ROW)
        add_lines(kind, lines_of(M, start, rows), u, sums, 0);
    else if (M->layout == BY_COLUMN)
        add_dots(kind, lines_of(M, start, rows), u, sums);
    else if (M->layout == SPARSE) {
        FOR_STORAGE_OF(M, for (Size i = 0; i < rows; i++) if (u[i] != 0)
                              sparse_add(kind, wide, unit, M, start + i, u[i], sums))
    } else
        for (Size i = 0; i < rows; i++) {
            const double *row = M->values + (start + i) * M->row_step;
            for (Size j = 0; j < M->width; j++)
                sums[j] += term(kind, row[M->offsets[j]], u[i]);
        }
}
