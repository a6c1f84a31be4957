"""A point at which CVXPY's own value of the objective is finite."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array
from ..compile.read.written_psi import WrittenPsi
from ..compile.reading import Reading
from .projecting import least_change

_LEAST_ROOM = 1e-100  # for a row whose terms are all zero
_NEAR = 1e6  # roundings from the edge
_MARGINS = 4.0 ** np.arange(8)  # in roundings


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
    change = least_change(A[near], abs(A[near]).sum(axis=1))
    for margin in _MARGINS:
        moved = x + change(np.maximum(margin * noise[near] - room[near], 0.0))
        if np.isfinite(_own_value(reading, psi, moved)):
            return moved
    return x


def _own_value(reading: Reading, psi: WrittenPsi, x: Array) -> float:
    psi.stand_in[0].save_value(x)
    return sum(float(np.sum(term.value)) for term in psi.on_stand_in(reading.terms or ()))
