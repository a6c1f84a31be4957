"""Multipliers that refute the constraints.

With no objective, F is 0 at every feasible point. So a positive lower bound on it, proved as any
other, shows that there is none.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix, is_zero
from ..base.sealing import read_only
from ..form.blocks import Blocks
from ..form.cones import Cone, ConeLayout
from ..form.description import Description, Multipliers
from ..form.form import Form
from ..form.maps.enclosed import errors_of_explicit
from ..form.quadratic import Folding
from ..form.rows import Rows, Smooth
from ..form.simple import Simple
from ..form.witness import Dual, Farkas
from ..kernels import UP, exact_product
from .assumptions import Assumption
from .budgets import priced
from .evaluated import Evaluated, RowsAt
from .lagrangian import DualRows, Lagrangian, budget_terms

_CONSTANTS = 4 * EPS  # constraints that conflict by this share of their constants do not conflict


class Conflict(NamedTuple):
    """When a bound on a Lagrangian without an objective shows that no point is feasible."""

    margin: float  # it is above this
    poles: Array | None = None  # or it is zero, and holds one of these rows where F is infinite

    def is_proved(
        self, lagrangian: Lagrangian, bound: float, assumptions: tuple[Assumption, ...]
    ) -> bool:
        if bound > self.margin:
            return True
        z, psi = lagrangian.z, lagrangian.psi
        if assumptions or self.poles is None or not z[self.poles].any():
            return False
        level = exact_product(psi.b[None], z).rounded().widened(np.sum(np.abs(z) * psi.b_error))
        balanced = not lagrangian.slope.size.any()
        return bound >= 0 or bool(balanced and level.mid[0] <= -level.radius[0])


class _Edge(NamedTuple):
    """Ax + b ≥ 0, and > 0 if the atom is infinite at the edge."""

    block: Hashable
    A: Matrix
    b: Array
    open: bool
    A_error: Matrix
    b_error: Array


def _edge(rows: Rows, wanted: Mapping[Hashable, Array]) -> list[_Edge]:
    if rows.name not in wanted:
        return []
    at = wanted[rows.name]
    pole = rows.loss.without_edge_rows(at)[1] == math.inf
    A, b, rounding = rows.A.explicit(at), rows.edge_offsets()[at], rows.rounding
    lost = np.abs(rounding.b_low) + rounding.b_radius + np.zeros(rows.loss.size)
    moved = b != (rows.b + np.zeros(rows.loss.size))[at]  # the edge is not at zero
    b_error = UP * (lost[at] + np.where(moved, EPS * np.abs(b), 0.0))
    return [_Edge(rows.name, A, b, pole, _errors_of_copy(rows, at, A), b_error)]


def _errors_of_copy(rows: Rows, at: Array, A: Matrix) -> Matrix:
    """For each entry of A, a copy of the rows `at`: how far the model's own may be from it."""
    rounding, errors = rows.rounding, errors_of_explicit(rows.A, at, A)
    if rounding.A_share:
        errors = errors + rounding.A_share * abs(A)
    if rounding.A_low is not None:
        errors = errors + abs(rounding.A_low.explicit(at))
    if not is_zero(rounding.A_norms):
        errors = errors + (A != 0).multiply(rounding.A_norms)
    return sp.csr_array(UP * errors)


def _constraints(form: Form, edges: list[_Edge]) -> Description:
    psi = form.psi.conic
    padding = sp.eye_array(form.n, psi.size, format="csr")
    A = sp.vstack([psi.A, *(-edge.A @ padding for edge in edges)], "csr")
    b = np.concatenate([psi.b, *(edge.b for edge in edges)])
    b_error = np.concatenate([psi.b_error + np.zeros(psi.b.size), *(e.b_error for e in edges)])
    cones = psi.cones + ConeLayout((Cone("nonneg", b.size - psi.b.size),))
    if psi.A_error is not None or any(edge.A_error.count_nonzero() for edge in edges):
        own = sp.csr_array(psi.A.shape) if psi.A_error is None else psi.A_error
        psi = replace(psi, A_error=sp.vstack([own, *(e.A_error @ padding for e in edges)], "csr"))
    bare = replace(psi, simple=Simple.nothing(psi.size), ridge=None, P=None, linear=None)
    return replace(bare, constant=0.0, folding=Folding(), A=A, b=b, b_error=b_error, cones=cones)


def _no_terms(x: Array) -> list[DualRows]:
    return [DualRows(RowsAt(x, Rows.empty(x.size)), np.zeros(1))]


def of_constraints(form: Form, farkas: Farkas) -> tuple[Lagrangian, Conflict] | None:
    """The Lagrangian of ψ's rows and of the domains' edges, at the origin."""
    found = {edge.block: edge for edge in form.f.rows.sum(_edge, farkas.edges)}
    edges = [found[name] for name in farkas.edges]
    psi, x = _constraints(form, edges), np.zeros(form.n)
    if not (np.isfinite(psi.b).all() and np.isfinite(farkas.z).all()):
        return None
    multipliers = Multipliers(True, farkas.z, np.zeros(psi.size - form.n))
    dual, terms = Dual(x, None, x, multipliers, precise=True), Blocks(_no_terms(x))
    lagrangian = Lagrangian(Smooth.zero(form.n), terms, psi, dual, implied=False)
    marks = [np.full(edge.b.size, edge.open) for edge in edges]
    poles = np.concatenate([np.zeros(psi.b.size - sum(map(len, marks)), bool), *marks])
    margin = _CONSTANTS * float(np.abs(lagrangian.z) @ np.abs(psi.b))
    return lagrangian, Conflict(margin, read_only(poles))


def of_budgets(point: Evaluated, dual: Dual) -> tuple[Lagrangian, Conflict]:
    """The same for Σλg on all of dom ψ. The multipliers are for ψ's constraints alone."""
    form, dual = point.form, replace(dual, x=point.x, radius=None)
    f = priced(Smooth.zero(form.n), form.budgets, dual.prices)
    terms = Blocks(_no_terms(point.x) + budget_terms(point, dual))
    lagrangian = Lagrangian(f, terms, form.psi.without_terms.description, dual)
    return lagrangian, Conflict(_CONSTANTS * lagrangian.scale)
