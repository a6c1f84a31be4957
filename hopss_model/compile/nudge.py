"""A point at which CVXPY's own value of the objective is finite."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..base import EPS, Array, largest
from .read.written_psi import WrittenPsi
from .reading import Reading

_LEAST_ROOM = 1e-100  # for a row whose terms are all zero
_NEAR = 1e6  # roundings from the edge
_MARGINS = 4.0 ** np.arange(8)  # in roundings
_SOLVE = {"atol": 1e-12, "btol": 1e-12}


def nudge_inside(reading: Reading, psi: WrittenPsi, x: Array) -> Array:
    """Move x by a few roundings, so that rows on the edge of a domain evaluate inside it.

    CVXPY's value is NaN at −1e-17 under a root, and at 0 under a logarithm of weight zero.
    """
    if not (psi.domains and reading.terms) or np.isfinite(_own_value(reading, psi, x)):
        return x
    A = sp.vstack([domain.rows.explicit(x.size) for domain in psi.domains], "csr")
    b = np.concatenate([domain.rows.offset for domain in psi.domains])
    room, noise = A @ x + b, EPS * (abs(A) @ np.abs(x) + np.abs(b)) + _LEAST_ROOM
    near = room <= _NEAR * noise
    for margin in _MARGINS:
        wanted = np.maximum(margin * noise[near] - room[near], 0.0)
        size = largest(wanted) or 1.0
        moved = x + size * lsqr(A[near], wanted / size, **_SOLVE)[0]
        if np.isfinite(_own_value(reading, psi, moved)):
            return moved
    return x


def _own_value(reading: Reading, psi: WrittenPsi, x: Array) -> float:
    psi.stand_in[0].save_value(x)
    return sum(float(np.sum(term.value)) for term in psi.on_stand_in(reading.terms or ()))
