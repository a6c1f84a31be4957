"""quad_form in a cone. CVXPY's own factor leaves out every pivot below 2e-10 of the largest."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..base import largest
from ..form.squares import squares_of
from .compat import in_cones

_VOUCHED = 1e-5  # a matrix may be indefinite by this share of its largest entry, as if printed


class QuadraticForms:
    """A rule for CVXPY's Dcp2Cone. It notes the forms for which its cones are not proved."""

    def __init__(self) -> None:
        self.singular: list[int] = []

    def in_cones(self, form: cp.Expression, args: list[Any], **_: Any) -> tuple[Any, list[Any]]:
        x, P = args[0], args[1].value
        sign = 1.0 if form.is_atom_convex() else -1.0
        P = sign * (sp.csr_array(P, dtype=float) if sp.issparse(P) else np.atleast_2d(P))
        if not (size := largest(P.data if sp.issparse(P) else P)):
            return cp.Constant(0), []
        R, proved, left_out = squares_of(P)
        if left_out > _VOUCHED * size:
            raise ValueError("the matrix of a quad_form is indefinite")
        if not proved:
            self.singular.append(x.size)
        # The cone is best conditioned where the sum is near 1. A power of two rounds nothing.
        diagonal = np.sort(P.diagonal()[P.diagonal() > 0])
        unit = np.ldexp(1.0, np.frexp(np.sqrt(diagonal[(diagonal.size - 1) // 2]))[1] - 1)
        value, constraints = in_cones(cp.sum_squares(cp.Constant(R / unit) @ x))
        return sign * unit**2 * value, constraints
