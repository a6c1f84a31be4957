"""One term of f as the search sees it: with its row values at the last few points."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...base import Array, key_of
from ...form.atoms import Loss, RowForm
from ...form.maps.linear_map import LinearMap
from ...form.rows import Rows
from ...kernels import COMPILED

_STATES_KEPT = 3  # a line search comes back to its two ends
Kept = TypeVar("Kept")


class RowState(NamedTuple):
    """A block at x."""

    key: bytes  # of x
    t: Array
    value: float
    u: Array | None  # the gradient in t
    interpolated: bool  # t came from two other states, so its rounding is not that of Ax + b
    gradient: Array | None = None  # Aᵀu in place of u, if the pass that found t gave it


class Evaluation(NamedTuple):
    value: float
    gradient: Array


class OnLine(NamedTuple):
    value: float
    slope: float


class Block:
    """Some `Rows`, with what the search has worked out on them."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.loss, self.A, self.b = rows, rows.loss, rows.A, rows.b
        self.name, self.linear_term = rows.name, rows.linear_term
        self._compiled = (own := rows.loss.compiled) and own._replace(linear_term=rows.linear_term)
        self._kept: dict[str, tuple[Hashable, Any]] = {}
        self._states: list[RowState] = []
        self._restriction: tuple[Array | None, LinearMap] = (None, rows.A)

    def kept(self, slot: str, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """A value that is worked out once, and stays until another takes its slot."""
        known = self._kept.get(slot)
        if known is None or known[0] != key:
            known = self._kept[slot] = (key, compute())
        return known[1]

    def with_loss(self, loss: Loss) -> Block:
        return Block(replace(self.rows, loss=loss))

    def row_values(self, x: Array) -> Array:
        return self.A.affine(x, self.b)

    def at(self, x: Array, t: Array | None = None) -> RowState:
        """The state at x, where the row values may be known already."""
        states, key = self._states, key_of(x)
        for k, state in enumerate(states):
            if state.key == key:
                states.insert(0, states.pop(k))
                return state
        del states[_STATES_KEPT - 1 :]
        states.insert(0, self._new_state(key, x, t))
        return states[0]

    def _new_state(self, key: bytes, x: Array, t: Array | None) -> RowState:
        fused = t is None and COMPILED and self._compiled
        if fused and (found := self.A.in_one_pass(x, self.b, fused)):
            return RowState(key, *found[:2], None, False, found[2])
        values = self.row_values(x) if t is None else t
        return RowState(key, values, *self._evaluated(values), interpolated=t is not None)

    def slope(self, state: RowState) -> Array:
        """The gradient in t."""
        return self._evaluated(state.t)[1] if state.u is None else state.u

    def _evaluated(self, t: Array) -> tuple[float, Array]:
        if self._compiled and COMPILED:
            return self._compiled.evaluate(t)
        value, u = self.loss.evaluate(t)
        if self.linear_term is None or not math.isfinite(value):
            return value, u
        return value + weighted_sum(self.linear_term, t), u + self.linear_term

    def columns(self, columns: Array | None) -> LinearMap:
        """A, or some of its columns. The last choice is kept."""
        if columns is None:
            return self.A
        known, A = self._restriction
        if known is not columns and (known is None or not np.array_equal(known, columns)):
            A = self.A.restricted(columns)
            self._restriction = (columns, A)
        return A

    def curvature(self, x: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        """The loss's Hessian, stiffened in the rows that the steps `overshoots` carry too far."""

        def compute() -> RowForm:
            return self.loss.curvature(self.at(x).t, [self.A.dot(d) for d in overshoots])

        point = None if self.loss.quadratic else key_of(x)
        return self.kept("curvature", (point, len(overshoots)), compute)

    def value(self, x: Array) -> float:
        return self.at(x).value

    def evaluate(self, x: Array) -> Evaluation:
        state = self.at(x)
        if not math.isfinite(state.value):
            return Evaluation(math.inf, np.zeros_like(x))
        known = state.gradient
        return Evaluation(state.value, self.A.tdot(self.slope(state)) if known is None else known)

    def along(self, x: Array, end: Array, length: float) -> OnLine:
        """The value and the slope at x + length·(end − x), from the row values at the two ends."""
        first = self.at(x)
        if length == 1:  # a new line, so that what belongs to the last one can go
            self._states = [first, *(own for own in self._states[1:] if own.key == key_of(end))]
            if not self.loss.quadratic:
                self._kept.pop("curvature", None)
        state = self.at(end)
        if length == 1 and state.gradient is not None:
            return OnLine(state.value, float(state.gradient @ (end - x)))
        s = state.t - first.t
        if length < 1:
            state = self.at(x + length * (end - x), first.t + length * s)
        if length <= 1:
            return OnLine(state.value, weighted_sum(self.slope(state), s))
        # Beyond the end, the rounding of the two ends is magnified, so this state is not kept.
        value, u = self._evaluated(first.t + length * s)
        return OnLine(value, weighted_sum(u, s))


def weighted_sum(weights: Array, values: Array) -> float:
    """Junk in a row of weight zero may have overflowed, and must not count."""
    total = float(weights @ values)
    return float(np.nansum(weights * values)) if math.isnan(total) else total
