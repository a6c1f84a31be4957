"""Cheap curvature. The acceptance test uses exact gradients, so any approximation is safe."""

from __future__ import annotations

import numpy as np

from ..._base import Array
from ...oracle import Curvature, Dense, Oracle, Point

_ROWS_PER_COLUMN = 8  # in the first sample
_LEAST_SAMPLE = 1000
_GROWTH = 1.6  # of the sample at each renewal
_MISFIT = 0.3  # of the curvature along a step, beyond which the Hessian is out of date
_FLOAT32_DAMPING = 1e-7
_FLOAT64_DAMPING = 1e-13


class SecantCurvature:
    """A dense Hessian from a sample of rows in float32, kept and corrected by BFGS updates.

    Each renewal draws a larger sample, up to the exact Hessian in float64. Sparse and implicit
    Hessians are always exact.
    """

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.exact = False  # the curvature last handed out is the Hessian at its point
        self.damping = _FLOAT64_DAMPING  # the share of its diagonal that covers its rounding
        self._Q: Curvature | None = None
        self._columns: Array | None = None
        self._sample = 0.0
        self._spent = self._price = 0.0  # on gradients since the renewal; on a renewal

    def at(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        same = columns is self._columns or np.array_equal(columns, self._columns)  # type: ignore[arg-type]
        if self._Q is None or overshoots or not same:
            self._Q, self._columns = self._renewed(x, columns, overshoots), columns
        return self._Q

    def _renewed(self, x: Array, columns: Array | None, overshoots: list[Array]) -> Curvature:
        costs, n = self.oracle.costs(columns), self.oracle.n if columns is None else columns.size
        gradient = self.oracle.costs().gradient
        self._sample = max(_GROWTH * self._sample, _ROWS_PER_COLUMN * n, _LEAST_SAMPLE)
        dense = self.oracle.route(columns) is Dense
        cheap = costs.dense < max(gradient, 3e7)
        self.exact = not dense or cheap or self._sample > 4 * costs.rows
        sample = None if self.exact else int(self._sample)
        self.damping = _FLOAT64_DAMPING if self.exact else _FLOAT32_DAMPING
        share = 1.0 if self.exact else min(_GROWTH * self._sample / costs.rows, 1.0) / 2
        self._spent, self._price = 0.0, share * costs.dense / gradient if dense and not cheap else 0
        self._constant = self.exact and not costs.curved
        return self.oracle.curvature(x, columns, overshoots, sample)

    def sharpen(self) -> None:
        """Go to the exact Hessian for good."""
        self._Q, self._sample = None, np.inf

    def learn(self, before: Point, after: Point, length: float) -> None:
        """Take in the step between two points."""
        if self._Q is None or self._constant:
            return
        self.exact, self._spent = False, self._spent + 1
        span = slice(None) if self._columns is None else self._columns
        s, y = (after.x - before.x)[span], (after.gradient - before.gradient)[span]
        Q, self._Q = self._Q, None
        if not (self._price and isinstance(Q, Dense)):
            return
        Qs = Q.dot(s)
        seen, modelled = float(s @ y), float(s @ Qs)
        if not (seen > 0 and modelled > 0):
            return
        misfit = abs(np.log(seen / modelled))
        if self._spent * (1 + 3 * (misfit > _MISFIT)) >= 3 + 2 * self._price:
            return
        update = np.array([y / seen, -Qs / modelled]).T @ np.array([y, Qs])
        self._Q = Dense(Q.array + update)
