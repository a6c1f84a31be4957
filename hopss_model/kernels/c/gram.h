/* AᵀDA. Each part leaves S with S + Sᵀ as its share, or for dense rows one triangle of it. */

#define SCALED_ROW(entries, name, Real)                                                            \
    INLINE void entries(const Matrix *M, Size i, double factor, Real *restrict out) {              \
        if (M->layout == SPARSE) {                                                                 \
            memset(out, 0, sizeof(Real) * (size_t)M->width);                                       \
            for (Size k = row_start(M, i); k < row_start(M, i + 1); k++)                           \
                out[index_at(M->indices, M->wide, k)] += (Real)(factor * M->values[k]);            \
        } else if (M->layout == BY_ROW)                                                            \
            for (Size j = 0; j < M->width; j++)                                                    \
                out[j] = (Real)(factor * M->values[i * M->row_step + j]);                          \
        else                                                                                       \
            for (Size j = 0; j < M->width; j++)                                                    \
                out[j] = (Real)(factor * M->values[i * M->row_step + M->offsets[j]]);              \
    }                                                                                              \
    INLINE void name(const Band *A, Size i, double root, Real *row) {                              \
        for (const Panel *panel = A->panels; panel < A->panels + A->count; panel++)                \
            entries(panel->matrix, i, root * number(panel->scale, i), row + panel->offset);        \
    }
SCALED_ROW(single_entries, single_row, float)
SCALED_ROW(double_entries, double_row, double)

/* The rows of a sample lie far apart, and the processor cannot guess them. */
INLINE void fetch_row(const Band *A, Size i) {
    for (const Panel *panel = A->panels; panel < A->panels + A->count; panel++) {
        const Matrix *M = panel->matrix;
        for (Size j = 0; M->layout == BY_ROW && j < least(M->width, 64); j += 8)
            __builtin_prefetch(M->values + i * M->row_step + j);
    }
}

static void dense_gram(void *given, int part, int parts) {
    const Gram *job = given;
    const Size size = job->single ? 4 : 8, width = job->A.width,
               stop = job->count * (part + 1) / parts;
    char *sum = job->work + part * job->room, *rows = sum + size * width * width;
    float single_one = 1;
    double double_one = 1;
    void *one = job->single ? (void *)&single_one : (void *)&double_one;
    int n = (int)width, filled = 0;
    memset(sum, 0, (size_t)(size * width * width));
    for (Size k = job->count * part / parts; k < stop; k++) {
        if (job->index && k + 4 < stop)
            fetch_row(&job->A, job->index[k + 4]);
        if (job->weights[k] != 0) {
            const Size i = job->index ? job->index[k] : k;
            if (job->single)
                single_row(&job->A, i, sqrt(job->weights[k]), (float *)rows + filled++ * width);
            else
                double_row(&job->A, i, sqrt(job->weights[k]), (double *)rows + filled++ * width);
        }
        if (filled == job->chunk || (filled && k + 1 == stop))
            job->syrk("L", "N", &n, &filled, one, rows, &n, one, sum, &n), filled = 0;
    }
}

/* Adds to four rows of a Gram matrix, in `count` vectors from the column `left`. */
INLINE void add_tile(const double *Z, Size rows, Size pitch, Size top, Size left, int count,
                     double *S) {
    Vec sums[4][3] = {{{0}}};
    for (const double *row = Z; row < Z + rows * pitch; row += pitch)
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < count; j++)
                sums[i][j] = FUSED(splat(row[top + i]), load(row + left + j * LANES), sums[i][j]);
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < count; j++) {
            double *to = S + (top + i) * pitch + left + j * LANES;
            store(to, load(to) + sums[i][j]);
        }
}

static void narrow_gram(void *given, int part, int parts) {
    enum { ROWS = 48 };
    const Gram *job = given;
    const Size n = job->A.width, pitch = (n + 3) / 4 * 4, stop = job->count * (part + 1) / parts;
    double Z[ROWS * NARROW] __attribute__((aligned(64))), S[NARROW * NARROW], roots[ROWS];
    memset(Z, 0, sizeof(double) * (size_t)(ROWS * pitch));
    memset(S, 0, sizeof(double) * (size_t)(pitch * pitch));
    for (Size k = job->count * part / parts, rows, index[ROWS]; k < stop;) {
        for (rows = 0; rows < ROWS && k < stop; rows += job->weights[k++] != 0) {
            index[rows] = job->index ? job->index[k] : k, roots[rows] = job->weights[k];
            if (job->index)
                fetch_row(&job->A, index[rows]);
        }
        for (Size r = 0; r < rows; r++)
            roots[r] = sqrt(roots[r]);
        for (const Panel *panel = job->A.panels; panel < job->A.panels + job->A.count; panel++) {
            const Matrix *M = panel->matrix;
            double factors[ROWS], *out = Z + panel->offset;
            for (Size r = 0; r < rows; r++)
                factors[r] = roots[r] * number(panel->scale, index[r]);
            for (Size j = 0; M->layout == BY_COLUMN && j < M->width; j++)
                for (Size r = 0; r < rows; r++)
                    out[r * pitch + j] = factors[r] * M->values[M->offsets[j] + index[r]];
            for (Size r = 0; M->layout != BY_COLUMN && r < rows; r++)
                double_entries(M, index[r], factors[r], out + r * pitch);
        }
        for (Size top = 0; top < n; top += 4)
            for (Size left = top; left < pitch; left += 3 * LANES)
                if (pitch - left >= 3 * LANES)
                    add_tile(Z, rows, pitch, top, left, 3, S);
                else if (pitch - left == 2 * LANES)
                    add_tile(Z, rows, pitch, top, left, 2, S);
                else
                    add_tile(Z, rows, pitch, top, left, 1, S);
    }
    for (Size i = 0; i < n; i++)
        memcpy((double *)(job->work + part * job->room) + i * n, S + i * pitch,
               sizeof(double) * (size_t)n);
}

/* One-hot rows: each pair of entries adds the weight itself. */
INLINE void add_unit_pairs(const Size *columns, Size count, double w, double *S, Size width) {
    Size p = 0;
    for (; p + 2 <= count; p += 2) {
        double *first = S + columns[p] * width, *second = S + columns[p + 1] * width;
        first[columns[p]] += w / 2, first[columns[p + 1]] += w, second[columns[p + 1]] += w / 2;
        for (Size q = p + 2; q < count; q++) {
            const Size j = columns[q];
            first[j] += w, second[j] += w;
        }
    }
    if (p < count)
        S[columns[p] * (width + 1)] += w / 2;
}

INLINE void add_pairs(const Size *columns, const double *values, Size count, double *S,
                      Size width) {
    Size p = 0;
    for (; p + 2 <= count; p += 2) {
        double *first = S + columns[p] * width, *second = S + columns[p + 1] * width;
        const double a = values[p], b = values[p + 1];
        first[columns[p]] += a * a / 2, first[columns[p + 1]] += a * b;
        second[columns[p + 1]] += b * b / 2;
        for (Size q = p + 2; q < count; q++) {
            const Size j = columns[q];
            const double c = values[q];
            first[j] += a * c, second[j] += b * c;
        }
    }
    if (p < count)
        S[columns[p] * (width + 1)] += values[p] * values[p] / 2;
}

static void sparse_gram(void *given, int part, int parts) {
    const Gram *job = given;
    const Band A = job->A;
    double *S = (double *)(job->work + part * job->room), *values = S + A.width * A.width;
    Size *columns = (Size *)(values + job->chunk);
    const Size first = job->index ? job->count * part / parts : first_row(&A, part, parts);
    const Size stop = job->index ? job->count * (part + 1) / parts : first_row(&A, part + 1, parts);
    memset(S, 0, sizeof(double) * (size_t)(A.width * A.width));
    for (Size at = first; at < stop; at++) {
        const Size i = job->index ? job->index[at] : at;
        const double w = job->weights[at];
        if (w == 0)
            continue;
        Size count = 0;
        if (A.count == 1 && A.panels->matrix->unit) {
            const Matrix *M = A.panels->matrix;
            const double scale = number(A.panels->scale, i);
            for (Size k = row_start(M, i), end = row_start(M, i + 1); k < end; k++)
                columns[count++] = index_at(M->indices, M->wide, k);
            add_unit_pairs(columns, count, w * scale * scale, S, A.width);
            continue;
        }
        const double root = sqrt(w);
        for (const Panel *panel = A.panels; panel < A.panels + A.count; panel++) {
            const Matrix *M = panel->matrix;
            const double factor = root * number(panel->scale, i);
            if (M->layout == SPARSE)
                for (Size k = row_start(M, i), end = row_start(M, i + 1); k < end; k++) {
                    columns[count] = panel->offset + index_at(M->indices, M->wide, k);
                    values[count++] = M->unit ? factor : factor * M->values[k];
                }
            else
                for (Size j = 0; j < M->width; j++) {
                    columns[count] = panel->offset + j;
                    values[count] = factor * M->values[i * M->row_step + M->offsets[j]];
                    count += values[count] != 0;
                }
        }
        add_pairs(columns, values, count, S, A.width);
    }
}
