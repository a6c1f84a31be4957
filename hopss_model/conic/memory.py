"""Programs that are beyond memory. A failed allocation in Clarabel would abort the process."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from ..base import Array, Matrix, ModelError
from ..oracle.factor import ldl
from .cones import Cones

_BYTES_PER_PAIR = 56  # of rows in one semidefinite cone: Clarabel holds several dense copies
_SURELY_THERE = 2**28  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class BeyondMemory(ModelError, SolverError):
    """Another solver may take the problem, so CVXPY's `solver_path` goes on."""


def available() -> float:
    """The bytes that this process may have, as far as the system tells."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit for limit in soft if limit != resource.RLIM_INFINITY]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def refuse_beyond_memory(A: Matrix, b: Array, cones: Cones) -> None:
    blocks = [(cone, index) for cone, index in cones.curved if cone.kind == "psd"]
    if _BYTES_PER_PAIR * sum(index.size * cone.size for cone, index in blocks) <= _SURELY_THERE:
        return
    used = (np.diff(sp.csr_array(A).indptr) > 0) | (b != 0)
    sides = [_dense_side(used[rows], cone.parameter) for cone, index in blocks for rows in index]
    needed = _BYTES_PER_PAIR * sum((side * (side + 1) / 2) ** 2 for side in sides)
    if needed > (limit := available()):
        raise BeyondMemory(
            f"a semidefinite cone of side {max(sides)} is beyond memory: Clarabel would need about "
            f"{needed / 1e9:.3g} GB, and there are {limit / 1e9:.3g}. Use a first-order solver, "
            "such as SCS"
        )


def _dense_side(used: Array, side: int) -> int:
    """Of the largest clique in its Cholesky factor: Clarabel splits a sparse cone into those."""
    if used.all():
        return side
    j, i = np.tril_indices(side)
    pattern = sp.coo_array((np.ones(used.sum()), (i[used], j[used])), shape=(side, side))
    factor = ldl(pattern + pattern.T + 2 * side * sp.eye_array(side))
    return int(np.diff(factor.L.indptr).max()) if factor else side
