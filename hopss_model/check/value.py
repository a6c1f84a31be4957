"""F at a point, enclosed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, is_zero
from ..form.description import Description
from ..form.quadratic import Folding, Ridge
from ..form.rows import Smooth
from ..form.simple import Simple
from ..kernels import UP, Ball, enclosed_sum, two_product
from .enclosures import ADDED_TERMS

# The weights of ψ's terms are taken as read, as in λ/m. Values allow for this many roundings there.
_READING = 2
_RIDGE = 8  # roundings in one of its terms
_ROUNDING_LEVEL = 16 * EPS  # of the terms of F


class Value(NamedTuple):
    ball: Ball
    terms: float  # the sum of the magnitudes of the terms
    added: float = 0.0  # the size of the constants among them that rewrites have added
    precise: bool = False

    def plus(self, other: Value) -> Value:
        return Value(self.ball + other.ball, self.terms + other.terms, self.added + other.added)

    @property
    def written(self) -> float:
        """At most the size of the terms that the model has as it was written."""
        if not self.added:
            return self.terms
        return max(self.terms - ADDED_TERMS * self.added, abs(self.ball.mid))

    @property
    def level(self) -> float:
        """The gap that rounding alone explains."""
        return _ROUNDING_LEVEL * self.written


def _summed(terms: Array, roundings: float, precise: bool) -> Value:
    terms = terms[terms != 0]
    return Value(enclosed_sum(terms, roundings + _READING, precise), float(np.abs(terms).sum()))


def _smooth(
    y: Array,
    ridge: Ridge | None,
    linear: Array | None,
    constant: float,
    folding: Folding,
    precise: bool,
) -> Value:
    error = folding.constant
    if not is_zero(folding.linear):
        error += float(np.sum(folding.linear * np.abs(y)))
    total = Value(Ball(constant, UP * error), abs(constant))
    if ridge is not None:
        offset = ridge.offset(y)
        own = _summed(ridge.mu * np.square(offset) / 2, _RIDGE + ridge.roundings, precise)
        if not is_zero(ridge.radius):
            error = float(ridge.mu @ (ridge.radius * (np.abs(offset) + ridge.radius)))
            own = own._replace(ball=own.ball.widened(UP * error))
        total = total.plus(own)
    if linear is None:
        return total
    if not (precise and np.isfinite(parts := np.concatenate(two_product(linear, y))).all()):
        return total.plus(_summed(linear * y, 1, precise))
    # This is one term, summed exactly. Its products count as a row does, by one rounding of each.
    ball, products = _summed(parts, 0, precise)[:2]
    return total.plus(Value(ball, max(abs(ball.mid), products / 4)))


def beside_rows(f: Smooth, x: Array, precise: bool) -> Value:
    """f without its blocks."""
    ridge = f.ridge if f.has_ridge else None
    linear = f.linear if f.has_linear else None
    return _smooth(x, ridge, linear, f.constant, f.folding, precise)


def _penalties(simple: Simple, y: Array, precise: bool) -> Value:
    at = np.flatnonzero(y != 0)
    total = _summed(simple.l1[at] * np.abs(y[at]), 1, precise)
    if groups := simple.groups:
        norms = groups.weights * groups.norms(y)
        total = total.plus(_summed(norms, groups.longest / 2 + 3, precise))
    return total


def described(psi: Description, y: Array, precise: bool) -> Value:
    """The objective of ψ's description, without the matrix P."""
    total = _smooth(y, psi.ridge, psi.linear, psi.constant, psi.folding, precise)
    return total if psi.simple.vanishes else total.plus(_penalties(psi.simple, y, precise))
