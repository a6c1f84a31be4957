/* The matrix Q of a model, column by column. The image of a step d is Qd, or Zᵀd if Q = ZZᵀ. */

/* Of dense panels, by tiles that are read along their rows and written along their columns. */
static void columns(void *given, int part, int parts) {
    enum { TILE = 32 };
    const Columns *job = given;
    const Size m = job->A.height, stop = m * (part + 1) / parts;
    for (Size top = m * part / parts; top < stop; top += TILE)
        for (const Panel *panel = job->A.panels; panel < job->A.panels + job->A.count; panel++) {
            const Matrix *M = panel->matrix;
            const Size rows = least(TILE, stop - top);
            double factors[TILE];
            for (Size r = 0; r < rows; r++)
                factors[r] = job->root[top + r] * number(panel->scale, top + r);
            for (Size j = 0; j < M->width; j++) {
                const double *from = M->values + top * M->row_step + M->offsets[j];
                const double inverse = 1 / job->units[panel->offset + j];
                int16_t *to = job->Z + (panel->offset + j) * m + top;
                for (Size r = 0; r < rows; r++) {
                    const double entry = factors[r] * from[r * M->row_step] * inverse;
                    to[r] = fabs(entry) <= INT16_MAX ? (int16_t)((entry + ROUNDER) - ROUNDER) : 0;
                }
            }
        }
}

INLINE Vec widened(const int16_t *from) {
#if LANES == 4
    return (Vec)_mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const void *)from)));
#else
    return (Vec){from[0], from[1]};
#endif
}

INLINE Size image_size(const Descent *job) { return job->Q ? job->n : job->length; }

/* About the multiplications that reading one column is worth. */
INLINE double column_cost(const Descent *job, Size j) {
    const Matrix *M = job->sparse;
    return 32 + (double)(M ? 8 * (row_start(M, j + 1) - row_start(M, j)) : image_size(job));
}

/* The entry j of Qd. */
INLINE double curved(const Descent *job, const double *image, Size j) {
    if (job->Q)
        return image[j];
    double total = 0;
    if (job->sparse) {
        FOR_STORAGE_OF(job->sparse, total = sparse_dot(PLAIN, wide, unit, job->sparse, j, image))
        return total;
    }
    const int16_t *row = job->dense + j * job->length;
    Vec sums[4] = {{0}};
    Size i = 0;
    for (; i + 4 * LANES <= job->length; i += 4 * LANES)
        for (int k = 0; k < 4; k++)
            sums[k] = FUSED(widened(row + i + k * LANES), load(image + i + k * LANES), sums[k]);
    for (; i < job->length; i++)
        total += row[i] * image[i];
    return job->units[j] * (total + across((sums[0] + sums[1]) + (sums[2] + sums[3])));
}

/* Keeps the image as d moves in one coordinate. */
INLINE void add_column(const Descent *job, double *image, Size j, double step) {
    if (job->Q)
        add_one(PLAIN, job->Q + j * job->n, step, job->n, image);
    else if (job->sparse) {
        FOR_STORAGE_OF(job->sparse, sparse_add(PLAIN, wide, unit, job->sparse, j, step, image))
    } else {
        const Size length = job->length;
        const int16_t *row = job->dense + j * length;
        Size i = 0;
        step *= job->units[j];
        for (; i + LANES <= length; i += LANES)
            store(image + i, FUSED(widened(row + i), splat(step), load(image + i)));
        for (; i < length; i++)
            image[i] += row[i] * step;
    }
}

INLINE void add_four_columns(const Descent *job, double *image, const Size j[4],
                             const double v[4]) {
    if (job->Q) {
        const double *Q = job->Q;
        const Size n = job->n;
        add_four(PLAIN, (const double *[]){Q + j[0] * n, Q + j[1] * n, Q + j[2] * n, Q + j[3] * n},
                 v, n, image, 0);
        return;
    }
    const Size length = job->length;
    const int16_t *rows[4];
    Vec steps[4];
    for (int k = 0; k < 4; k++)
        rows[k] = job->dense + j[k] * length, steps[k] = splat(v[k] * job->units[j[k]]);
    Size i = 0;
    for (; i + LANES <= length; i += LANES) {
        Vec sum = load(image + i);
        for (int k = 0; k < 4; k++)
            sum = FUSED(widened(rows[k] + i), steps[k], sum);
        store(image + i, sum);
    }
    for (; i < length; i++)
        for (int k = 0; k < 4; k++)
            image[i] += rows[k][i] * steps[k][0];
}

/* A vector on the coordinates `free`, with room for an image for each part. */
typedef struct {
    const Descent *job;
    const Size *free;
    Size count;
    const double *v;
    double *images, *product;
} OnFace;

static void image_of_part(void *given, int part, int parts) {
    const OnFace face = *(OnFace *)given;
    const Descent job = *face.job;
    double *image = face.images + part * image_size(&job);
    memset(image, 0, sizeof(double) * (size_t)image_size(&job));
    Size k = face.count * part / parts;
    const Size stop = face.count * (part + 1) / parts;
    for (; !job.sparse && k + 4 <= stop; k += 4)
        add_four_columns(&job, image, face.free + k, face.v + k);
    for (; k < stop; k++)
        add_column(&job, image, face.free[k], face.v[k]);
}

/* Backwards, since the last columns are still in the cache. */
static void product_of_part(void *given, int part, int parts) {
    const OnFace face = *(OnFace *)given;
    const Descent job = *face.job;
    for (Size k = face.count * (part + 1) / parts; k-- > face.count * part / parts;)
        face.product[k] =
            curved(&job, face.images, face.free[k]) + job.shift[face.free[k]] * face.v[k];
}

/* (Q + diag shift)v on the face, with the image of v first among the images. */
static void multiply(OnFace *face, int parts) {
    const Size size = image_size(face->job);
    in_parts(image_of_part, face, parts);
    for (int part = 1; part < parts; part++)
        add_one(PLAIN, face->images + part * size, 1, size, face->images);
    in_parts(product_of_part, face, face->job->Q ? 1 : parts);
}
