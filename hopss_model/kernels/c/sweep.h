/* The fused pass: a chunk of rows goes forward, through the atom and backward while it is in cache.
 */

enum { MOST_ROWS = 256, CHUNK_ENTRIES = 1 << 13 };

static Size chunk_rows(const Band *A) {
    for (Size p = 0; p < A->count; p++)
        if (A->panels[p].matrix->layout == BY_COLUMN &&
            2 * A->panels[p].matrix->entries > A->entries)
            return MOST_ROWS; /* shorter pieces of columns would not stream */
    Size rows = 4;
    while (rows < MOST_ROWS &&
           (double)rows * (double)A->entries < (double)CHUNK_ENTRIES * (double)A->height)
        rows *= 2;
    return rows;
}

INLINE int is_scaled(const Panel *panel) { return panel->scale.each || panel->scale.all != 1; }

/* Each panel's sum is rounded on its own, and so no panel adds to another's error. The offset is
   added last, so that it costs one rounding of t itself. */
INLINE void row_values(Entries kind, const Sweep *job, Size start, Size rows, double *t) {
    double part[MOST_ROWS];
    memset(t, 0, sizeof(double) * (size_t)rows);
    for (Size p = 0; job->x && p < job->A.count; p++) {
        const Panel panel = job->A.panels[p];
        const int apart = p > 0 || is_scaled(&panel);
        if (apart)
            memset(part, 0, sizeof(double) * (size_t)rows);
        forward(kind, panel.matrix, start, rows, job->x + panel.offset, apart ? part : t);
        for (Size i = 0; apart && i < rows; i += LANES) {
            Vec scale = numbers(panel.scale, start + i, rows - i);
            store_some(t + i,
                       FUSED(scale, load_some(part + i, rows - i), load_some(t + i, rows - i)),
                       rows - i);
        }
    }
    for (Size i = 0; (job->offset.each || job->offset.all != 0) && i < rows; i += LANES)
        store_some(t + i, load_some(t + i, rows - i) + numbers(job->offset, start + i, rows - i),
                   rows - i);
}

/* Sets u, and returns the rows' value. Whatever a row of weight zero holds does not count. */
INLINE double through(Formula which, const Sweep *job, Size start, Size rows, const double *t,
                      double *u) {
    Vec total = {0};
    for (Size i = 0; i < rows; i += LANES) {
        Vec own = load_some(t + i, rows - i), w = numbers(job->weights, start + i, rows - i);
        Jet jet = formula(which, job->parameter, own);
        Vec value = where((Mask)(w != 0), w * jet.value, splat(0));
        Vec slope = where((Mask)(w != 0), w * jet.slope, splat(0));
        if (job->linear) {
            Vec linear = load_some(job->linear + start + i, rows - i);
            value += where((Mask)(linear != 0), linear * own, splat(0)), slope += linear;
        }
        total += value;
        store_some(u + i, slope, rows - i);
    }
    return across(total);
}

static double through_atom(const Sweep *job, Size start, Size rows, const double *t, double *u) {
    const Sweep own = *job;
    switch (job->formula) {
    case IDENTITY:
        return through(IDENTITY, &own, start, rows, t, u);
    case LOGISTIC:
        return through(LOGISTIC, &own, start, rows, t, u);
    default:
        return through(job->formula, &own, start, rows, t, u);
    }
}

INLINE void column_sums(Entries kind, const Sweep *job, Size start, Size rows, const double *u,
                        double *sums) {
    double scaled[MOST_ROWS];
    for (Size p = 0; p < job->A.count; p++) {
        const Panel panel = job->A.panels[p];
        for (Size i = 0; is_scaled(&panel) && i < rows; i += LANES)
            store_some(scaled + i,
                       numbers(panel.scale, start + i, rows - i) * load_some(u + i, rows - i),
                       rows - i);
        backward(kind, panel.matrix, start, rows, is_scaled(&panel) ? scaled : u,
                 sums + panel.offset, job->x != NULL);
    }
}

INLINE void sweep_by(Entries kind, const Sweep *job, int part, int parts) {
    const Size first = first_row(&job->A, part, parts), stop = first_row(&job->A, part + 1, parts);
    const Size chunk = chunk_rows(&job->A), width = job->A.width;
    const int weighs = job->formula != IDENTITY || job->weights.each || job->weights.all != 1;
    double *sums = job->sums && part ? job->others + (part - 1) * job->pitch : job->sums;
    double *run = job->runs ? job->runs + part * job->pitch : sums;
    double own_t[MOST_ROWS], own_u[MOST_ROWS], value = 0, lost = 0;
    if (sums)
        memset(sums, 0, sizeof(double) * (size_t)width),
            memset(run, 0, sizeof(double) * (size_t)width);
    for (Size start = first; start < stop; start += chunk) {
        const Size rows = least(chunk, stop - start);
        double *t = job->t ? job->t + start : own_t, *u = job->u ? job->u + start : own_u;
        row_values(kind, job, start, rows, t);
        if (weighs) { /* the chunks' values are added with their rounding kept */
            double own = through_atom(job, start, rows, t, u), sum = value + own,
                   back = sum - value;
            lost += (value - (sum - back)) + (own - back), value = sum;
        }
        if (sums)
            column_sums(kind, job, start, rows, weighs ? u : t, run);
        if (run != sums && ((start + rows - first) % job->run == 0 || start + rows == stop))
            for (Size j = 0; j < width; j++)
                sums[j] += run[j], run[j] = 0;
    }
    job->values[part] = isfinite(value) ? value + lost : value;
}

static void sweep(void *given, int part, int parts) {
    const Sweep *job = given;
    if (job->entries == PLAIN)
        sweep_by(PLAIN, job, part, parts);
    else if (job->entries == SQUARES)
        sweep_by(SQUARES, job, part, parts);
    else
        sweep_by(MAGNITUDES, job, part, parts);
}
