"""Programs that are beyond memory. A failed allocation in Clarabel would abort the process."""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...compile import capacity
from ...compile.capacity import BYTES_PER_PAIR, SURELY_THERE, refuse_bytes, refuse_large_cones
from ...kernels.factor import envelope, ldl
from .cone_product import Cones

_BYTES_PER_ENTRY, _BYTES_PER_FACTOR = 100, 12  # of the program, and of its factor
_FITTING: deque[tuple[Any, ...]] = deque(maxlen=8)  # a run solves one shape many times


def refuse_beyond_memory(
    P: Matrix, q: Array, A: Matrix, b: Array, cones: Cones, seconds: float
) -> None:
    """For Clarabel's own arguments. Raises TimeoutError if it takes more seconds to tell."""
    blocks = [(cone, index) for cone, index in cones.curved if cone.kind == "psd"]
    if BYTES_PER_PAIR * sum(index.size * cone.size for cone, index in blocks) > SURELY_THERE:
        used = (np.bincount(A.indices, minlength=b.size) > 0) | (b != 0)
        sides = [_dense_side(used[rows], cone.parameter) for cone, at in blocks for rows in at]
        refuse_large_cones(sides)
    data, size = _BYTES_PER_ENTRY * (P.nnz + A.nnz), q.size + b.size
    refuse_bytes("the cone program", data)
    dense = data + _BYTES_PER_FACTOR * size**2 / 2
    if dense <= SURELY_THERE or (key := (A.shape, A.nnz, P.nnz)) in _FITTING:
        return
    if (
        dense > (limit := capacity.available())
        and data + _BYTES_PER_FACTOR * _envelope(P, A) > limit
    ):
        entries = _probed((P, q, A, b, cones.described()), seconds)
        refuse_bytes("the factor of the cone program", data + _BYTES_PER_FACTOR * entries)
    _FITTING.append(key)


def _envelope(P: Matrix, A: Matrix) -> float:
    """The entries of the factor in a banded order, with full rows last. Clarabel's has fewer."""
    K = sp.bmat([[P, None], [A, sp.eye_array(A.shape[0])]], "csr") != 0
    lengths, full = envelope(K + K.T)
    return float(full) * K.shape[0] + float(lengths.sum())


def _probed(arguments: tuple[Any, ...], seconds: float) -> float:
    """The entries of Clarabel's factor, from a process that may die of them; 0 if none starts."""
    command = [sys.executable or "python", "-P", str(Path(__file__).with_name("probe.py"))]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        told = subprocess.run(
            command,
            input=pickle.dumps(arguments),
            capture_output=True,
            env=environment,
            timeout=seconds if seconds < math.inf else None,
        ).stdout.split()
    except subprocess.TimeoutExpired:
        raise TimeoutError from None
    except OSError:
        return 0.0
    return float(told[1]) if told[1:] else math.inf if told else 0.0


def _dense_side(used: Array, side: int) -> int:
    """Of the largest clique in its Cholesky factor: Clarabel splits a sparse cone into those."""
    if used.all():
        return side
    j, i = np.tril_indices(side)
    pattern = sp.coo_array((np.ones(used.sum()), (i[used], j[used])), shape=(side, side))
    factor = ldl(pattern + pattern.T + 2 * side * sp.eye_array(side))
    return int(np.diff(factor.L.indptr).max()) if factor else side
