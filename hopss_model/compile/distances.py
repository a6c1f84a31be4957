"""How far the sides of a constraint are from meeting it. Each cone is measured by itself."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from ..base import EPS, Array, dense, largest
from .read.copies import rebuilt
from .read.names import name_of

_ENTRYWISE = ("Equality", "Inequality", "Zero", "NonNeg", "NonPos")
_TRIPLES = ("ExpCone", "PowCone3D", "PowCone3DApprox")
_NEIGHBOURING = 1e3  # times the entries that a miss involves, that the others may count for


def distance(constraint: Any, sides: list[Array]) -> Array:
    """For each entry or cone. It is not positive where that is met, and NaN counts as infinite."""
    excess = np.asarray(_distance(constraint, sides), dtype=float)
    return excess if (excess <= 0).all() else np.where(np.isnan(excess), np.inf, excess)


def size(constraint: Any, sides: list[Array]) -> Array:
    """The largest finite entry of the sides, for each entry or cone."""
    name, sizes = name_of(constraint), [np.abs(np.where(np.isfinite(s), s, 0.0)) for s in sides]
    if name in _ENTRYWISE + _TRIPLES:
        return np.maximum.reduce(np.broadcast_arrays(*sizes))
    if name == "SOC":
        return np.maximum(sizes[0], _by_cone(constraint, sizes[1]).max(axis=1, initial=0.0))
    if name == "PowConeND":
        return np.maximum(sizes[1].ravel(), _by_cone(constraint, sizes[0]).max(axis=1))
    if name == "PSD":
        return sizes[0].max(axis=(-1, -2), initial=0.0)
    return np.array(max(map(largest, sizes)))


def size_where_missed(constraint: Any, sides: list[Array]) -> Array:
    """A huge entry in one corner of a matrix is no excuse for a negative one in another."""
    whole, M = size(constraint, sides), sides[0]
    if name_of(constraint) != "PSD" or not np.isfinite(M).all():
        return whole
    v = np.abs(np.linalg.eigh(_hermitian(M))[1][..., 0])
    involved = np.einsum("...i,...ij,...j", v, np.abs(M), v)
    return np.minimum(whole, _NEIGHBOURING * np.maximum(involved, 1.0))


def _by_cone(constraint: Any, entries: Array) -> Array:
    """With a row for each cone."""
    return np.atleast_2d(entries.T if constraint.axis == 0 else entries)


def _hermitian(M: Array) -> Array:
    return (M + np.swapaxes(M, -1, -2).conj()) / 2


def _distance(constraint: Any, sides: list[Array]) -> Any:
    """CVXPY measures some cones by solving a problem, whose own error would count as violation."""
    name = name_of(constraint)
    if name == "Inequality":
        return np.where(sides[0] <= sides[1], 0.0, sides[0] - sides[1])
    if name == "Equality":
        return np.abs(sides[0] - sides[1])
    if name in _ENTRYWISE:
        return np.abs(sides[0]) if name == "Zero" else -sides[0] if name == "NonNeg" else sides[0]
    if name == "PSD":
        finite = np.isfinite(sides[0]).all()
        return -np.linalg.eigvalsh(_hermitian(sides[0])).min(-1, initial=0.0) if finite else np.inf
    if name == "SOC":
        t, norms = sides[0].real, np.linalg.norm(_by_cone(constraint, sides[1]), axis=1)
        return np.where(norms <= -t, np.hypot(t, norms), (norms - t) / np.sqrt(2))
    if name == "ExpCone":
        x, y, z = sides
        safe = np.maximum(y, EPS * np.maximum(np.abs(x), EPS))
        by_z, by_x = safe * np.exp(x / safe) - z, x - safe * np.log(np.maximum(z, 0) / safe)
        on_the_face = np.maximum(x, y)  # y = 0 with x ≤ 0 is in the cone too
        return np.maximum(np.fmin(np.fmin(by_z, by_x), on_the_face), np.maximum(-y, -z))
    if name in _TRIPLES:
        (x, y, z), alpha = sides, constraint.alpha.value
        mean = np.maximum(x, 0) ** alpha * np.maximum(y, 0) ** (1 - alpha)
        return np.maximum(np.abs(z) - mean, np.maximum(-x, -y))
    if name == "PowConeND":
        W, alpha = (_by_cone(constraint, M) for M in (sides[0], dense(constraint.alpha.value)))
        mean = np.prod(np.maximum(W, 0) ** (alpha / alpha.sum(axis=1, keepdims=True)), axis=1)
        return np.maximum(np.abs(sides[1].ravel()) - mean, -W.min(axis=1))
    return dense(rebuilt(constraint, list(map(cp.Constant, sides))).violation())
