"""Rebalance the cones in which CVXPY writes a bounded square.

‖x‖² ≤ t becomes ‖(1 − t, 2x)‖ ≤ 1 + t, which loses every digit when t is far from 1, and no scaling
of rows can mend it. But the cone is unchanged if the sum of its first two rows is multiplied, and
their difference divided, by the same number.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from .program import Program


def balanced(program: Program) -> tuple[Program, Matrix]:
    """The same program in better rows, and the matrix that takes its multipliers back."""
    A, b, label = sp.csr_array(program.A), program.b, program.cones.label
    first = np.flatnonzero(program.cones.rows_of("soc") & (label == np.arange(b.size)))
    first = first[np.r_[label, -1, -1][first + 2] == first]
    identity = sp.eye_array(b.size, format="csr")
    if not first.size:
        return program, identity
    reach, stretch = 2 * abs(A[first]) @ _upper_limits(program), np.ones(first.size)
    for sign in (1, -1):
        constant = abs(A[first] + sign * A[first + 1]).sum(axis=1) == 0
        fits = constant & (reach > 0) & (b[first] > 0) & (b[first] == sign * b[first + 1])
        stretch[fits] = (reach[fits] / (2 * b[first[fits]])) ** (sign / 2)
    first, stretch = first[stretch != 1], stretch[stretch != 1]
    # To sum and difference, stretch, and back: in three steps, so that nothing cancels.
    own, scale = np.ones(b.size), np.ones(b.size)
    own[first + 1], scale[first], scale[first + 1] = -1.0, stretch / 2, 1 / stretch / 2
    mix = sp.csr_array((np.ones(first.size), (first, first + 1)), shape=identity.shape)
    mix = mix + mix.T + sp.diags_array(own)
    back = mix @ sp.diags_array(scale)
    return replace(program, A=sp.csr_array(back @ (mix @ A)), b=back @ (mix @ b)), back @ mix


def _upper_limits(program: Program) -> Array:
    """For each variable, the least value at which it alone fills an inequality; 0 if none."""
    rows = program.cones.rows_of("nonneg") & (program.b > 0)
    A, limits = sp.coo_array(program.A[rows]), np.full(program.q.size, np.inf)
    rising = A.data > 0
    np.minimum.at(limits, A.col[rising], (program.b[rows][A.row] / A.data)[rising])
    return np.where(np.isfinite(limits), limits, 0.0)
