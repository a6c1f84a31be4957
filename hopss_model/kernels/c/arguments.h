/* From Python's objects to checked pointers. After a failure the exception stands, and every
   further function here does nothing, so a binding asks only once whether all went well. */

#include <Python.h>

#include "kernels.h"

enum { OPTIONAL = 1, WRITTEN = 2, ANY_SIZE = -1 };

static const char MATRIX[] = "hopss_model matrix";

/* The buffers and the memory that a call or a matrix holds. */
typedef struct Held {
    struct Held *next;
    Py_buffer view;
    void *memory;
} Held;

static Held *hold(Held **all) {
    Held *new = PyErr_Occurred() ? NULL : calloc(1, sizeof *new);
    if (new)
        new->next = *all, *all = new;
    else if (!PyErr_Occurred())
        PyErr_NoMemory();
    return new;
}

static void release(Held *all) {
    for (Held *next; all; all = next) {
        next = all->next;
        if (all->view.obj)
            PyBuffer_Release(&all->view);
        free(all->memory), free(all);
    }
}

/* Aligned to a cache line. */
static void *allocated(Held **all, double bytes) {
    Held *new = hold(all);
    if (new && !(bytes < 0x1p62 && (new->memory = malloc((size_t)bytes + 64))))
        return PyErr_NoMemory();
    return new ? (void *)(((uintptr_t)new->memory + 63) & ~(uintptr_t)63) : NULL;
}

static int require(int holds, const char *message) {
    if (!holds && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, message);
    return !PyErr_Occurred();
}

/* `types` are the codes of the struct module that may be given. */
static Py_buffer *viewed(Held **all, PyObject *object, int flags, const char *types) {
    Held *new = hold(all);
    if (!new || PyObject_GetBuffer(object, &new->view, flags | PyBUF_FORMAT))
        return NULL;
    Py_buffer *view = &new->view;
    const int known = view->format[0] && !view->format[1] && strchr(types, view->format[0]);
    return require(known && (uintptr_t)view->buf % (uintptr_t)view->itemsize == 0,
                   "an array has the wrong type or alignment")
               ? view
               : NULL;
}

static void *typed(Held **all, PyObject *object, Size size, int flags, const char *types,
                   Size bytes) {
    if (object == Py_None && flags & OPTIONAL)
        return NULL;
    Py_buffer *view =
        viewed(all, object, PyBUF_C_CONTIGUOUS | (flags & WRITTEN ? PyBUF_WRITABLE : 0), types);
    const int fits =
        view && view->itemsize == bytes && (size == ANY_SIZE || view->len / bytes == size);
    return require(fits, "an array has the wrong size") ? view->buf : NULL;
}

/* Of the array that was taken last. */
static Size last_size(Held *all) {
    return PyErr_Occurred() ? 0 : all->view.len / all->view.itemsize;
}

static double *doubles(Held **all, PyObject *object, Size size, int flags) {
    return typed(all, object, size, flags, "d", 8);
}

static Numbers numbers_of(Held **all, PyObject *object, Size size) {
    if (PyFloat_Check(object))
        return (Numbers){NULL, PyFloat_AsDouble(object)};
    return (Numbers){doubles(all, object, size, 0), 0};
}

/* Places among `limit`, of which `count` is set. Null for None. */
static const int64_t *places(Held **all, PyObject *object, Size limit, Size *count) {
    const int64_t *index = typed(all, object, ANY_SIZE, OPTIONAL, "lq", 8);
    *count = object == Py_None ? limit : last_size(*all);
    uint64_t outside = 0;
    for (Size k = 0; index && k < *count; k++)
        outside |= (uint64_t)index[k] >= (uint64_t)limit;
    return require(!outside, "an index is beyond its array") ? index : NULL;
}

/* From a tuple of (matrix, scale). The call's own arguments keep the matrices alive. */
static Band band_of(Held **all, PyObject *panels, Size height) {
    Band A = {.count = PyTuple_Size(panels), .height = height};
    require(height >= 0, "a size is negative");
    A.panels = allocated(all, (double)sizeof(Panel) * (double)most(A.count, 0));
    for (Size p = 0; p < A.count && !PyErr_Occurred(); p++) {
        PyObject *capsule, *scale;
        const Matrix *M = NULL;
        if (PyArg_ParseTuple(PyTuple_GetItem(panels, p), "OO", &capsule, &scale))
            M = PyCapsule_GetPointer(capsule, MATRIX);
        if (M && require(M->height == height, "a matrix has the wrong height")) {
            A.panels[p] = (Panel){M, numbers_of(all, scale, height), A.width};
            A.width += M->width, A.entries += M->entries;
        }
    }
    return A;
}
