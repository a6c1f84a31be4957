"""A dual point as the search holds it, and how it is put to the checks."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...base import Array
from ...check import Shortfall
from ...check.lagrangian import Lagrangian
from ...form.description import Multipliers
from ...form.witness import Dual, Radius
from ..workspace import Offers, Workspace
from .correcting import offer_corrections
from .tangents import Recipe

_OF_THE_MARGIN = 0.1  # by which the budgets are exceeded, that a correction may cost


@dataclass(frozen=True, eq=False)
class Proposal:
    """As a `Dual`, with a recipe for the dual points that can travel to wherever the rows are."""

    x: Array
    rows: Recipe
    subgradient: Array
    multipliers: Multipliers = field(default_factory=Multipliers)
    balanced: Array | None = None  # the columns that a correction may be worth finding for
    precise: bool = False
    sample: int | None = None  # rows that should be enough to show the curvature
    radius: Radius | None = None
    prices: Array = field(default_factory=lambda: np.zeros(0))

    def witness(self, work: Workspace, objective: bool = True) -> Dual:
        rows = work.oracle.rows.map(self.rows) if objective else None
        budgets = tuple(budget.oracle.rows.map(self.rows) for budget in work.budgets)
        held = (self.subgradient, self.multipliers, self.prices, budgets, self.precise, self.radius)
        return Dual(self.x, rows, *held)

    def with_care(self) -> Proposal:
        """With all the rows, in extended precision, and with a change of basis if need be."""
        return replace(self, sample=None, precise=True)


class Reply(NamedTuple):
    bound: float = -math.inf
    ideal: float = -math.inf  # the bound, were there no rounding and no imbalance
    lagrangian: Lagrangian | None = None


def offer(work: Workspace, proposal: Proposal, gap: float = 0.0) -> Offers[Reply]:
    """`gap` is one that would do, if it is more than the tolerance allows."""
    found = yield proposal.witness(work)
    lagrangian = found.lagrangian
    assert lagrangian is not None
    gap = max(work.progress.allowance(float(lagrangian.height.mid)), gap)
    if not math.isfinite(gap):
        return Reply()
    last = yield from _corrected(work, proposal, found, gap)
    ideal = float(lagrangian.height.mid - lagrangian.matched.sum())
    return Reply(max(found.bound, last.bound), ideal if ideal == ideal else -math.inf, lagrangian)


def offer_against_budgets(work: Workspace, proposal: Proposal) -> Offers[bool]:
    """Whether it proves that no point keeps within them."""
    found = yield proposal.witness(work, objective=False)
    assert found.lagrangian is not None
    margin = max(float(found.lagrangian.height.mid), 0.0)
    last = yield from _corrected(work, proposal, found, _OF_THE_MARGIN * margin)
    return bool(found.proof or last.proof)


def _corrected(
    work: Workspace, proposal: Proposal, found: Shortfall, gap: float
) -> Offers[Shortfall]:
    balanced = np.zeros(work.form.n, bool) if proposal.radius else proposal.balanced
    oracles = [work.oracle, *(budget.oracle for budget in work.budgets)]
    return offer_corrections(found, balanced, gap, oracles, proposal.sample)
