/* What the loops work on. The bindings check every size and index, and the loops trust them. */

#ifndef KERNELS_H
#define KERNELS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __FAST_MATH__
#error "the proofs need IEEE arithmetic"
#endif

#define INLINE static inline __attribute__((always_inline))

typedef ptrdiff_t Size;

enum { NARROW = 64 }; /* columns, up to which BLAS is slow at a Gram matrix */
enum { RUN = 1024 };  /* terms that a long sum adds before it starts a new partial sum */

INLINE Size least(Size a, Size b) { return a < b ? a : b; }
INLINE Size most(Size a, Size b) { return a > b ? a : b; }

/* An array, or one number for all. */
typedef struct {
    const double *each;
    double all;
} Numbers;

INLINE double number(Numbers a, Size i) { return a.each ? a.each[i] : a.all; }

typedef enum { BY_ROW, BY_COLUMN, SCATTERED, SPARSE } Layout;

typedef struct {
    Layout layout;
    Size height, width, entries;
    const double *values;
    /* Dense: the entry (i, j) is at i·row_step + offsets[j]. */
    Size row_step, *offsets;
    /* Sparse, by compressed rows. `wide` indices have 64 bits. `unit` values are all one. */
    const void *starts, *indices;
    int wide, unit, sorted;
    Size longest;
} Matrix;

INLINE Size index_at(const void *array, int wide, Size k) {
    return wide ? (Size)((const int64_t *)array)[k] : ((const int32_t *)array)[k];
}

INLINE Size row_start(const Matrix *M, Size i) { return index_at(M->starts, M->wide, i); }

/* diag(scale)·matrix, whose first column is the band's column `offset`. */
typedef struct {
    const Matrix *matrix;
    Numbers scale;
    Size offset;
} Panel;

/* Panels side by side. */
typedef struct {
    Panel *panels;
    Size count, height, width, entries;
} Band;

/* These two lists are repeated in choice.py. */
typedef enum { PLAIN, SQUARES, MAGNITUDES } Entries;
typedef enum {
    IDENTITY,
    LOGISTIC,
    EXP,
    SQUARE,
    HUBER,
    SQUARED_HINGE,
    NEG_LOG,
    PROBIT,
    LOGISTIC_CURVATURE,
    LOGISTIC_CONJUGATE,
    FORMULAS
} Formula;

/* t = Ax + offset, u = weights∘φ′(t) + linear and Aᵀu, in one pass. Any of x, t, u and `sums` may be
   absent. Each part but the first adds to sums of its own among the `others`, `pitch` apart. */
typedef struct {
    Band A;
    Entries entries;
    Formula formula;
    double parameter;
    const double *x, *linear;
    Numbers offset, weights;
    double *t, *u, *sums, *others, *runs, *values;
    Size pitch, run;
} Sweep;

typedef struct {
    Formula formula;
    Size size;
    const double *t;
    double *value, *slope;
} Pointwise;

typedef void Syrk(char *, char *, int *, int *, void *, void *, int *, void *, void *, int *);

/* Σ weights[k]·aaᵀ over the rows index[k], or over all. Each part has `room` bytes of `work`, which
   start with its own sum. */
typedef struct {
    Band A;
    const int64_t *index;
    const double *weights;
    Size count, chunk, room;
    int single; /* float32 */
    Syrk *syrk;
    char *work;
} Gram;

/* The columns of diag(root)·A, one after the other, each in multiples of its unit. */
typedef struct {
    Band A;
    const double *root, *units;
    int16_t *Z;
} Columns;

/* min ⟨g, d⟩ + ½⟨(Q + diag shift)d, d⟩ + Σ l1|z| over lower ≤ z ≤ upper, where z = centre + d.
   Q is given, or it is ZZᵀ for a dense or a sparse Z with rows of this `length`. */
typedef struct {
    Size n, length;
    const double *Q, *centre, *gradient, *diagonal, *shift, *l1, *lower, *upper, *metric;
    const int16_t *dense;
    const double *units;
    const Matrix *sparse;
    double *z, *work; /* room for 6n numbers, and for 3 + threads images */
    double accuracy, budget;
    int threads;
} Descent;

typedef void Task(void *job, int part, int parts);

/* The loops, as compiled for one set of vector instructions. */
typedef struct {
    const char *name;
    Task *sweep, *pointwise, *narrow_gram, *dense_gram, *sparse_gram, *columns;
    double (*descend)(Descent *);
    void (*precise)(const Matrix *, int transposed, const double *v, double *sums);
} Loops;

extern const Loops plain_loops;
#if defined(__x86_64__)
extern const Loops avx2_loops;
#endif

/* pool.c */
void in_parts(Task *task, void *job, int parts);

/* sparse.c */
const char *surveyed(Matrix *M, Size capacity, int parts);
int transpose(const Matrix *M, void *starts, void *indices, double *values, int parts);
Size first_row(const Band *A, int part, int parts);

/* exact.c */
void exact_sums(const int64_t *index, double *terms, Size count, Size size, double *out);

#endif
