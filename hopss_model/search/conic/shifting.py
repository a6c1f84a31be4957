"""Shift exponential cones to the size that their neighbours tell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base import TINY, Array, Matrix
from ...form.rebalancing import upper_limits
from .program import Program

_MILD, _LARGEST_SHIFT = 3.0, 600.0  # of an exponent: not worth a shift, and near overflow


def shifted(program: Program) -> tuple[Program, Matrix]:
    """The same program in better rows, and the matrix that takes its multipliers back.

    A cone's (x, y, z) may be replaced by (x − ky, y, z/eᵏ). A budget on z, or a positive floor
    under x, tells its size.
    """
    A, b = sp.csr_array(program.A), program.b
    x = np.flatnonzero(program.cones.rows_of("exp"))[::3]
    back = sp.eye_array(b.size, format="csr")
    if not x.size:
        return program, back
    ceiling = abs(A[x + 2]) @ upper_limits(program)
    floor = (-A[x]).maximum(0) @ _lower_limits(program)
    plain = (abs(A[x + 1]).sum(axis=1) == 0) & (b[x + 1] > 0)  # y is a constant
    y = np.where(plain, b[x + 1], 1.0)
    by_floor = np.where(floor > 0, np.maximum(floor + b[x], 0) / y, 0.0)
    k = np.where((ceiling > 0) & (b[x + 2] == 0), np.log(ceiling / y + TINY), by_floor)
    k = np.where(plain & (np.abs(k) > _MILD), np.clip(k, -_LARGEST_SHIFT, _LARGEST_SHIFT), 0.0)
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
