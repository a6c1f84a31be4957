"""Membership of the curved cones, with the rounding counted."""

from __future__ import annotations

import math

import numpy as np

from ..base import EPS, FAINT, TINY, Array
from ..kernels import summing_error
from ..penalties.cones import Cone, ConeLayout, symmetric
from .definite import is_definite

_ROUNDINGS = 8  # cover one exp, log or pow, and the few products around it
_EIGENVALUE_ERROR = 3  # LAPACK's, and room for a Cholesky factorisation, in sums of that length
# Moving a multiplier into a large cone changes it by more roundings; these allow for that.
_PER_ENTRY, _PER_SIDE = 1 / 64, 1 / 8


def into_dual(cones: ConeLayout, z: Array) -> Array:
    """A point of the dual cone, which is near z if z is near the cone."""
    z = np.where(np.where(cones.nonneg, z, np.abs(z)) < FAINT, 0.0, z)
    for cone, index in cones.curved:
        z[index] = _INTO_DUAL[cone.kind](cone, z[index])
    return z


def _norms(v: Array) -> Array:
    """At least each row's Euclidean norm."""
    top = np.abs(v).max(axis=1, initial=0.0)
    norms = top * np.linalg.norm(v / np.where(top > 0, top, 1.0)[:, None], axis=1)
    return norms * (1 + summing_error(v.shape[1] / 2 + 5))


def _soc(cone: Cone, z: Array) -> Array:
    z[:, 0] = np.maximum(z[:, 0], _norms(z[:, 1:]))
    return z


def _psd(cone: Cone, z: Array) -> Array:
    side = cone.parameter
    diagonal = np.cumsum(np.arange(1, side + 1)) - 1
    for own in z:
        if own.any() and np.isfinite(own).all():
            values = np.linalg.eigvalsh(symmetric(own, side))
            room = _EIGENVALUE_ERROR * summing_error(side + 4) * np.abs(values).sum()
            own[diagonal] += max(room - values[0], 0.0)
            if not is_definite(symmetric(own, side), roundings=2):
                own[:] = math.nan
    return z


def _times_exp(factor: Array, exponent: Array) -> Array:
    """At least factor·exp(exponent), for a positive factor, even where that underflows."""
    error = summing_error(_ROUNDINGS + 2 * np.abs(exponent))
    return np.maximum(factor * np.maximum(np.exp(exponent), TINY) * (1 + error), TINY)


def _exp(cone: Cone, z: Array) -> Array:
    """(u, v, w) with u < 0 and −u·exp(v/u − 1) ≤ w; or u = 0 and v, w ≥ 0."""
    u, v, w = z.T
    u = np.minimum(u, 0.0)
    exponent = np.where(u < 0, v / u - 1, 0.0)
    least = np.where(u < 0, _times_exp(-u, exponent), 0.0)
    return np.column_stack([u, np.where(u < 0, v, np.maximum(v, 0.0)), np.maximum(w, least)])


def _exponents(cone: Cone) -> Array:
    return np.array(
        [cone.parameter, 1 - cone.parameter] if cone.kind == "power" else cone.parameter
    )


def _geometric_mean(bases: Array, exponents: Array) -> Array:
    """At most the weighted geometric mean of each row."""
    logarithms = np.abs(np.log(np.maximum(bases, TINY))) @ exponents
    error = summing_error(_ROUNDINGS * exponents.size + logarithms)
    return np.prod(bases**exponents, axis=1) * (1 - error)


def _power(cone: Cone, z: Array) -> Array:
    """Π (zᵢ/αᵢ)^αᵢ ≥ |the last entry|."""
    exponents = _exponents(cone)
    z[:, :-1] = np.maximum(z[:, :-1], 0.0)
    mean = _geometric_mean(z[:, :-1] / exponents, exponents)
    z[:, -1] = np.clip(z[:, -1], -mean, mean)
    return z


_INTO_DUAL = {"soc": _soc, "psd": _psd, "exp": _exp, "power": _power, "genpower": _power}


def sizes_in_cones(cones: ConeLayout, z: Array) -> Array:
    """What each multiplier's rounding is relative to: itself, or its cone if that is round."""
    sizes = np.abs(z)
    for cone, index in cones.curved:
        if cone.kind == "soc":
            sizes[index] = sizes[index[:, :1]] * (1 + cone.size * _PER_ENTRY)
        elif cone.kind == "psd":
            diagonal = index[:, np.cumsum(np.arange(1, cone.parameter + 1)) - 1]
            sizes[index] = sizes[diagonal].sum(axis=1, keepdims=True) * (
                1 + cone.parameter * _PER_SIDE
            )
    return sizes


def in_curved_cones(cones: ConeLayout, s: Array, radius: Array) -> bool:
    """Whether every point within `radius` of s is in them; for a negative radius, whether one is.

    Entries that are zero with a radius of zero are exact.
    """
    return all(_holds(cone, s[index], radius[index]) for cone, index in cones.curved)


def _holds(cone: Cone, s: Array, radius: Array) -> bool:
    least, size = s - radius, np.maximum(np.abs(s) + radius, 0.0)
    if cone.kind == "psd":
        return all(_is_semidefinite(cone.parameter, *pair) for pair in zip(s, radius, strict=True))
    if cone.kind == "soc":
        # Where one entry alone matches the first, as for a parabola, rounding would hide the rest.
        matched = np.abs(np.abs(s[:, 1:]) - s[:, :1]) <= np.abs(radius[:, :1])
        hidden = matched.any(axis=1) & (np.count_nonzero(s[:, 1:], axis=1) > 1)
        return bool(np.all((least[:, 0] >= _norms(size[:, 1:])) & ~hidden))
    if cone.kind == "exp":
        x, (_, y, z) = s[:, 0] + radius[:, 0], least.T
        flat = (s[:, 1] == 0) & (x <= 0) & (z >= 0)
        exponent = x / np.where(x > 0, y, size[:, 1])
        return bool(np.all(flat | ((y > 0) & (_times_exp(size[:, 1], exponent) <= z))))
    mean = _geometric_mean(np.maximum(least[:, :-1], 0.0), _exponents(cone))
    return bool(np.all(least[:, :-1] >= 0) and np.all(mean >= size[:, -1]))


def _is_semidefinite(side: int, s: Array, radius: Array) -> bool:
    S, R = symmetric(s, side), symmetric(radius, side)
    used = S.diagonal() != 0
    if S[~used].any():
        return False
    S, R = S[np.ix_(used, used)], R[np.ix_(used, used)]
    root = np.sqrt(np.abs(S.diagonal()))
    shift = root * (R @ (1 / root))  # diag(shift) dominates any matrix within R
    if radius.min() < 0:
        shift -= _EIGENVALUE_ERROR * EPS * side**2 * S.diagonal()
    return not used.any() or is_definite(S - np.diag(shift), roundings=3)
