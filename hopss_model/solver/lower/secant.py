"""Cheap curvature. The acceptance test uses exact gradients, so any approximation is safe."""

from __future__ import annotations

import math

import numpy as np

from ...base import Array
from ...oracle import Curvature, Dense, Oracle, Point
from ...oracle.linear_map import WORTH_SAMPLING
from ...penalties import Penalty

_ROWS_PER_COLUMN = 8  # in the first sample
_LEAST_SAMPLE = 1000
_BUDGET, _WARM_BUDGET = 0.5, 4.0  # the steps that a first sample may cost
_GROWTH = 3.0  # of the sample, when it and not the last move limits progress
_MISFIT = 0.3  # of the curvature along a step, beyond which the Hessian is out of date
_PATIENCE = 2  # a Hessian that fits is kept this many times as long as a larger sample would take
_OVERHEAD = 2e7  # of one step, in BLAS multiplications
_FAR_MOVE = 1e-2  # of |f|; a larger change is more than a sampled Hessian can be wrong by
_FACTORINGS = 3  # of n³ multiplications each, that are counted for one Hessian
_DEAR_HESSIAN = 3  # in gradients; beyond this price a working set pays


class SecantCurvature:
    """A dense Hessian from a sample of rows in float32, kept and corrected by BFGS updates.

    It is renewed once the steps since the last renewal have cost about as much as a renewal. The
    sample grows, up to the exact Hessian in float64. Sparse and implicit Hessians are always exact.
    """

    def __init__(self, oracle: Oracle, psi: Penalty) -> None:
        self.oracle, self._psi, self.careful = oracle, psi, False
        self.exact = False  # the curvature last handed out is the Hessian at its point
        self._Q: Curvature | None = None
        self.columns: Array | None = None
        self._sample, self._budget, self._constant = 0.0, _BUDGET, False
        self._age, self._price = 0, 0.0  # in steps; a price of 0 renews at every step
        costs, n = oracle.costs(), oracle.n
        share = min(_ROWS_PER_COLUMN * n / max(costs.rows, 1), 1.0)
        hessian_cost = share * costs.dense + _FACTORINGS * n**3
        self.wants_working_set = hessian_cost > _DEAR_HESSIAN * (costs.gradient + _OVERHEAD)

    def at(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        if self._Q is None or overshoots or columns is not self.columns:
            self._Q, self.columns = self._renewed(x, columns, overshoots), columns
        return self._Q

    def _renewed(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        costs, n = self.oracle.costs(columns), self.oracle.n if columns is None else columns.size
        step = self.oracle.costs().gradient + n**3 + _OVERHEAD
        route = self.oracle.route(columns, self._psi.pivots, self.careful)
        cheap = route is not Dense or costs.dense < step
        affordable = self._budget * step / (costs.dense + 1) * costs.rows
        self._sample = max(
            self._sample, _ROWS_PER_COLUMN * n, _LEAST_SAMPLE, affordable * (not cheap)
        )
        self.exact = cheap or WORTH_SAMPLING * self._sample >= costs.rows
        share = 1.0 if self.exact else self._sample / costs.rows
        self._age, self._price = 0, 0.0 if cheap else share * costs.dense / step
        self._constant = self.exact and not costs.curved
        sample = None if self.exact else int(self._sample)
        return self.oracle.curvature(x, columns, overshoots, sample, route)

    def inherit(self, earlier: SecantCurvature) -> None:
        """Go on from the solve of a nearby problem, whose last Hessian is still a good one."""
        self._budget = _WARM_BUDGET
        if isinstance(earlier._Q, Dense) and earlier._price:
            span = slice(None) if earlier.columns is None else earlier.columns
            change = (self.oracle.ridge.mu - earlier.oracle.ridge.mu)[span]
            self._Q, self.columns = Dense(earlier._Q.array + np.diag(change)), earlier.columns
            self._age, self._price, self._Q.rounding = (
                earlier._age,
                earlier._price,
                earlier._Q.rounding,
            )

    def sharpen(self, careful: bool = False) -> None:
        """Go to the exact Hessian for good; if `careful`, to its QR factor."""
        self.careful = self.careful or careful
        self._Q, self._sample = None, math.inf

    def learn(self, before: Point, after: Point) -> None:
        """Take in the step between two points."""
        if self._Q is None or self._constant:
            return
        Q, self._Q, self.exact, self._age = self._Q, None, False, self._age + 1
        if not (self._price and isinstance(Q, Dense)):
            return
        span = slice(None) if self.columns is None else self.columns
        s, y = after.x[span] - before.x[span], after.gradient[span] - before.gradient[span]
        Qs = Q.dot(s)
        seen, modelled = float(s @ y), float(s @ Qs)
        moving = abs(after.value - before.value) > _FAR_MOVE * abs(after.value)
        misfit = not (seen > 0 and modelled > 0) or abs(math.log(seen / modelled)) > _MISFIT
        if (misfit and self._age >= self._price) or not (seen > 0 and modelled > 0):
            self._sample *= 1.0 if moving else _GROWTH
        elif self._age >= _PATIENCE * (1 + _GROWTH * self._price):
            self._sample *= _GROWTH
        else:
            Q.array += np.array([y / seen, -Qs / modelled]).T @ np.array([y, Qs])
            self._Q = Q
