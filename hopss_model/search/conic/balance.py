"""Rebalance the cones in which CVXPY writes a bounded square or exponential.

‖x‖² ≤ t becomes ‖(1 − t, 2x)‖ ≤ 1 + t, which loses every digit when t is far from 1, and no scaling
of rows can mend it. But the cone is unchanged if the sum of its first two rows is multiplied, and
their difference divided, by the same number.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base import TINY, Array, Matrix
from .program import Program

_MILD, _STEEPEST = 3.0, 600.0  # of an exponent: not worth a shift, and near overflow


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
    stretch = 2.0 ** np.round(np.log2(stretch))  # so that nothing is rounded
    first, stretch = first[stretch != 1], stretch[stretch != 1]
    # To sum and difference, stretch, and back: in three steps, so that nothing cancels.
    own, scale = np.ones(b.size), np.ones(b.size)
    own[first + 1], scale[first], scale[first + 1] = -1.0, stretch / 2, 1 / stretch / 2
    mix = sp.csr_array((np.ones(first.size), (first, first + 1)), shape=identity.shape)
    mix = mix + mix.T + sp.diags_array(own)
    back = mix @ sp.diags_array(scale)
    return replace(program, A=sp.csr_array(back @ (mix @ A)), b=back @ (mix @ b)), back @ mix


def shifted(program: Program) -> tuple[Program, Matrix]:
    """The same for exponential cones, whose (x, y, z) may be replaced by (x − ky, y, z/eᵏ).

    A budget on z, or a positive floor under x, tells its size.
    """
    A, b = sp.csr_array(program.A), program.b
    x = np.flatnonzero(program.cones.rows_of("exp"))[::3]
    back = sp.eye_array(b.size, format="csr")
    if not x.size:
        return program, back
    ceiling = abs(A[x + 2]) @ _upper_limits(program)
    floor = (-A[x]).maximum(0) @ _lower_limits(program)
    plain = (abs(A[x + 1]).sum(axis=1) == 0) & (b[x + 1] > 0)  # y is a constant
    y = np.where(plain, b[x + 1], 1.0)
    by_floor = np.where(floor > 0, np.maximum(floor + b[x], 0) / y, 0.0)
    k = np.where((ceiling > 0) & (b[x + 2] == 0), np.log(ceiling / y + TINY), by_floor)
    k = np.where(plain & (np.abs(k) > _MILD), np.clip(k, -_STEEPEST, _STEEPEST), 0.0)
    if not k.any():
        return program, back
    scale = np.ones(b.size)
    scale[x + 2] = np.exp(-k)
    M = sp.diags_array(scale) + sp.csr_array((-k, (x, x + 1)), shape=back.shape)
    return replace(program, A=sp.csr_array(M @ A), b=M @ b), sp.csr_array(M.T)


def _lower_limits(program: Program) -> Array:
    """For each variable, the least value at which it alone meets an inequality; 0 if none."""
    rows = program.cones.nonneg & (program.b < 0)
    A, limits = sp.coo_array(program.A[rows]), np.zeros(program.q.size)
    alone = (A.data < 0) & (np.bincount(A.row, minlength=A.shape[0])[A.row] == 1)
    np.maximum.at(limits, A.col[alone], (program.b[rows][A.row] / A.data)[alone])
    return limits


def _upper_limits(program: Program) -> Array:
    """For each variable, the least value at which it alone fills an inequality; 0 if none."""
    rows = program.cones.rows_of("nonneg") & (program.b > 0)
    A, limits = sp.coo_array(program.A[rows]), np.full(program.q.size, np.inf)
    rising = A.data > 0
    np.minimum.at(limits, A.col[rising], (program.b[rows][A.row] / A.data)[rising])
    return np.where(np.isfinite(limits), limits, 0.0)
