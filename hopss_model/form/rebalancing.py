"""Rebalance the cones in which CVXPY writes a bounded square.

‖x‖² ≤ t becomes ‖(1 − t, 2x)‖ ≤ 1 + t, which loses every digit when t is far from 1, and no scaling
of rows can mend it. But the cone is unchanged if the sum of its first two rows is multiplied, and
their difference divided, by the same number. A power of two rounds nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, is_zero
from ..kernels import UP
from .builder import ConeProgram


def balanced(program: ConeProgram) -> tuple[ConeProgram, Matrix | None]:
    """The same program in better rows, and the matrix that takes its multipliers back, if any."""
    if program.cones.polyhedral:
        return program, None
    A, b, label = program.A, program.b, program.cones.label
    first = np.flatnonzero(program.cones.rows_of("soc") & (label == np.arange(b.size)))
    first = first[np.r_[label, -1, -1][first + 2] == first]
    first = first[(b[first] > 0) & (b[first] == np.abs(b[first + 1]))]
    if not first.size:
        return program, None
    reach, stretch = 2 * abs(A[first]) @ upper_limits(program), np.ones(first.size)
    for sign in (1, -1):
        constant = abs(A[first] + sign * A[first + 1]).sum(axis=1) == 0
        fits = constant & (reach > 0) & (b[first] == sign * b[first + 1])
        stretch[fits] = (reach[fits] / (2 * b[first[fits]])) ** (sign / 2)
    stretch = 2.0 ** np.round(np.log2(stretch))
    first, stretch = first[stretch != 1], stretch[stretch != 1]
    # To sum and difference, stretch, and back: in three steps, so that nothing cancels.
    own, scale = np.ones(b.size), np.ones(b.size)
    own[first + 1], scale[first], scale[first + 1] = -1.0, stretch / 2, 1 / stretch / 2
    mix = sp.csr_array((np.ones(first.size), (first, first + 1)), shape=(b.size, b.size))
    mix = mix + mix.T + sp.diags_array(own)
    back, error = mix @ sp.diags_array(scale), program.b_error
    error = 0.0 if is_zero(error) else UP * (abs(back) @ (abs(mix) @ error))
    A, b = sp.csr_array(back @ (mix @ A)), back @ (mix @ b)
    errors = program.A_error
    errors = None if errors is None else sp.csr_array(UP * abs(back) @ (abs(mix) @ errors))
    return replace(program, A=A, b=b, b_error=error, A_error=errors), sp.csr_array(back @ mix)


def upper_limits(program: ConeProgram) -> Array:
    """For each variable, the least value at which it alone fills an inequality; 0 if none."""
    rows = program.cones.nonneg & (program.b > 0)
    A, limits = sp.coo_array(program.A[rows]), np.full(program.q.size, np.inf)
    rising = A.data > 0
    np.minimum.at(limits, A.col[rising], (program.b[rows][A.row] / A.data)[rising])
    return np.where(np.isfinite(limits), limits, 0.0)
