/* Cyclic coordinate descent finds the face, and conjugate gradients solve on it. */

typedef struct {
    Descent job;
    double *image, *step_image, *trial_image, *images;
    double *first, *step, *residual, *direction, *product; /* on the face */
    Size *free;
    double spent;
} Walk;

INLINE double slope_at(const Walk *walk, Size j) {
    const Descent *job = &walk->job;
    return job->gradient[j] + job->shift[j] * (job->z[j] - job->centre[j]) +
           curved(job, walk->image, j);
}

/* The square of the least subgradient's entry, in the metric. A NaN stays one. */
INLINE double squared_urge(const Descent *job, Size j, double slope) {
    const double z = job->z[j], l1 = job->l1[j];
    const double up = z < job->upper[j] ? -(slope + (z < 0 ? -l1 : l1)) : 0;
    const double down = z > job->lower[j] ? slope + (z > 0 ? l1 : -l1) : 0;
    const double urge = up > 0 ? up : down > 0 ? down : 0 * slope;
    return urge * urge / job->metric[j];
}

static double whole_urge(const Walk *walk) {
    double total = 0;
    for (Size j = 0; j < walk->job.n; j++)
        total += squared_urge(&walk->job, j, slope_at(walk, j));
    return total;
}

INLINE int rests(const Descent *job, Size j) {
    return (job->z[j] == 0 && job->l1[j] > 0) || job->z[j] == job->lower[j] ||
           job->z[j] == job->upper[j];
}

/* Returns the squared urge that it met on its way, and counts the coordinates that came to rest or
   left it. */
static double epoch(Walk *walk, Size *changes) {
    const Descent own = walk->job, *job = &own;
    double met = 0;
    for (Size j = *changes = 0; j < job->n; j++) {
        const double height = job->diagonal[j] + job->shift[j], l1 = job->l1[j];
        const double slope = slope_at(walk, j), pull = height * job->z[j] - slope;
        double z = pull > l1 ? (pull - l1) / height : pull < -l1 ? (pull + l1) / height : 0;
        z = z < job->lower[j] ? job->lower[j] : z > job->upper[j] ? job->upper[j] : z;
        met += squared_urge(job, j, slope);
        walk->spent += job->Q ? 32 : column_cost(job, j);
        if (z != job->z[j] && height > 0 && isfinite(z) && isfinite(pull)) {
            const int rested = rests(job, j);
            add_column(job, walk->image, j, z - job->z[j]);
            job->z[j] = z, walk->spent += column_cost(job, j), *changes += rested != rests(job, j);
        }
    }
    return met;
}

/* Where a free coordinate ends, if it stops at zero and at its bounds. */
INLINE double stopped(const Descent *job, Size j, double step) {
    const double z = job->z[j], end = z + step;
    const double kept = job->l1[j] > 0 && (z > 0 ? end < 0 : end > 0) ? 0 : end;
    return kept < job->lower[j] ? job->lower[j] : kept > job->upper[j] ? job->upper[j] : kept;
}

/* Sets the step and its image. It ends at the target, or soon after it has left the face. */
static void along_face(Walk *walk, Size count, double target) {
    enum { AFTER_LEAVING = 3 };
    const Descent *job = &walk->job;
    const Size size = image_size(job), *free = walk->free;
    OnFace face = {job, free, count, walk->direction, walk->images, walk->product};
    double cost = 0, squares = 0;
    memset(walk->step_image, 0, sizeof(double) * (size_t)size);
    for (Size k = 0; k < count; k++) {
        const Size j = free[k];
        walk->first[k] = slope_at(walk, j) + copysign(job->l1[j], job->z[j]);
        walk->step[k] = 0, walk->residual[k] = -walk->first[k];
        walk->direction[k] = walk->residual[k] / (job->diagonal[j] + job->shift[j]);
        squares += walk->residual[k] * walk->direction[k], cost += column_cost(job, j);
    }
    const int parts = (int)fmin(job->threads, 1 + cost / (2e5 + 8 * (double)size));
    for (Size steps = 0, last = 2 * count + 2; steps < last && walk->spent < job->budget; steps++) {
        multiply(&face, parts);
        walk->spent += job->Q ? cost : 2 * cost;
        const double length = squares / one_dot(PLAIN, walk->direction, walk->product, count);
        if (!(length > 0 && length < INFINITY))
            return;
        add_one(PLAIN, walk->images, length, size, walk->step_image);
        const double before = squares;
        double urge = squares = 0;
        int left = 0;
        for (Size k = 0; k < count; k++) {
            const Size j = free[k];
            const double r = walk->residual[k] -= length * walk->product[k];
            const double step = walk->step[k] += length * walk->direction[k];
            walk->product[k] = r / (job->diagonal[j] + job->shift[j]);
            squares += r * walk->product[k], urge += r * r / job->metric[j];
            left |= stopped(job, j, step) != job->z[j] + step;
        }
        if (!(urge > target))
            return;
        last = left ? least(last, 2 * steps + 1 + AFTER_LEAVING) : last;
        for (Size k = 0; k < count; k++)
            walk->direction[k] = walk->product[k] + squares / before * walk->direction[k];
    }
}

/* Takes the share of the step, stopped at the face's edges, if that lowers the objective. */
static int took(Walk *walk, Size count, double share) {
    const Descent *job = &walk->job;
    const Size size = image_size(job);
    double change = 0, *move = walk->direction;
    for (Size i = 0; i < size; i++)
        walk->trial_image[i] = share * walk->step_image[i];
    for (Size k = 0; k < count; k++) {
        const Size j = walk->free[k];
        const double step = share * walk->step[k], end = stopped(job, j, step);
        move[k] = end == job->z[j] + step ? step : end - job->z[j];
        if (move[k] != step)
            add_column(job, walk->trial_image, j, move[k] - step),
                walk->spent += column_cost(job, j);
        change += move[k] * (walk->first[k] + job->shift[j] * move[k] / 2);
    }
    for (Size k = 0; job->Q && k < count; k++)
        change += move[k] * walk->trial_image[walk->free[k]] / 2;
    change += job->Q ? 0 : one_dot(PLAIN, walk->trial_image, walk->trial_image, size) / 2;
    if (!(change < 0))
        return 0;
    add_one(PLAIN, walk->trial_image, 1, size, walk->image);
    for (Size k = 0; k < count; k++)
        job->z[walk->free[k]] = stopped(job, walk->free[k], share * walk->step[k]);
    return 1;
}

/* From the centre, which is in the box. It ends when the least subgradient has been cut by the
   factor `accuracy`, or when the budget of multiplications is spent. Returns the cut. */
static double descend(Descent *given) {
    enum {
        MOST_EPOCHS = 3,
        SETTLED = 20,
        MOST_HALVINGS = 12
    }; /* one change in so many settles it */
    const Size n = given->n, size = image_size(given);
    double *work = given->work, *rest = work + (3 + given->threads) * size, first = 0;
    Walk walk = {
        *given,   work,         work + size,  work + 2 * size, work + 3 * size,        rest,
        rest + n, rest + 2 * n, rest + 3 * n, rest + 4 * n,    (Size *)(rest + 5 * n), 0};
    const Descent *job = &walk.job;
    memcpy(job->z, job->centre, sizeof(double) * (size_t)n);
    memset(walk.image, 0, sizeof(double) * (size_t)size);
    for (Size j = 0; j < n; j++)
        first += squared_urge(job, j, job->gradient[j]);
    const double target = job->accuracy * job->accuracy * first;
    for (Size epochs = 1, changes; first > 0 && walk.spent < job->budget; epochs++) {
        double met = epoch(&walk, &changes);
        if (!(met > target) && !((met = whole_urge(&walk)) > target))
            return sqrt(met / first);
        Size count = 0;
        for (Size j = 0; j < n; j++)
            walk.free[count] = j, count += !rests(job, j);
        if (SETTLED * changes > count && epochs < MOST_EPOCHS)
            continue;
        along_face(&walk, count, target / 2);
        epochs = 0;
        for (int halvings = 0; halvings < MOST_HALVINGS; halvings++)
            if (took(&walk, count, ldexp(1, -halvings)))
                break;
    }
    return first == 0 ? 0 : sqrt(whole_urge(&walk) / first);
}
