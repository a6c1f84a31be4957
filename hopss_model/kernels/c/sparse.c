/* The structure of sparse matrices: checking it, cutting it into parts, and transposing it. */

#include <stdatomic.h>

#include "kernels.h"

enum { ROW_COST = 8 }; /* in entries */

static double work_before(const Band *A, Size row) {
    double work = (double)ROW_COST * (double)row;
    for (Size p = 0; p < A->count; p++) {
        const Matrix *M = A->panels[p].matrix;
        work += M->layout == SPARSE ? (double)row_start(M, row) : (double)row * (double)M->width;
    }
    return work;
}

/* The parts get about equal work. */
Size first_row(const Band *A, int part, int parts) {
    if (part == 0 || part == parts)
        return part ? A->height : 0;
    const double share = work_before(A, A->height) * part / parts;
    Size low = 0, high = A->height;
    while (low < high) {
        Size middle = low + (high - low) / 2;
        if (work_before(A, middle) < share)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static Size first_row_of(const Matrix *M, int part, int parts) {
    Panel panel = {.matrix = M};
    return first_row(&(Band){.panels = &panel, .count = 1, .height = M->height}, part, parts);
}

typedef struct {
    const Matrix *M;
    atomic_int outside, unsorted, valued;
} Survey;

#define SURVEY(name, Index, Unsigned)                                                              \
    static void name(Survey *job, Size first, Size stop) {                                         \
        const Matrix *M = job->M;                                                                  \
        const Index *starts = M->starts, *indices = M->indices;                                    \
        const Unsigned width = (Unsigned)M->width;                                                 \
        const Size begin = starts[first], end = starts[stop];                                      \
        Unsigned outside = begin < end && (Unsigned)indices[begin] >= width, falls = 0;            \
        for (Size k = begin + 1; k < end; k++)                                                     \
            outside |= (Unsigned)indices[k] >= width, falls += indices[k] <= indices[k - 1];       \
        for (Size i = first; i < stop; i++) /* a new row may start lower */                        \
            if (begin < starts[i] && starts[i] < starts[i + 1])                                    \
                falls -= indices[starts[i]] <= indices[starts[i] - 1];                             \
        atomic_fetch_or(&job->outside, outside != 0), atomic_fetch_or(&job->unsorted, falls != 0); \
    }
SURVEY(survey_narrow, int32_t, uint32_t)
SURVEY(survey_wide, int64_t, uint64_t)

static void survey(void *given, int part, int parts) {
    Survey *job = given;
    const Matrix *M = job->M;
    const Size first = first_row_of(M, part, parts), stop = first_row_of(M, part + 1, parts);
    (M->wide ? survey_wide : survey_narrow)(job, first, stop);
    uint64_t other = 0;
    for (Size k = row_start(M, first), end = row_start(M, stop); k < end && !other;)
        for (Size last = least(k + RUN, end); k < last; k++) {
            uint64_t bits;
            memcpy(&bits, M->values + k, sizeof bits);
            other |= bits ^ 0x3ff0000000000000; /* 1.0 */
        }
    atomic_fetch_or(&job->valued, other != 0);
}

/* Fills in what the loops need to know. Returns what is wrong with the matrix, if anything. */
const char *surveyed(Matrix *M, Size capacity, int parts) {
    const char *bad_starts = "its index pointers do not rise from 0 to the number of its entries";
    if (row_start(M, 0) != 0)
        return bad_starts;
    for (Size i = 0; i < M->height; i++) {
        if (row_start(M, i + 1) < row_start(M, i))
            return bad_starts;
        M->longest = most(M->longest, row_start(M, i + 1) - row_start(M, i));
    }
    if ((M->entries = row_start(M, M->height)) > capacity)
        return bad_starts;
    if (!M->wide && most(M->height, M->width) > INT32_MAX)
        return "its shape is beyond its type of indices";
    Survey job = {.M = M};
    in_parts(survey, &job, parts);
    M->sorted = !job.unsorted, M->unit = !job.valued;
    return job.outside ? "an index is beyond its shape" : NULL;
}

typedef struct {
    const Matrix *M;
    void *starts, *indices;
    double *values;
    Size block; /* columns that are written at a time, so that they stay in cache */
    atomic_int failed;
} Transposition;

#define TRANSPOSE(name, Index)                                                                     \
    static void name(void *given, int part, int parts) {                                           \
        Transposition *job = given;                                                                \
        const Matrix *M = job->M;                                                                  \
        const Index *restrict from = M->starts, *restrict columns = M->indices;                    \
        Index *restrict starts = job->starts, *restrict indices = job->indices;                    \
        const Size first = M->width * part / parts, stop = M->width * (part + 1) / parts;          \
        Index *next = malloc(sizeof(Index) * (size_t)(2 * M->height + job->block + 1));            \
        if (!next) {                                                                               \
            job->failed = 1;                                                                       \
            return;                                                                                \
        }                                                                                          \
        Index *ends = next + M->height, *place = ends + M->height, done = 0;                       \
        for (Size i = 0; i < M->height; i++) {                                                     \
            Index low = from[i], high = first ? from[i + 1] : low;                                 \
            while (low < high) {                                                                   \
                Index middle = low + (high - low) / 2;                                             \
                if (columns[middle] < first)                                                       \
                    low = middle + 1;                                                              \
                else                                                                               \
                    high = middle;                                                                 \
            }                                                                                      \
            next[i] = low, done += low - from[i];                                                  \
        }                                                                                          \
        for (Size left = first; left < stop; left += job->block) {                                 \
            const Size right = least(left + job->block, stop);                                     \
            memset(place, 0, sizeof(Index) * (size_t)(right - left));                              \
            for (Size i = 0; i < M->height; i++) {                                                 \
                Index k = next[i];                                                                 \
                for (const Index end = from[i + 1]; k < end && columns[k] < right; k++)            \
                    place[columns[k] - left]++;                                                    \
                ends[i] = k;                                                                       \
            }                                                                                      \
            for (Size j = left; j < right; j++)                                                    \
                starts[j] = done, done += place[j - left], place[j - left] = starts[j];            \
            for (Size i = 0; i < M->height; next[i] = ends[i], i++)                                \
                for (Index k = next[i], end = ends[i]; k < end; k++) {                             \
                    const Index to = place[columns[k] - left]++;                                   \
                    indices[to] = (Index)i;                                                        \
                    if (job->values)                                                               \
                        job->values[to] = M->values[k];                                            \
                }                                                                                  \
        }                                                                                          \
        if (part == parts - 1)                                                                     \
            starts[M->width] = (Index)M->entries;                                                  \
        free(next);                                                                                \
    }
TRANSPOSE(transpose_narrow, int32_t)
TRANSPOSE(transpose_wide, int64_t)

/* Returns 0 if there was no memory. `values` may be absent. */
int transpose(const Matrix *M, void *starts, void *indices, double *values, int parts) {
    const Size blocks = M->sorted ? 1 + M->entries / most(1 << 15, 4 * M->height) : 1;
    Transposition job = {M, starts, indices, values, M->width / blocks + 1, 0};
    in_parts(M->wide ? transpose_wide : transpose_narrow, &job, M->sorted ? parts : 1);
    return !job.failed;
}
