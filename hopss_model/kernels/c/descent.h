/* Cyclic coordinate descent. It ends when the least subgradient's squared norm is at the target, or
   when it has spent its budget of multiplications. */

static double squared_urge(const Descent *job) {
    double total = 0;
    for (Size j = 0; j < job->n; j++) {
        const double z = job->z[j], l1 = job->l1[j];
        const double up = z < job->upper[j] ? -(job->slope[j] + (z < 0 ? -l1 : l1)) : 0;
        const double down = z > job->lower[j] ? job->slope[j] + (z > 0 ? l1 : -l1) : 0;
        const double urge = up > 0 ? up : down > 0 ? down : 0;
        total += urge * urge / job->metric[j];
    }
    return total;
}

static void descend(Descent *job) {
    const Size n = job->n;
    for (double spent = 0; spent < job->budget && squared_urge(job) > job->target;) {
        Size moved = 0;
        for (Size j = 0; j < n; j++) {
            const double height = job->Q[j * (n + 1)] + job->shift[j], l1 = job->l1[j];
            const double pull = height * job->z[j] - job->slope[j];
            double z = pull > l1 ? (pull - l1) / height : pull < -l1 ? (pull + l1) / height : 0;
            z = z < job->lower[j] ? job->lower[j] : z > job->upper[j] ? job->upper[j] : z;
            const double step = z - job->z[j];
            if (step != 0 && height > 0 && isfinite(step)) {
                add_one(PLAIN, job->Q + j * n, step, n, job->slope);
                job->slope[j] += step * job->shift[j], job->z[j] = z, moved++;
            }
        }
        spent += moved ? (double)moved * (double)(n + 64) + 32.0 * (double)n : job->budget;
    }
}
