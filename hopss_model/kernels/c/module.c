/* The bindings. Each checks its arguments, cuts the work into parts, and runs without the GIL. */

#include "arguments.h"

/* Work is counted in sparse entries. A part with less is not worth handing to a thread. */
static const double GRAIN = 2e4, DENSE_ENTRY = 0.25, ATOM = 3, BLAS_PRODUCT = 0.04;
static const double GRAM_MEMORY = 0x1p26; /* bytes, in the sums of all parts but the first two */

static const Loops *loops = &plain_loops;
static Syrk *ssyrk, *dsyrk;

static int parts_for(double work, int threads) {
    return work < 2 * GRAIN || threads < 2 ? 1
           : work < threads * GRAIN        ? (int)(work / GRAIN)
                                           : threads;
}

static double work_in(const Band *A) {
    double work = 0;
    for (const Panel *panel = A->panels; panel < A->panels + A->count; panel++)
        work +=
            (double)panel->matrix->entries * (panel->matrix->layout < SCATTERED ? DENSE_ENTRY : 1);
    return work;
}

static PyObject *finished(Held *held, PyObject *answer) {
    release(held);
    if (PyErr_Occurred())
        return Py_XDECREF(answer), NULL;
    return answer ? answer : Py_NewRef(Py_None);
}

/* Matrices */

static void release_matrix(PyObject *capsule) { release(PyCapsule_GetContext(capsule)); }

static PyObject *capsule_of(Held *held, Matrix M) {
    Matrix *kept = allocated(&held, sizeof M);
    PyObject *capsule = kept ? PyCapsule_New(kept, MATRIX, release_matrix) : NULL;
    if (!capsule)
        return finished(held, NULL);
    *kept = M, PyCapsule_SetContext(capsule, held);
    return capsule;
}

static PyObject *dense_matrix(PyObject *self, PyObject *arguments) {
    PyObject *values, *chosen;
    Held *held = NULL;
    if (!PyArg_ParseTuple(arguments, "OO", &values, &chosen))
        return NULL;
    const Py_buffer *view = viewed(&held, values, PyBUF_STRIDES, "d");
    if (!require(view && view->ndim == 2 && view->strides[0] % 8 == 0 && view->strides[1] % 8 == 0,
                 "a dense matrix has the wrong shape or alignment"))
        return finished(held, NULL);
    Matrix M = {.height = view->shape[0], .values = view->buf, .row_step = view->strides[0] / 8};
    const int64_t *keep = places(&held, chosen, view->shape[1], &M.width);
    M.offsets = allocated(&held, (double)sizeof(Size) * (double)M.width);
    for (Size j = 0; M.offsets && j < M.width; j++)
        M.offsets[j] = (keep ? keep[j] : j) * (view->strides[1] / 8);
    M.layout = M.row_step == 1 ? BY_COLUMN : !keep && view->strides[1] == 8 ? BY_ROW : SCATTERED;
    M.entries = M.height * M.width, M.longest = M.width;
    return capsule_of(held, M);
}

static PyObject *sparse_matrix(PyObject *self, PyObject *arguments) {
    PyObject *values, *indices, *starts;
    Matrix M = {.layout = SPARSE};
    Held *held = NULL;
    int threads;
    if (!PyArg_ParseTuple(arguments, "OOOpnni", &values, &indices, &starts, &M.wide, &M.height,
                          &M.width, &threads))
        return NULL;
    require(M.height >= 0 && M.height < PY_SSIZE_T_MAX && M.width >= 0, "a size is negative");
    M.values = doubles(&held, values, ANY_SIZE, 0);
    Size capacity = last_size(held);
    M.indices = typed(&held, indices, ANY_SIZE, 0, "ilq", M.wide ? 8 : 4);
    capacity = least(capacity, last_size(held));
    M.starts = typed(&held, starts, M.height + 1, 0, "ilq", M.wide ? 8 : 4);
    if (!PyErr_Occurred()) {
        const char *fault;
        Py_BEGIN_ALLOW_THREADS
        fault = surveyed(&M, capacity, parts_for(DENSE_ENTRY * (double)capacity, threads));
        Py_END_ALLOW_THREADS
        require(!fault, fault);
    }
    PyObject *capsule = capsule_of(held, M);
    return capsule ? Py_BuildValue("Nini", capsule, M.unit, M.longest, M.sorted) : NULL;
}

static PyObject *transposed(PyObject *self, PyObject *arguments) {
    PyObject *capsule, *values, *indices, *starts;
    Held *held = NULL;
    int threads, done;
    if (!PyArg_ParseTuple(arguments, "OOOOi", &capsule, &values, &indices, &starts, &threads))
        return NULL;
    const Matrix *M = PyCapsule_GetPointer(capsule, MATRIX);
    if (!M || !require(M->layout == SPARSE, "the matrix is not sparse"))
        return NULL;
    double *own_values = doubles(&held, values, M->entries, WRITTEN | OPTIONAL);
    void *own_indices = typed(&held, indices, M->entries, WRITTEN, "ilq", M->wide ? 8 : 4);
    void *own_starts = typed(&held, starts, M->width + 1, WRITTEN, "ilq", M->wide ? 8 : 4);
    if (PyErr_Occurred())
        return finished(held, NULL);
    const int parts =
        parts_for((double)M->entries, (int)least(threads, 1 + M->entries / (1 + M->height)));
    Py_BEGIN_ALLOW_THREADS
    done = transpose(M, own_starts, own_indices, own_values, parts);
    Py_END_ALLOW_THREADS
    return finished(held, done ? NULL : PyErr_NoMemory());
}

/* Passes */

static PyObject *sweep(PyObject *self, PyObject *arguments) {
    PyObject *panels, *x, *offset, *weights, *linear, *t, *u, *sums;
    Sweep job = {0};
    Held *held = NULL;
    Size height;
    int entries, formula, threads;
    if (!PyArg_ParseTuple(arguments, "O!niidOOOOOOOni", &PyTuple_Type, &panels, &height, &entries,
                          &formula, &job.parameter, &x, &offset, &weights, &linear, &t, &u, &sums,
                          &job.run, &threads))
        return NULL;
    require(0 <= entries && entries <= MAGNITUDES && 0 <= formula && formula < FORMULAS,
            "no such loop");
    require(job.run >= 0 && job.run % RUN == 0, "a run has the wrong length");
    job.entries = (Entries)entries, job.formula = (Formula)formula;
    const Size width = (job.A = band_of(&held, panels, height)).width;
    job.x = doubles(&held, x, width, OPTIONAL);
    job.linear = doubles(&held, linear, height, OPTIONAL);
    job.offset = numbers_of(&held, offset, height),
    job.weights = numbers_of(&held, weights, height);
    job.t = doubles(&held, t, height, OPTIONAL | WRITTEN);
    job.u = doubles(&held, u, height, OPTIONAL | WRITTEN);
    double *out = doubles(&held, sums, width, OPTIONAL | WRITTEN), value = 0;
    if (PyErr_Occurred())
        return finished(held, NULL);
    const double work = work_in(&job.A) * (!!job.x + !!out) + (double)height * (formula ? ATOM : 1);
    /* Each part costs a pass over its own sums. */
    const int parts =
        parts_for(work, out ? (int)fmin(threads, 1 + work / (double)(1 + width)) : threads);
    job.pitch = (width + 15) / 8 * 8;
    job.values = allocated(&held, 8.0 * parts);
    job.sums = out;
    job.others = out ? allocated(&held, 8.0 * (parts - 1) * (double)job.pitch) : NULL;
    job.runs = out && job.run ? allocated(&held, 8.0 * parts * (double)job.pitch) : NULL;
    if (PyErr_Occurred())
        return finished(held, NULL);
    Py_BEGIN_ALLOW_THREADS
    in_parts(loops->sweep, &job, parts);
    for (int part = 0; part < parts; part++) {
        value += job.values[part];
        for (Size j = 0; out && part && j < width; j++)
            out[j] += job.others[(part - 1) * job.pitch + j];
    }
    Py_END_ALLOW_THREADS
    return finished(held, PyFloat_FromDouble(value));
}

static PyObject *pointwise(PyObject *self, PyObject *arguments) {
    PyObject *t, *value, *slope;
    Held *held = NULL;
    int formula, threads;
    if (!PyArg_ParseTuple(arguments, "iOOOi", &formula, &t, &value, &slope, &threads))
        return NULL;
    require(0 <= formula && formula < FORMULAS, "no such loop");
    Pointwise job = {(Formula)formula, .t = doubles(&held, t, ANY_SIZE, 0)};
    job.size = last_size(held);
    job.value = doubles(&held, value, job.size, WRITTEN);
    job.slope = doubles(&held, slope, job.size, WRITTEN | OPTIONAL);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        in_parts(loops->pointwise, &job, parts_for(ATOM * (double)job.size, threads));
        Py_END_ALLOW_THREADS
    }
    return finished(held, NULL);
}

/* Gram matrices */

typedef struct {
    const Gram *gram;
    int count, sparse;
    double *out;
} Folding;

/* Adds the parts' sums and fills both triangles, by tiles that stay in cache. */
static void fold(void *given, int part, int parts) {
    enum { TILE = 16 };
    const Folding *job = given;
    const Size n = job->gram->A.width;
    for (Size top = TILE * (Size)part; top < n; top += TILE * (Size)parts)
        for (Size left = top; left < n; left += TILE)
            for (Size i = top; i < least(top + TILE, n); i++)
                for (Size j = most(left, i); j < least(left + TILE, n); j++) {
                    double sum = 0;
                    for (int k = 0; k < job->count; k++) {
                        const void *own = job->gram->work + k * job->gram->room;
                        const double *S = own;
                        sum += job->gram->single ? ((const float *)own)[i * n + j]
                                                 : S[i * n + j] + (job->sparse ? S[j * n + i] : 0);
                    }
                    job->out[i * n + j] = job->out[j * n + i] = sum;
                }
}

static PyObject *gram(PyObject *self, PyObject *arguments) {
    PyObject *panels, *index, *weights, *result;
    Gram job = {0};
    Held *held = NULL;
    Size height;
    int sparse, threads;
    if (!PyArg_ParseTuple(arguments, "O!nOOppOi", &PyTuple_Type, &panels, &height, &index, &weights,
                          &sparse, &job.single, &result, &threads))
        return NULL;
    const Size n = (job.A = band_of(&held, panels, height)).width;
    require(0 < n && n < (1 << 20) && dsyrk, "the matrix has no columns or too many");
    job.index = places(&held, index, height, &job.count);
    job.weights = doubles(&held, weights, job.count, 0);
    double *out = doubles(&held, result, least(n, 1 << 20) * least(n, 1 << 20), WRITTEN);
    if (PyErr_Occurred())
        return finished(held, NULL);
    job.single &= !sparse && n > NARROW, job.syrk = job.single ? ssyrk : dsyrk;
    for (Size p = 0; p < job.A.count; p++)
        job.chunk += job.A.panels[p].matrix->longest;
    job.chunk = sparse ? job.chunk + 1 : n > NARROW ? 256 : 0;
    const double square = (double)n * (double)n, size = job.single ? 4 : 8;
    const double length = (double)job.A.entries / (double)most(height, 1);
    const double work = (double)job.count * (sparse ? (length + 4) * (length + 4) / 2
                                                    : square * BLAS_PRODUCT + (double)n + 8);
    const int parts = parts_for(
        work, (int)fmin(fmin(threads, 1 + work / square), 2 + GRAM_MEMORY / (size * square)));
    job.room =
        64 *
        (Size)(1 + (size * square + (double)job.chunk * (sparse ? 16 : size * (double)n)) / 64);
    if ((job.work = allocated(&held, (double)parts * (double)job.room))) {
        Py_BEGIN_ALLOW_THREADS
        Task *by_rows = n > NARROW ? loops->dense_gram : loops->narrow_gram;
        in_parts(sparse ? loops->sparse_gram : by_rows, &job, parts);
        in_parts(fold, &(Folding){&job, parts, sparse, out}, parts_for(square, threads));
        Py_END_ALLOW_THREADS
    }
    return finished(held, NULL);
}

/* Row i is drawn if the fraction of i times the golden ratio is below its chance. */
static PyObject *sample(PyObject *self, PyObject *arguments) {
    PyObject *given, *result;
    Held *held = NULL;
    double factor;
    if (!PyArg_ParseTuple(arguments, "OdO", &given, &factor, &result))
        return NULL;
    const double *importance = doubles(&held, given, ANY_SIZE, 0);
    const Size size = last_size(held);
    int64_t *index = typed(&held, result, size, WRITTEN, "lq", 8);
    Size count = 0;
    Py_BEGIN_ALLOW_THREADS
    for (Size i = 0; index && i < size; i++) {
        index[count] = i;
        count +=
            (uint32_t)((uint32_t)i * 2654435769u + 0x80000000u) * 0x1p-32 < factor * importance[i];
    }
    Py_END_ALLOW_THREADS
    return finished(held, PyLong_FromSsize_t(count));
}

/* Coordinate descent */

static PyObject *columns(PyObject *self, PyObject *arguments) {
    PyObject *panels, *root, *units, *Z;
    Held *held = NULL;
    Size height;
    int threads;
    if (!PyArg_ParseTuple(arguments, "O!nOOOi", &PyTuple_Type, &panels, &height, &root, &units, &Z,
                          &threads))
        return NULL;
    Columns job = {.A = band_of(&held, panels, height)};
    for (Size p = 0; p < job.A.count && !PyErr_Occurred(); p++)
        require(job.A.panels[p].matrix->layout != SPARSE, "a matrix is not dense");
    job.root = doubles(&held, root, height, 0), job.units = doubles(&held, units, job.A.width, 0);
    job.Z = typed(&held, Z, job.A.entries, WRITTEN, "h", 2);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        in_parts(loops->columns, &job, parts_for((double)job.A.entries, threads));
        Py_END_ALLOW_THREADS
    }
    return finished(held, NULL);
}

/* `form` is Q if `length` is 0, and otherwise Z: the pair that `columns` takes, or a sparse matrix.
 */
static PyObject *descend(PyObject *self, PyObject *arguments) {
    PyObject *form, *z, *given[8];
    Descent job = {0};
    Held *held = NULL;
    double cut = 0;
    if (!PyArg_ParseTuple(arguments, "OnOOOOOOOOOddi", &form, &job.length, given, given + 1,
                          given + 2, given + 3, given + 4, given + 5, given + 6, given + 7, &z,
                          &job.accuracy, &job.budget, &job.threads))
        return NULL;
    job.z = doubles(&held, z, ANY_SIZE, WRITTEN);
    const Size n = job.n = last_size(held);
    const double **vectors[] = {&job.centre, &job.gradient, &job.diagonal, &job.shift,
                                &job.l1,     &job.lower,    &job.upper,    &job.metric};
    for (int k = 0; k < 8; k++)
        *vectors[k] = doubles(&held, given[k], n, 0);
    if (!require(job.length >= 0 && most(n, job.length) <= INT32_MAX && isfinite(job.budget),
                 "the problem or its budget is too large"))
        return finished(held, NULL);
    if (!job.length)
        job.Q = doubles(&held, form, n * n, 0);
    else if (PyTuple_Check(form) && PyTuple_Size(form) == 2) {
        job.units = doubles(&held, PyTuple_GetItem(form, 0), n, 0);
        job.dense = typed(&held, PyTuple_GetItem(form, 1), n * job.length, 0, "h", 2);
    } else if ((job.sparse = PyCapsule_GetPointer(form, MATRIX)))
        require(job.sparse->layout == SPARSE && job.sparse->height == n &&
                    job.sparse->width == job.length,
                "a matrix has the wrong size");
    const double images = (3.0 + job.threads) * (double)(job.Q ? n : job.length);
    if (require(job.threads > 0, "there is no thread") &&
        (job.work = allocated(&held, 8 * (6.0 * (double)n + images)))) {
        Py_BEGIN_ALLOW_THREADS
        cut = loops->descend(&job);
        Py_END_ALLOW_THREADS
    }
    return finished(held, PyFloat_FromDouble(cut));
}

/* The rest */

/* `result` has three zeros for each entry of the product. */
static PyObject *precise(PyObject *self, PyObject *arguments) {
    PyObject *capsule, *given, *result;
    Held *held = NULL;
    int transposed;
    if (!PyArg_ParseTuple(arguments, "OpOO", &capsule, &transposed, &given, &result))
        return NULL;
    const Matrix *M = PyCapsule_GetPointer(capsule, MATRIX);
    if (!M)
        return NULL;
    const double *v = doubles(&held, given, transposed ? M->height : M->width, 0);
    double *sums = doubles(&held, result, 3 * (transposed ? M->width : M->height), WRITTEN);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        loops->precise(M, transposed, v, sums);
        Py_END_ALLOW_THREADS
    }
    return finished(held, NULL);
}

static PyObject *sum_exactly(PyObject *self, PyObject *arguments) {
    PyObject *index, *terms, *result;
    Held *held = NULL;
    Size count;
    if (!PyArg_ParseTuple(arguments, "OOO", &index, &terms, &result))
        return NULL;
    double *out = doubles(&held, result, ANY_SIZE, WRITTEN);
    const Size size = last_size(held) / 5;
    const int64_t *own_index = places(&held, index, size, &count);
    double *own_terms = doubles(&held, terms, count, WRITTEN);
    if (require(index != Py_None, "the terms have no index")) {
        Py_BEGIN_ALLOW_THREADS
        exact_sums(own_index, own_terms, count, size, out);
        Py_END_ALLOW_THREADS
    }
    return finished(held, NULL);
}

/* Takes the best instructions that the processor has, or the plain ones. Returns their name. */
static PyObject *choose_instructions(PyObject *self, PyObject *best) {
    const int wanted = PyObject_IsTrue(best);
    if (wanted < 0)
        return NULL;
    loops = &plain_loops;
#if defined(__x86_64__)
    if (wanted && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        loops = &avx2_loops;
#endif
    return PyUnicode_FromString(loops->name);
}

/* From the capsules of scipy.linalg.cython_blas, whose names are their signatures. */
static PyObject *use_blas(PyObject *self, PyObject *capsules) {
    Syrk **routines[] = {&ssyrk, &dsyrk};
    const char *names[] = {"ssyrk", "dsyrk"}, *signature = "void (char *, char *, int *, int *, ";
    for (int k = 0; k < 2; k++) {
        PyObject *capsule = PyDict_GetItemString(capsules, names[k]);
        const char *name = capsule ? PyCapsule_GetName(capsule) : NULL;
        if (!require(name && !strncmp(name, signature, strlen(signature)),
                     "this BLAS is not known"))
            return NULL;
        *routines[k] = (Syrk *)PyCapsule_GetPointer(capsule, name);
    }
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"dense_matrix", dense_matrix, METH_VARARGS, NULL},
    {"sparse_matrix", sparse_matrix, METH_VARARGS, NULL},
    {"transposed", transposed, METH_VARARGS, NULL},
    {"sweep", sweep, METH_VARARGS, NULL},
    {"pointwise", pointwise, METH_VARARGS, NULL},
    {"gram", gram, METH_VARARGS, NULL},
    {"columns", columns, METH_VARARGS, NULL},
    {"sample", sample, METH_VARARGS, NULL},
    {"descend", descend, METH_VARARGS, NULL},
    {"precise", precise, METH_VARARGS, NULL},
    {"sum_exactly", sum_exactly, METH_VARARGS, NULL},
    {"choose_instructions", choose_instructions, METH_O, NULL},
    {"use_blas", use_blas, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

PyMODINIT_FUNC PyInit__native(void) {
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_native",
                                 .m_methods = functions};
    return PyModule_Create(&module);
}
