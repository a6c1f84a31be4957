"""The logistic atom's functions. NumPy's exp and log are not vectorised on most processors."""

from __future__ import annotations

import numpy as np

from ..base import TINY, Array
from .choice import Formula, native
from .threads import thread_count

_STRAIGHT = 700.0  # beyond this, log(1 + eᵗ) = t to every digit


class LogisticRows:
    """By NumPy."""

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        overflows = t.max(initial=0.0) > _STRAIGHT
        e = np.exp(np.minimum(t, _STRAIGHT) if overflows else t)
        value = np.log1p(e)
        e /= 1 + e
        return np.maximum(value, t) if overflows else value, e

    def curvature(self, t: Array) -> Array:
        e = np.exp(-np.abs(t))
        return e / (1 + e) ** 2

    def conjugate(self, u: Array) -> Array:
        return u * np.log(np.maximum(u, TINY)) + (1 - u) * np.log1p(-np.minimum(u, 1 - 2.0**-53))


class CompiledLogisticRows(LogisticRows):
    def _applied(self, formula: Formula, t: Array, slope: Array | None = None) -> Array:
        value = np.empty(t.shape)
        native.pointwise(formula, np.ascontiguousarray(t, float), value, slope, thread_count())
        return value

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        return self._applied(Formula.LOGISTIC, t, slope := np.empty(t.shape)), slope

    def curvature(self, t: Array) -> Array:
        return self._applied(Formula.LOGISTIC_CURVATURE, t)

    def conjugate(self, u: Array) -> Array:
        return self._applied(Formula.LOGISTIC_CONJUGATE, u)


logistic_rows = CompiledLogisticRows() if native else LogisticRows()
