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

from ..base import EPS, Array, Matrix
from ..form.cones import Cone, ConeLayout
from ..form.description import Description, Multipliers
from ..form.quadratic import Folding
from ..form.simple import Simple
from ..kernels import exact_product
from ..search.oracle import Block, Oracle
from ..search.oracle.domain import edge_offsets
from .assumptions import Assumption
from .bound import lower_bound
from .budgets import priced
from .candidates import Dual, Farkas
from .implied import with_implied_box
from .lagrangian import Lagrangian
from .statement import Statement

_CONSTANTS = 4 * EPS  # constraints that conflict by this share of their constants do not conflict
_OF_THE_MARGIN = 0.1  # that a correction may cost


class _Edge(NamedTuple):
    """Ax + b ≥ 0, and > 0 if the atom is infinite at the edge."""

    block: Hashable
    A: Matrix
    b: Array
    open: bool


def _edge(block: Block, wanted: Mapping[Hashable, Array]) -> list[_Edge]:
    if block.name not in wanted:
        return []
    at = wanted[block.name]
    pole = block.loss.without_edge_rows(at)[1] == math.inf
    return [_Edge(block.name, block.A.explicit(at), edge_offsets(block)[at], pole)]


def _constraints(statement: Statement, edges: list[_Edge]) -> Description:
    psi = statement.description(conic=True)
    padding = sp.eye_array(statement.oracle.n, psi.size, format="csr")
    A = sp.vstack([psi.A, *(-edge.A @ padding for edge in edges)], "csr")
    b = np.concatenate([psi.b, *(edge.b for edge in edges)])
    cones = psi.cones + ConeLayout((Cone("nonneg", b.size - psi.b.size),))
    bare = replace(psi, simple=Simple.nothing(psi.size), ridge=None, P=None, linear=None)
    return replace(bare, constant=0.0, folding=Folding(), A=A, b=b, cones=cones)


def refutation(statement: Statement, farkas: Farkas) -> tuple[Assumption, ...] | None:
    """What the proof of infeasibility assumes; None if there is no such proof."""
    found = {edge.block: edge for edge in statement.oracle.rows.sum(_edge, farkas.edges)}
    edges = [found[name] for name in farkas.edges]
    psi, n = _constraints(statement, edges), statement.oracle.n
    if not (np.isfinite(psi.b).all() and np.isfinite(farkas.z).all()):
        return None
    dual = Dual(
        x=np.zeros(n),
        rows=lambda block: np.zeros(block.loss.size),
        subgradient=np.zeros(n),
        multipliers=Multipliers(True, farkas.z, np.zeros(psi.size - n)),
        balanced=np.ones(n, bool),
        precise=True,
        find_basis=farkas.find_basis,
    )
    lagrangian = Lagrangian(Oracle.zero(n), psi, psi.simple, dual)
    z = lagrangian.z
    bound = lower_bound(lagrangian, dual, max(float(lagrangian.height.mid), 0.0))
    if bound.value > _CONSTANTS * float(np.abs(z) @ np.abs(psi.b)):
        return bound.assumptions
    # With no margin at all, the constraints may still hold a row on a pole.
    marks = [np.full(edge.b.size, edge.open) for edge in edges]
    poles = np.concatenate([np.zeros(psi.b.size - sum(map(len, marks)), bool), *marks])
    balanced = not lagrangian.slope().size.any()
    level = exact_product(psi.b[None], z).rounded()
    touching = bound.value >= 0 or (balanced and level.mid[0] <= -level.radius[0])
    return () if touching and z[poles].any() and not bound.assumptions else None


def overdraft(statement: Statement, dual: Dual) -> tuple[Assumption, ...] | None:
    """The same for Σλg > 0 on all of dom ψ. The multipliers are for ψ's constraints alone."""
    if statement.constraints_alone is None:
        return None
    psi, n = statement.constraints_alone().description, statement.oracle.n
    oracle = priced(Oracle.zero(n), statement.budgets, dual.prices)
    lagrangian = Lagrangian(oracle, psi, with_implied_box(psi), dual)
    bound = lower_bound(lagrangian, dual, _OF_THE_MARGIN * max(float(lagrangian.height.mid), 0.0))
    return bound.assumptions if bound.value > _CONSTANTS * lagrangian.scale else None
