"""Functions of each row. NumPy's exp and log are not vectorised on most processors."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx

from ..base import TINY, Array
from .choice import Formula, native, readable
from .threads import thread_count

_STRAIGHT = 700.0  # beyond this, log(1 + eᵗ) = t to every digit
_GOLDEN = 2654435769  # 2³² over the golden ratio


class Pointwise:
    """By NumPy."""

    def exp(self, t: Array) -> Array:
        return np.exp(t)

    def minus_log(self, t: Array) -> Array:
        """For t > 0."""
        return -np.log(t)

    def logistic(self, t: Array) -> tuple[Array, Array]:
        """log(1 + eᵗ) and its slope."""
        overflows = t.max(initial=0.0) > _STRAIGHT
        e = np.exp(np.minimum(t, _STRAIGHT) if overflows else t)
        value = np.log1p(e)
        e /= 1 + e
        return np.maximum(value, t) if overflows else value, e

    def logistic_curvature(self, t: Array) -> Array:
        e = np.exp(-np.abs(t))
        return e / (1 + e) ** 2

    def logistic_conjugate(self, u: Array) -> Array:
        return u * np.log(np.maximum(u, TINY)) + (1 - u) * np.log1p(-np.minimum(u, 1 - 2.0**-53))

    def probit(self, t: Array) -> tuple[Array, Array]:
        """−log Φ(t) for the normal distribution, and its slope."""
        scaled = erfcx(np.abs(t) * math.sqrt(0.5)) / 2  # Φ(−|t|)·exp(t²/2)
        # The square of a short number is exact, and the rest of t² is small.
        size = np.minimum(np.abs(t), 40.0)
        short = (size + 2.0**32) - 2.0**32
        bell = np.exp(short * short / -2) * np.exp((short - size) * (short + size) / 2)
        tail, right = scaled * bell, t > 0
        value = np.where(right, -np.log1p(-tail), t * t / 2 - np.log(scaled))
        return value, np.where(right, bell / (tail - 1), -1 / scaled) / math.sqrt(2 * math.pi)

    def drawn(self, importance: Array, factor: float) -> Array:
        """Rows, each with the chance factor·importance. The draws are evenly spread, and fixed."""
        draws = np.arange(importance.size, dtype=np.uint32) * np.uint32(_GOLDEN) + np.uint32(2**31)
        return np.flatnonzero(draws * 2.0**-32 < factor * importance)


class CompiledPointwise(Pointwise):
    def _applied(self, formula: Formula, t: Array, slope: Array | None = None) -> Array:
        value = np.empty(np.shape(t))
        native.pointwise(formula, readable(np.asarray(t)), value, slope, thread_count())
        return value

    def exp(self, t: Array) -> Array:
        return self._applied(Formula.EXP, t)

    def minus_log(self, t: Array) -> Array:
        return self._applied(Formula.NEG_LOG, t)

    def logistic(self, t: Array) -> tuple[Array, Array]:
        return self._applied(Formula.LOGISTIC, t, slope := np.empty(t.shape)), slope

    def logistic_curvature(self, t: Array) -> Array:
        return self._applied(Formula.LOGISTIC_CURVATURE, t)

    def logistic_conjugate(self, u: Array) -> Array:
        return self._applied(Formula.LOGISTIC_CONJUGATE, u)

    def probit(self, t: Array) -> tuple[Array, Array]:
        return self._applied(Formula.PROBIT, t, slope := np.empty(t.shape)), slope

    def drawn(self, importance: Array, factor: float) -> Array:
        index = np.empty(importance.size, np.int64)
        return index[: native.sample(readable(importance), factor, index)].copy()


pointwise = CompiledPointwise() if native else Pointwise()
