"""What the method and one conic solve of the whole problem would each cost, from the sizes alone.

The unit is about a second on one core. Only ratios decide, and no clock does, so a model takes the
same route every time.
"""

from __future__ import annotations

import math
from enum import StrEnum
from typing import NamedTuple

from ...form.atoms import LogSumExp, QuadraticForm, Separable
from ...form.cones import ConeLayout
from ..oracle import Block, Oracle
from ..penalties import Penalty, Structured
from ..penalties.structured import FEW_EQUALITIES
from .calling import ITERATIONS
from .cone_product import Cones
from .loss_cones import pattern_of

# One of Clarabel's iterations costs this much for each
_ENTRY, _LINE, _ELIMINATION = (
    6e-8,
    2.5e-7,
    3e-10,
)  # entry; row or column; product in its factorisation
_CURVED, _SEMIDEFINITE = 1e-6, 5e-11  # cone that is not linear; cube of a semidefinite one's rows
_SETUP = 4e-3  # of any conic solve, in Python
_STEP, _MULTIPLICATION = (
    3e-4,
    1e-10,
)  # without Clarabel: of a subproblem in Python, and of a multiplication
_SUBPROBLEMS, _IF_QUADRATIC = 10, 5  # in a run of the method


class RouteName(StrEnum):
    METHOD = "the proximal-point method"
    ONE_SOLVE = "handed to Clarabel, in one conic solve"
    ROWS = "exact steps on the rows in doubt, found by smoothing where there are many"
    CORNER = "coordinate by coordinate"


class Estimate(NamedTuple):
    whole: float  # infinite if f has no conic form here
    subproblem: float
    method: float


def _in_cones(block: Block) -> float:
    """What the block's rows add to an iteration, their entries aside."""
    loss = block.loss
    if isinstance(loss, QuadraticForm):
        return _ENTRY * loss.matrix.size
    if isinstance(loss, LogSumExp):
        return loss.size * (_CURVED + 4 * _LINE)
    if not (isinstance(loss, Separable) and (pattern := pattern_of(loss.atom))):
        return math.inf
    cones = Cones(tuple(cone for cone, _ in pattern.cones))
    return loss.size * (_of_cones(cones) + _LINE * pattern.linear.size)


def _of_cones(cones: ConeLayout) -> float:
    cost = _LINE * cones.linear.size
    for cone, index in cones.curved:
        cost += len(index) * (_CURVED + _SEMIDEFINITE * cone.size**3 * (cone.kind == "psd"))
    return cost


def _has_curvature(oracle: Oracle) -> bool:
    return bool(oracle.costs().entries or oracle.has_ridge)


def first_route(oracle: Oracle, psi: Penalty) -> RouteName:
    """Under the default options."""
    closed = isinstance(psi, Structured)
    if _has_curvature(oracle):
        if closed and psi.description.b.size <= FEW_EQUALITIES:
            return RouteName.METHOD
    elif closed and not (psi.description.b.size or psi.description.simple.groups):
        return RouteName.METHOD if psi.description.ridge else RouteName.CORNER
    costs = estimate(oracle, psi)
    return RouteName.ONE_SOLVE if costs.whole < costs.method else RouteName.METHOD


def estimate(oracle: Oracle, penalty: Penalty) -> Estimate:
    psi, costs, n = penalty.description, oracle.costs(), oracle.n
    # The rows are eliminated first, or the columns, or what results is sparse.
    hessian = min(costs.pairs, float(n) ** 2, costs.entries + float(costs.rows) ** 2)
    factor = min(float(n) ** 3, hessian**1.5) / 3
    shared = _ENTRY * psi.A.nnz + _of_cones(psi.cones) + _LINE * psi.size + _ELIMINATION * factor
    in_cones = oracle.rows.sum(_in_cones) if oracle.rows.in_memory else math.inf
    gram = min(costs.pairs, costs.entries * costs.rows) / 2
    whole = _SETUP + ITERATIONS * (shared + in_cones + _ENTRY * costs.entries + _ELIMINATION * gram)
    # A quadratic with equalities alone is a single linear system, which Clarabel solves as such.
    crowded = psi.b.size > FEW_EQUALITIES and (penalty.pivots or not costs.curved)
    subproblem = _MULTIPLICATION * (costs.gradient + min(costs.dense, ITERATIONS * costs.gradient))
    if psi.conic or crowded:
        subproblem += _SETUP + ITERATIONS * (shared + _ENTRY * hessian / 2)
    else:
        subproblem += _STEP + shared
    if not _has_curvature(oracle):
        return Estimate(whole, subproblem, math.inf)
    method = subproblem * (_SUBPROBLEMS if costs.curved else _IF_QUADRATIC)
    return Estimate(whole, subproblem, method)
