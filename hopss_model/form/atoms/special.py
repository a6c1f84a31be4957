"""φ(t) = −log Φ(t) for the normal distribution Φ, φ(t) = log Γ(t), and φ(t) = log cosh t."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import digamma, gammaln, polygamma, zetac

from ...base import EPS, TINY, Array
from ...kernels import UP, Formula, pointwise
from .atom import Atom, DualRoom, Rounded
from .implicit import Implicit
from .logistic import Logistic

# Left of these, the probit's second and higher derivatives cancel, and a continued fraction serves.
_LEFT_TAILS = -2.5, -1.0
# The series of log Γ(2 + z)/z.
_AROUND_TWO = [1 - np.euler_gamma, *((-1) ** k * zetac(k) / k for k in range(2, 30))]
_VANISHED = 1e-290  # a smaller slope of the probit counts as its limit


class _Curved(Implicit):
    """Its dual room bounds the conjugate's curvature, and so the error of a tangent."""

    @abstractmethod
    def slope_error(self, slope: Array) -> Array: ...

    def excess(self, s: Array, u: Array, slope: Array) -> Array:
        miss, (curvature, radius) = np.abs(u - slope) + self.slope_error(slope), self.dual_room(u)
        return np.where(UP * miss <= radius, UP * miss * (miss / curvature) / 2, math.inf)


@dataclass(frozen=True)
class Probit(_Curved):
    """−φ' is Mills' ratio m. With e = m + t, φ'' = me."""

    slopes = (-math.inf, 0.0)
    nonneg, ulps = True, 16.0

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        return pointwise.probit(t)

    def formula(self) -> tuple[Formula, float] | None:
        return Formula.PROBIT, 0.0

    def derivative(self, t: Array, k: int) -> Array:
        if k < 2:
            return self.value_and_slope(t)[k]
        m: list[Any] = [-self.value_and_slope(t)[1]]
        e = [m[0] + t]
        for j in range(k - 1):  # Leibniz's rule on m' = −me
            m.append(-sum(math.comb(j, i) * m[i] * e[j - i] for i in range(j + 1)))
            e.append(m[-1] + (j == 0))
        found = -m[-1]
        if (left := t < _LEFT_TAILS[k > 2]).any():
            found[left] = (k == 2) - _cumulant(-t[left], k)
        return found

    def bound(self, k: int) -> float:
        return {1: math.inf, 2: 1.0}.get(k) or _largest_of_probit(k)

    def guess(self, u: Array) -> Array:
        right = np.sqrt(-2 * np.log(np.clip(-u, TINY, 0.3) * math.sqrt(2 * math.pi)))
        return np.where(u > -0.3, right, u - 0.5 / np.minimum(u, -0.3))

    def slope_error(self, slope: Array) -> Array:
        return self.ulps * EPS * np.abs(slope)

    def dual_room(self, u: Array) -> DualRoom:
        """Mills' ratio is convex (Sampford, 1953): e(e + m) > 1. So φ'' > m/(m + 1)."""
        return DualRoom(u / (u - 2), -u / 2)

    def _height(self, t: Array | None, u: Array) -> Rounded:
        # There 0 ≥ φ*(u) ≥ 40u.
        gone = (u > -_VANISHED) & (u <= 0)
        heights, errors = super()._height(t, np.where(gone, -1.0, u))
        at = 0.0 if t is None else t
        return Rounded(
            np.where(gone, u * at, heights), np.where(gone, -u * (40 + np.abs(at)), errors)
        )


def _cumulant(x: Array, k: int) -> Array:
    """Of the density ∝ exp(−xy − y²/2) on y > 0, whose normaliser is Φ/Φ' at −x.

    The ratios of its moments obey rⱼ = j/(x + rⱼ₊₁).
    """
    ratios = [np.zeros_like(x)]
    for j in range(k + 8 + int((2 * math.sqrt(k) + 22 / x.min()) ** 2), 0, -1):
        ratios = [j / (x + ratios[0]), *ratios[: k - 1]]
    moments, cumulants = [1.0, *np.cumprod(ratios, axis=0)], list[Any]()
    for n in range(1, k + 1):
        lower = (math.comb(n - 1, i) * own * moments[n - 1 - i] for i, own in enumerate(cumulants))
        cumulants.append(moments[n] - sum(lower))
    return cumulants[-1]


@cache
def _largest_of_probit(k: int) -> float:
    """Its derivatives vary on a scale of 1/√k, and die out on both sides."""
    peak = 0.0
    for width in (10, 1e-2):
        t = peak + np.linspace(-width, width, 4001)
        peak = t[(sizes := np.abs(Probit().derivative(t, k))).argmax()]
    return (1 + 1e-8) * float(sizes.max())


@dataclass(frozen=True)
class LogGamma(_Curved):
    edge = 0.0
    ulps = 16.0

    def derivative(self, t: Array, k: int) -> Array:
        if k:
            return digamma(t) if k == 1 else polygamma(k - 1, t)
        value = gammaln(t)
        # SciPy's value loses its digits at the roots 1 and 2.
        own = t[near := (t > 0.5) & (t < 2.5)]
        z = own - np.rint(own)
        value[near] = z * polyval(z, _AROUND_TWO) - np.where(own < 1.5, np.log1p(z), 0.0)
        return value

    def guess(self, u: Array) -> Array:
        return np.where(u > -2, np.exp(u) + 0.5, -1 / (np.minimum(u, -2) + np.euler_gamma))

    def slope_error(self, slope: Array) -> Array:
        return self.ulps * EPS * (np.abs(slope) + 1)

    def dual_room(self, u: Array) -> DualRoom:
        """φ'' exceeds 1/t and 1/t², while φ' exceeds log(t − ½) and −γ − 1/t."""
        radius = np.maximum(-u / 2, 1.0)
        top = u + radius
        steep = np.square(np.clip(-top - np.euler_gamma, 0.0, 1e150))
        return DualRoom(np.maximum(1 / (np.exp(top) + 0.5), steep) / UP, radius)


@dataclass(frozen=True)
class LogCosh(Atom):
    slopes = (-1.0, 1.0)
    nonneg, peaked, ulps = True, True, 8.0

    def derivative(self, t: Array, k: int) -> Array:
        if k == 1:
            return np.tanh(t)
        if k:  # it is the logistic atom of 2t, less t + log 2
            return 2**k * Logistic().derivative(2 * t, k)
        size = np.abs(t)
        rise = np.expm1(np.minimum(size, 1.0))
        near = np.log1p(rise * rise / (2 + 2 * rise))
        return np.where(size < 1, near, size - math.log(2) + np.log1p(np.exp(-2 * size)))

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        # The chord from 0, for a row that the step carries across the middle.
        return np.where(t * (t + s) < 0, np.tanh(t) / np.where(t == 0, 1.0, t), curvature)

    def conjugate(self, u: Array) -> Array:
        size = np.abs(u)
        small = np.minimum(size, 0.5)
        near = small * np.log1p(2 * small / (1 - small)) + np.log1p(-small * small)
        far = (1 + size) * np.log1p(size) + (1 - size) * np.log(np.maximum(1 - size, TINY))
        return np.where(size < 0.5, near, far) / 2

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return 2 * self.ulps * EPS * conjugate

    def dual_room(self, u: Array) -> DualRoom:
        half = (1 - np.abs(u)) / 2
        return DualRoom(half, half)

    def bound(self, k: int) -> float:
        return 1.0 if k == 1 else 2**k * Logistic().bound(k)
