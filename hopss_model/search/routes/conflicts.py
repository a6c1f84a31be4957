"""Linear constraints that a point misses by a hair: mend the point, or show that none does better.

Margins that were rounded, so that they no longer add up to the same total, are the usual cause.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base import TINY, Array, SubproblemError, largest
from ...check.feasibility import missed_rows, plain_rows
from ...form.cones import Cone
from ...kernels import exact_product
from ..conic.cone_product import Cones
from ..conic.program import Infeasible, Program
from ..witnesses.refuting import refuting
from ..workspace import NoStart, Offers, Workspace
from .start import FAR_OUTSIDE

_NEARBY = 1e4  # times the miss: a row with more slack has no part in it


def reconciled(work: Workspace, x: Array) -> Offers[Array]:
    """Clarabel looks at the rows near x, magnified until the miss is 1.

    Raises NoStart if they conflict by more than a point may miss them.
    """
    progress = work.progress
    if progress.refuted or not missed_rows(work.psi.description, x).any():
        return x
    own, n = work.form.psi.conic, x.size
    y = np.concatenate([x, np.zeros(own.size - n)])
    slack, terms = exact_product(own.A, -y, own.b).rounded().mid, own.row_terms(y) + TINY
    miss = largest(missed_rows(own, x) / terms)
    if not 0 < miss <= FAR_OUTSIDE:
        return x
    near = plain_rows(own, n) & (slack <= _NEARBY * miss * terms)
    equal, other = np.flatnonzero(near & own.cones.equal), np.flatnonzero(near & ~own.cones.equal)
    rows, cones = np.r_[equal, other], Cones((Cone("zero", equal.size), Cone("nonneg", other.size)))
    sizes = np.where(x == 0, largest(x), np.abs(x))
    nearness = sp.diags_array(1 / np.maximum(sizes, largest(x) / _NEARBY) ** 2, format="csr")
    program = Program(nearness, np.zeros(n), own.A[rows][:, :n], slack[rows] / miss, cones)
    try:
        return np.clip(
            x + miss * program.solve(sizes).y, work.psi.conic.lower, work.psi.conic.upper
        )
    except Infeasible as hint:
        spread = sp.eye_array(own.b.size, format="csr")[rows]
        names = yield from refuting(work, [z @ spread for z in hint.multipliers])
        if names and progress.objection(x):
            raise NoStart.against(names) from None
    except SubproblemError:
        pass
    return x
