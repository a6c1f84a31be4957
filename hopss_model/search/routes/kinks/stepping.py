"""Steps by small cone programs, with the prices of the budgets and the length to expect."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np

from ....base import EPS, Array, largest
from ...conic.polish import Solution
from ...oracle import Oracle
from ...oracle.priced import BudgetOracle, priced
from ...penalties import Penalty
from .local import Care, Local, LocalStep
from .norms import in_own_units
from .working import Working

_FIRST_CAP, _CAP_RISE, _HIGHEST_CAP = 10, 10, 1e8  # times a budget's likely price
_LENGTHS = 0.5 ** np.arange(12)
_REMEMBERED = 3  # a step must beat the worst of so many points, so that a curved budget lets it by
_ROUNDING = 64 * EPS  # of the objective
_ZOOM = 1e-3  # the most by which one step may shorten the next that is expected
_CAUTION = 1e-2  # on that length, after a step that had to be cut
_FAINT_PRICE = 1e-4  # of its cap, at which a budget without a price still tells the scales
_NEAR = 1e-3  # of the objective: after a smaller gain, the exact curvature is worth its cost


class BudgetsExceeded(Exception):
    """No price makes the budgets hold."""


class Stepping:
    """Unless it is `feasibility_only`, the caps rise until the budgets hold."""

    def __init__(
        self,
        x: Array,
        local: Local,
        psi: Penalty,
        tightened: Callable[[Array], Array],
        feasibility_only: bool,
    ) -> None:
        self.x, self.psi, self.tightened, self.feasibility_only = (
            x,
            psi,
            tightened,
            feasibility_only,
        )
        oracle, limits = local.oracle, [budget.oracle for budget in local.budgets]
        pull = _pull(x, [oracle, *limits])
        reach = np.where(pull > 0, 1 / np.sqrt(pull * x.size), 0.0)

        def worth(f: Oracle) -> float:
            return float(np.abs(f.at(x).gradient) @ reach + f.ridge.mu @ reach**2)

        # A level has no rows. It moves by as much as the budgets that it is in.
        sizes = np.array([worth(g) + abs(g.value(x)) or 1.0 for g in limits])
        slopes = np.array([g.linear for g in limits]).reshape(-1, x.size) * (pull == 0)
        self._levels = slopes**2 / sizes[:, None]
        pull = psi.complete_metric(pull + (1 / sizes) @ self._levels / x.size)
        reach = 1 / np.sqrt(pull * x.size)
        swing = sum(abs(psi.value(x + s * reach) - psi.value(x)) for s in (1, -1)) / 2
        gain = worth(oracle) + (swing if swing < math.inf else 0.0)
        self.worth = gain if 0 < gain < math.inf else 1.0  # about what the objective can gain
        self.prices, self.length = self.worth / sizes, math.sqrt(self.worth)
        self.gain, self._cut = math.inf, True
        self.caps = (1 if feasibility_only else _FIRST_CAP) * self.prices
        self._likely = self.prices.copy()
        self._recent = deque[tuple[float, Array]](maxlen=_REMEMBERED)
        self._last: Solution | None = None

    def expect_price(self, k: int, price: float) -> None:
        if price > 0 and not self.feasibility_only:
            self._likely[k], self.caps[k] = price, _FIRST_CAP * price

    def begin(self, x: Array, length: float | None = None) -> None:
        """Forget the last steps, which were on another problem."""
        self.x, self.length, self._last = x, length or self.length, None
        self._recent.clear()

    def metric(self, oracle: Oracle, budgets: Sequence[BudgetOracle]) -> Array:
        prices = np.maximum(self.prices, _FAINT_PRICE * self.caps)[: len(budgets)]
        whole = priced(oracle, budgets, prices).transformed(partial(in_own_units, self.x))
        scales = whole.column_scales(self.x)
        return self.psi.complete_metric(scales + prices @ self._levels[: len(budgets)])

    def size(self, local: Local) -> float:
        """Of the objective, with the budgets' terms at their prices."""
        constants = np.array([abs(budget.oracle.constant) for budget in local.budgets])
        own = abs(local.oracle.value(self.x) + self.psi.value(self.x))
        return max(own + float(self.prices[: constants.size] @ constants), EPS * self.worth)

    def step(self, local: Local, working: Mapping[Hashable, Working], metric: Array) -> LocalStep:
        """Find one, and go along it as far as that lowers the objective and the excesses."""
        own, x = slice(len(local.budgets)), self.x
        if self.gain == math.inf and not working:
            self.length = max(self.length, largest(local.oracle.at(x).gradient / np.sqrt(metric)))
        rough = not working and self.gain > _NEAR * self.size(local)
        sizes, care = self.length / np.sqrt(metric), Care(rough, majorised=rough and self._cut)
        while True:
            caps = self.caps[own].copy()
            step = local.step(x, working, self.prices[own], caps, sizes, self._last, care)
            if self.feasibility_only or not step.exceeded.any():
                break
            self.caps[own] *= np.where(step.exceeded, _CAP_RISE, 1.0)
            if np.any(self.caps > _HIGHEST_CAP * self._likely):
                raise BudgetsExceeded
            if working or local.is_smoothed:  # then the excess may be the model's fault alone
                break
            # At too low a price the step would run far off, so it is found again.
            self.prices[own] = np.maximum(self.prices[own], step.prices)
        share, self.x = self._searched(local, step)
        end, self._cut = step.minorant.z, share < 1
        moved = largest((end - x) * np.sqrt(metric))
        # An exact step is cut by rows that it left out, and the next will hold them.
        cut = 1.0 if share == 1 or step.exact else _CAUTION * max(share, _LENGTHS[-1])
        self.length = max(cut * moved, _ZOOM * self.length)
        self._last = step.solution._replace(y=np.r_[end - self.x, step.solution.y[x.size :]])
        self.prices[own] += max(share, 0.5) * (step.prices - self.prices[own])
        return step

    def _along(self, local: Local, step: LocalStep, share: float) -> Array:
        x, end = step.centre, step.minorant.z
        point = end if share == 1 else x + share * (end - x)
        # Smoothing moves a level's best value. Without a price, though, nothing holds it at all.
        held = local.is_smoothed and step.prices.all()
        return point if self.feasibility_only or held else self.tightened(point)

    def _searched(self, local: Local, step: LocalStep) -> tuple[float, Array]:
        """The share of the step to take, and the point that it reaches."""
        own, x = slice(len(local.budgets)), self.x
        capped = step.exceeded | np.array([budget.rowwise for budget in local.budgets], bool)
        fines = np.where(capped, self.caps[own], np.maximum(2 * step.prices, self.prices[own]))

        def parts(point: Array) -> tuple[float, Array]:
            excesses = [max(budget.oracle.value(point), 0.0) for budget in local.budgets]
            return local.oracle.value(point) + self.psi.value(point), np.array(excesses)

        def merit(value: float, excesses: Array) -> float:
            return value + float(fines @ excesses) if np.isfinite(excesses).all() else math.inf

        self._recent.append(parts(x))
        before, worst = merit(*self._recent[-1]), max(merit(*both) for both in self._recent)
        worst = worst if any(not budget.rowwise for budget in local.budgets) else before
        for share in _LENGTHS:
            after = merit(*parts(point := self._along(local, step, share)))
            if after <= (worst if share == 1 else before) + _ROUNDING * abs(before):
                self.gain = abs(before - after)
                return float(share), point
        self.gain = 0.0
        return 0.0, self._along(local, step, 0.0)


def _pull(x: Array, oracles: Sequence[Oracle]) -> Array:
    """The metric in which a move of length one changes the rows by about their own size."""
    pull = np.zeros(x.size)
    for block in (block for oracle in oracles for block in oracle.rows.items):
        t = block.at(x).t
        pull += block.A.column_squares(np.ones(t.size), rough=True) / (float(t @ t) or t.size)
    return pull
