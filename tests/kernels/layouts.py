"""One matrix in each way that it can be stored."""

import numpy as np
import scipy.sparse as sp


def _sparse(form, index=np.int32, ones=False, shuffled=False):
    def stored(M, rng):
        lengths = rng.random((len(M), 1)) * (rng.random((len(M), 1)) < 0.9)
        M = form(np.where(rng.random(M.shape) < 0.6 * lengths, 1.0 if ones else M, 0.0))
        if shuffled:
            line = np.repeat(np.arange(M.indptr.size - 1), np.diff(M.indptr))
            order = np.lexsort((rng.random(M.nnz), line))
            M = form((M.data[order], M.indices[order], M.indptr), shape=M.shape)
        M.indices, M.indptr = M.indices.astype(index), M.indptr.astype(index)
        return M, None

    return stored


def _chosen(order):
    def stored(M, rng):
        wider = np.array(np.hstack([M, -M]), order=order)
        return wider, rng.permutation(wider.shape[1])[: M.shape[1]]

    return stored


LAYOUTS = {
    "by row": lambda M, rng: (M, None),
    "by column": lambda M, rng: (np.asfortranarray(M), None),
    "rows with gaps": lambda M, rng: (np.hstack([M, M])[:, : M.shape[1]], None),
    "backwards": lambda M, rng: (np.hstack([M, M])[::-1, ::-2], None),
    "broadcast": lambda M, rng: (np.broadcast_to(M[:1], M.shape), None),
    "chosen of rows": _chosen("C"),
    "chosen of columns": _chosen("F"),
    "csr": _sparse(sp.csr_array),
    "csc": _sparse(sp.csc_array),
    "csr of ones": _sparse(sp.csr_array, ones=True),
    "csc of ones": _sparse(sp.csc_array, ones=True),
    "csr in 64 bits": _sparse(sp.csr_array, np.int64),
    "csc of ones in 64 bits": _sparse(sp.csc_array, np.int64, ones=True),
    "unsorted csr": _sparse(sp.csr_array, shuffled=True),
    "unsorted csc": _sparse(sp.csc_array, shuffled=True),
}
# Around the lengths of vectors, chunks and runs, and large enough for three threads.
SHAPES = [(1, 1), (3, 7), (258, 2), (33, 45), (9, 2100), (9001, 37)]


def stored(layout, shape, seed=0):
    """The matrix, its chosen columns if any, and the plain array that they stand for."""
    rng = np.random.default_rng(seed)
    M, keep = LAYOUTS[layout](rng.normal(size=shape), rng)
    plain = M.toarray() if sp.issparse(M) else np.array(M if keep is None else M[:, keep])
    return M, keep, plain
