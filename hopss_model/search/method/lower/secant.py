"""Cheap curvature. The acceptance test uses exact gradients, so any approximation is safe."""

from __future__ import annotations

import math

import numpy as np

from ....base import Array
from ....form.maps.data import SPARSE_PAIRS
from ....form.maps.linear_map import WORTH_SAMPLING
from ....kernels.factor import Solver, envelope
from ...oracle import Columns, Curvature, Dense, Operator, Oracle, Point, Sparse
from ...penalties import NEWCOMERS, Penalty

_ROWS_PER_COLUMN = 8  # in the first sample
_LEAST_SAMPLE = 1000
_BUDGET, _WARM_BUDGET = 0.5, 4.0  # the steps that a first sample may cost
_GROWTH = 3.0  # of the sample, when it and not the last move limits progress
_MISFIT = 0.15  # of the curvature along a step, beyond which the Hessian is out of date
_PATIENCE = 2  # a Hessian that fits is kept this many times as long as a larger sample would take
_OVERHEAD = 2e7  # of one step, in BLAS multiplications
_SOLVE = 200  # products with the Hessian that a step costs at most, as its factor is reused
_FAR_MOVE = 1e-2  # of |f|; a larger change is more than a sampled Hessian can be wrong by
_FACTORINGS = 3  # of n³ multiplications each, that are counted for one Hessian
_MANY_COLUMNS, _LONG_COLUMNS = 700, 8  # and entries in each, from which products are tried first
_LEAST_PRODUCTS, _MOST_PRODUCTS = 20, 200
_SPARE = 0.25  # of a step, that the newcomers to a working set may cost
_DEAR_FACTOR = 30  # in steps; pivoting takes dozens of factors, and each is slower than BLAS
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
        self._factor: Solver | None = None
        self._diagonal: Array | None = None
        self._correlations: Array | None = None
        self._iterates = True  # until that has proved dearer than a factorisation
        self._fills_in = False
        self.columns: Array | None = None
        self._sample, self._budget, self._constant = 0.0, _BUDGET, False
        self._age, self._price = 0, 0.0  # in steps; a price of 0 renews at every step
        costs, n = oracle.costs(), oracle.n
        share = min(_ROWS_PER_COLUMN * n / max(costs.rows, 1), 1.0)
        hessian_cost = share * costs.dense + _FACTORINGS * n**3
        self.wants_working_set = hessian_cost > _DEAR_HESSIAN * (costs.gradient + _OVERHEAD)
        # So many dense columns cost little beside a step.
        spare = _SPARE * (costs.gradient + _OVERHEAD) / (costs.rows + _SOLVE)
        self.newcomers = max(int(math.sqrt(spare)), NEWCOMERS)

    def at(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        spent = self._iterates and isinstance(self._Q, Operator) and self._Q.exhausted
        if self._Q is None or spent or overshoots or columns is not self.columns:
            self._forget()
            self._Q = self._renewed(x, columns, overshoots)
            if isinstance(self._Q, Dense) and columns is self.columns:
                self._Q.factor, self._factor = self._factor, None
            self.columns = columns
        return self._Q

    def _forget(self) -> None:
        """Only what tells about the next Hessian is kept."""
        Q, self._Q = self._Q, None
        if isinstance(Q, Dense):
            self._factor = Q.factor
        elif isinstance(Q, Operator):
            self._iterates &= not Q.exhausted
            self._correlations = Q.correlations if self.columns is None else None

    def _renewed(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        costs, n = self.oracle.costs(columns), self.oracle.n if columns is None else columns.size
        step = self.oracle.costs().gradient + min(n, _SOLVE) * n * n + _OVERHEAD
        route = self.oracle.route(columns, self._psi.pivots, self.careful)
        patience = self._patience(route, columns)
        if patience:
            route = Operator
        elif self._descends(x, columns, route):
            route = Columns
        cheap = route is not Dense or costs.dense < step
        affordable = self._budget * step / (costs.dense + 1) * costs.rows
        self._sample = max(
            self._sample, _ROWS_PER_COLUMN * n, _LEAST_SAMPLE, affordable * (not cheap)
        )
        self.exact = cheap or WORTH_SAMPLING * self._sample >= costs.rows
        share = 1.0 if self.exact else self._sample / costs.rows
        if columns is not self.columns and not cheap and self._sample < math.inf:
            self.exact = False  # a working set that still changes is served as well in float32
        self._age, self._price = 0, 0.0 if cheap else share * costs.dense / step
        self._constant = self.exact and not costs.curved
        sample = None if self.exact else int(self._sample)
        Q = self.oracle.curvature(x, columns, overshoots, sample, route)
        if type(Q) is Operator:
            Q.patience = patience or None
            Q.correlations = self._correlations if columns is None else None
            if self._diagonal is not None and columns is None and not overshoots:
                Q.assume_diagonal(self._diagonal)
        return Q

    def _descends(self, x: Array, columns: Array | None, route: type[Curvature]) -> bool:
        """Coordinate descent goes on even where it is slow, if a sparse factor would fill in."""
        suits = self._psi.by_coordinates and route in (Dense, Sparse, Operator)
        if not (suits and self.oracle.descends(columns)):
            return False
        if self._iterates or self.careful or route is not Sparse:
            return self._iterates
        if not self._fills_in:
            lengths, full = envelope(self.oracle.curvature(x, columns, route=Sparse).matrix())
            cost = float(np.square(lengths + full).sum()) / 2 + full**3 / 6
            self._fills_in = cost > _DEAR_FACTOR * (self.oracle.costs(columns).gradient + _OVERHEAD)
        return self._fills_in

    def _patience(self, route: type[Curvature], columns: Array | None) -> int:
        """The products that a step may take in place of a factorisation; 0 for no such trial.

        The Hessian of crossed factors is sparse, and yet its factor fills in. Scaled by its
        diagonal, though, it is well conditioned however uneven their levels are.
        """
        costs, n = self.oracle.costs(columns), self.oracle.n
        smooth = self._psi.is_smooth and self.oracle.rows.in_memory
        if not (
            self._iterates and smooth and n > _MANY_COLUMNS and costs.entries > _LONG_COLUMNS * n
        ):
            return 0
        if route is Dense and costs.pairs < SPARSE_PAIRS * costs.entries:
            return _LEAST_PRODUCTS + int((costs.dense + n**3) / costs.gradient)
        return _MOST_PRODUCTS if route is Sparse else 0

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
        self._Q = self._factor = self._diagonal = None
        self._sample, self._iterates = math.inf, False

    def learn(self, before: Point, after: Point) -> None:
        """Take in the step between two points."""
        if self._Q is None or self._constant:
            return
        Q, self.exact, self._age = self._Q, False, self._age + 1
        self._forget()
        moving = abs(after.value - before.value) > _FAR_MOVE * abs(after.value)
        # It only preconditions, and it costs a pass.
        serves = type(Q) is Operator and self.columns is None and self._iterates and not moving
        self._diagonal = Q.diagonal() if serves else None
        if not (self._price and isinstance(Q, Dense)):
            return
        span = slice(None) if self.columns is None else self.columns
        s, y = after.x[span] - before.x[span], after.gradient[span] - before.gradient[span]
        Qs = Q.dot(s)
        seen, modelled = float(s @ y), float(s @ Qs)
        misfit = not (seen > 0 and modelled > 0) or abs(math.log(seen / modelled)) > _MISFIT
        if (misfit and self._age >= self._price) or not (seen > 0 and modelled > 0):
            self._sample *= 1.0 if moving else _GROWTH
        elif self._age >= _PATIENCE * (1 + _GROWTH * self._price):
            self._sample *= _GROWTH
        else:
            Q.add_outer(np.array([y / seen, -Qs / modelled]), np.array([y, Qs]))
            self._Q = Q
