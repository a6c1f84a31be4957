"""Multipliers that a proof can work with: balanced to rounding, and strictly inside their cones.

An interior-point method ends with a residual about as large as its distance from the cones'
boundary. Alternating projections with momentum, on the balance and on a slightly smaller cone, mend
that for the price of one factorisation, which has none of the cones' dense blocks.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base import TINY, SubproblemError
from ...check.membership import room_in_dual
from ...kernels.factor import saddle_solver
from .calling import spend
from .polish import Conditions, Solution

_MOST_PROJECTIONS = 70
_MARGIN_KEPT = 0.02  # of the margin that was aimed for
_LEAST_MARGIN, _LARGEST_MARGIN = 1e-13, 1e-9
_REGULARISATION = 1e-13


def restored_duals(conditions: Conditions, found: Solution, spare: float) -> Solution | None:
    """`spare` is what the margin may add to the gap. y moves only where P gives it a slope."""
    P, q, A, cones = conditions.P, conditions.q, conditions.A, conditions.cones
    n, (y, s, z) = q.size, found[:3]
    margin = np.clip(spare / max(float(cones.axis @ s), TINY), _LEAST_MARGIN, _LARGEST_MARGIN)
    floor, curved = margin * cones.axis, P.diagonal() > 0
    norms = np.sqrt(P.diagonal() + (A * A).sum(axis=0))
    D = sp.diags_array(1 / np.where(norms > 0, norms, 1.0))
    B, identity = A @ D, sp.eye_array(n)
    K = sp.bmat([[D @ P @ D + _REGULARISATION * identity, B.T], [B, -sp.eye_array(z.size)]], "csc")
    last = z
    try:
        solve = saddle_solver(K, n)
        for k in range(_MOST_PROJECTIONS):
            spend()
            ahead, last = z + k / (k + 3) * (z - last), z
            z = floor + cones.nearest_dual(ahead - floor)
            move = solve(np.r_[-(D @ (P @ y + q + A.T @ z)), np.zeros(z.size)])
            y, z = y + curved * (D @ move[:n]), z + move[n:]
            if not np.isfinite(z).all():
                return None
            if np.all(room_in_dual(cones, z - _MARGIN_KEPT * floor)[~cones.equal] > 0):
                break
    except SubproblemError:
        return None
    return conditions.measured(y, s, z)
