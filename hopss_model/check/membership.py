"""Membership of the curved cones, with the rounding counted."""

from __future__ import annotations

import math

import numpy as np

from ..base import EPS, FAINT, TINY, Array
from ..form.cones import Cone, ConeLayout, symmetric
from ..kernels import summing_error
from ..kernels.definite import is_definite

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
    return np.array([cone.parameter, 1 - cone.parameter])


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


_INTO_DUAL = {"soc": _soc, "psd": _psd, "exp": _exp, "power": _power}


def room_in_dual(cones: ConeLayout, z: Array) -> Array:
    """Radii r such that z + δ stays in the dual cone if Σ(δ/r)² ≤ 1. Equalities are left out."""
    room = z * cones.nonneg
    for cone, index in cones.curved:
        room[index] = _ROOM[cone.kind](cone, z[index])
    return np.where(room > FAINT, room, 0.0)


def _soc_room(cone: Cone, z: Array) -> Array:
    return (z[:, :1] - _norms(z[:, 1:])[:, None]) / 2


def _psd_room(cone: Cone, z: Array) -> Array:
    room = np.zeros((len(z), 1))
    for k in np.flatnonzero(np.isfinite(z).all(axis=1)):
        Z = symmetric(z[k], cone.parameter)
        half = np.linalg.eigvalsh(Z)[0] / 2
        if half > 0 and is_definite(Z - half * np.eye(len(Z)), roundings=4):
            room[k] = half / 2
    return room


def _exp_room(cone: Cone, z: Array) -> Array:
    """Moving u, v and w by τ ≤ ¼ of |u|, |u| and w costs log(−w/u) − v/u under 2τ(3 + |v/u|)."""
    u, v, w = z.T
    logarithm, ratio = np.log(-w / u), v / u
    sizes = 3 + np.abs(ratio)
    spare = logarithm - ratio + 1 - summing_error(_ROUNDINGS) * (sizes + np.abs(logarithm))
    share = np.where((u < 0) & (spare > 0), np.minimum(spare / (2 * sizes), 0.25), 0.0)
    return share[:, None] * np.column_stack([-u, -u, w])


def _power_room(cone: Cone, z: Array) -> Array:
    """Taking a share off every base takes that share off their mean."""
    exponents = _exponents(cone)
    mean = _geometric_mean(z[:, :-1] / exponents, exponents)
    share = (mean - np.abs(z[:, -1])) / (4 * mean)
    return share[:, None] * np.column_stack([z[:, :-1], mean])


_ROOM = {
    "soc": _soc_room,
    "psd": _psd_room,
    "exp": _exp_room,
    "power": _power_room,
}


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


def price_of_entering(cones: ConeLayout, s: Array, z: Array) -> Array:
    """At each curved cone's first row: the multipliers z times a move that takes s into it."""
    prices = np.zeros(s.size)
    for cone, index in cones.curved:
        index = index[z[index].any(axis=1)]
        prices[index[:, 0]] = np.maximum(_price(cone, s[index], np.abs(z[index])), 0.0)
    return prices


def _price(cone: Cone, s: Array, z: Array) -> Array:
    if cone.kind == "soc":
        return (np.linalg.norm(s[:, 1:], axis=1) - s[:, 0]) * z[:, 0]
    if cone.kind == "psd":
        least = np.linalg.eigvalsh(symmetric(np.nan_to_num(s), cone.parameter))[:, 0]
        return -least * np.trace(symmetric(z, cone.parameter), axis1=1, axis2=2)
    signed = slice(1, None) if cone.kind == "exp" else slice(-1)
    bases = np.maximum(s[:, signed], 0.0)
    raised = ((bases - s[:, signed]) * z[:, signed]).sum(axis=1)
    if cone.kind == "exp":
        x, (y, top) = s[:, 0], np.maximum(bases, TINY).T
        rest = np.fmin((x - y * np.log(top / y)) * z[:, 0], (y * np.exp(x / y) - top) * z[:, 2])
    else:
        rest = (np.abs(s[:, -1]) - np.prod(bases ** _exponents(cone), axis=1)) * z[:, -1]
    return raised + np.maximum(rest, 0.0)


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
