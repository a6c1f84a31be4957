"""A step's multipliers, as proposals for a bound."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....base import Array
from ....form.description import Multipliers
from ...oracle import Block, Oracle
from ...oracle.priced import priced
from ...penalties import Penalty
from ...witnesses.duals import sample_for
from ...witnesses.proposal import Proposal
from ...witnesses.tangents import Tangents
from .local import Local, LocalStep

_NEARLY = 1e-7


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The hinges' dual values and the smooth rows' tangents, drawn towards their rest by θ."""

    x: Array
    steps: Mapping[Hashable, Array]  # by smooth block, along which its tangent is taken
    hinges: Mapping[Hashable, Array]
    theta: float
    row_limits: Hashable = None  # the block that is left as it is

    def __call__(self, block: Block) -> Array:
        if block.name not in self.hinges:
            return Tangents(self.x, (self.steps[block.name],), self.theta)(block)
        v, rest = (
            self.hinges[block.name],
            block.loss.admitted(block.loss.dual_at_rest(block.linear_term)),
        )
        return v if block.name == self.row_limits else rest + self.theta * (v - rest)


class Proposed(NamedTuple):
    dual: Proposal
    slope: Array  # that ψ's multipliers balance

    def versions(self) -> Iterator[Proposal]:
        """From the cheapest up."""
        yield replace(self.dual, sample=sample_for(self.slope.size))
        yield self.dual.with_care()


def proposed(local: Local, psi: Penalty, step: LocalStep) -> Proposed:
    minorant, d, row_limits = step.minorant, step.minorant.d, None
    prices = _levelled(local, step.prices)
    steps = {block.name: d for block in local.oracle.rows.items}
    for budget, before, price in zip(local.budgets, step.curved_at, step.prices, strict=True):
        row_limits = budget.oracle.rows.items[0].name if budget.rowwise else row_limits
        # The step saw this budget's curvature at the price before it.
        steps |= {block.name: d * before / (price or 1.0) for block in budget.oracle.rows.items}
    rows, multipliers = (
        Shrunk(step.centre, steps, step.hinges, local.share, row_limits),
        minorant.multipliers(),
    )
    whole = priced(local.oracle, local.budgets, prices)
    slope = _slope(whole, rows, minorant.z)
    theta = _shrinkage(whole, psi, slope, multipliers, local.share) if row_limits is None else 1.0
    if theta < 1:
        rows, multipliers = (
            replace(rows, theta=theta * rows.theta),
            multipliers._replace(z=theta * multipliers.z),
        )
        slope = _slope(whole, rows, minorant.z)
    subgradient, balanced = minorant.simple_subgradient(-slope), np.ones(d.size, bool)
    return Proposed(
        Proposal(minorant.z, rows, subgradient, multipliers, balanced, prices=prices), slope
    )


def _levelled(local: Local, prices: Array) -> Array:
    """Prices that nearly cancel a variable's cost, as those under a maximum do, cancel it fully."""
    slopes, costs = np.array([b.oracle.linear for b in local.budgets]), local.oracle.linear
    prices = prices.copy()
    for j in np.flatnonzero(slopes.any(axis=0) & (costs != 0)) if prices.size else ():
        if abs((paid := prices @ slopes[:, j]) + costs[j]) <= _NEARLY * abs(costs[j]):
            prices[slopes[:, j] != 0] *= -costs[j] / paid
    return prices


def _slope(whole: Oracle, rows: Shrunk, z: Array) -> Array:
    slope = whole.linear + whole.ridge.gradient(z)
    for block in whole.rows.items:
        u = block.loss.slope(block.loss.admitted(rows(block))).mid
        slope = slope + block.A.tdot(u if block.linear_term is None else u + block.linear_term)
    return slope


def _shrinkage(
    whole: Oracle, psi: Penalty, slope: Array, multipliers: Multipliers, share: float
) -> float:
    """What takes the solve's error out of the norms' dual balls again, if that is as small."""
    penalised = psi.confined(True) & ~psi.confined(False) & (whole.ridge.mu == 0)
    if multipliers.conic or not penalised.any() or whole.linear[penalised].any():
        return 1.0
    pull = slope + psi.description.transposed @ multipliers.z
    theta = psi.shrinkage(pull * penalised / (1 + share) * 2)
    return theta * (1 + share) / 2 if 1 - 20 * (1 - share) < theta < 1 else 1.0
