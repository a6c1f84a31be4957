"""Each atom's formulas in mpmath, and points all over its range."""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import mpmath as mp
import numpy as np

from hopss_model.form import atoms

DIGITS = 120
precisely = np.frompyfunc(mp.mpf, 1, 1)


class Formulas(NamedTuple):
    atom: atoms.Atom
    value: Callable
    slope: Callable
    conjugate: Callable
    bend: Callable  # the conjugate's second derivative
    delicate: tuple[float, ...] = ()  # arguments near which something cancels or changes form


def _xlogx(u):
    return u * mp.log(u) if u else mp.mpf(0)


def _power(atom, sign=1):
    """sign·|t|^q, on the side that the atom's domain or its slopes leave."""
    q, flat = mp.mpf(atom.q), isinstance(atom, atoms.PosPower)
    return Formulas(
        atom,
        lambda t: sign * abs(t) ** q * (t > 0 or not flat),
        lambda t: sign * q * mp.sign(t) * abs(t) ** (q - 1) * (t > 0 or not flat),
        lambda u: sign * (q - 1) * abs(u / q) ** (q / (q - 1)),
        lambda u: abs(u / q) ** ((2 - q) / (q - 1)) / abs(q * (q - 1)),
    )


def _huber(M):
    return Formulas(
        atoms.Huber(M),
        lambda t: t * t if abs(t) <= M else M * (2 * abs(t) - M),
        lambda t: 2 * max(-M, min(t, M)),
        lambda u: u * u / 4,
        lambda u: 0.5,
        (M, -M),
    )


def _positive_huber(M):
    whole = _huber(M)
    return whole._replace(
        atom=atoms.PosHuber(M),
        value=lambda t: whole.value(max(t, 0)),
        slope=lambda t: whole.slope(max(t, 0)),
    )


def _xexp_at(u):
    """The t at which the slope is u ≥ 1."""
    return mp.lambertw(mp.e * u).real - 1


def _mean_excess(t):
    """Mills' ratio plus t. Far to the left, that sum would cancel."""
    if t > -100:
        return mp.npdf(t) / mp.ncdf(t) + t
    return reduce(lambda rest, j: j / (rest - t), range(100, 0, -1), 0)


def _mills(t):
    return mp.npdf(t) / mp.ncdf(t) if t > -100 else _mean_excess(t) - t


def _probit(t):
    if t > 0:
        return -mp.log1p(-mp.ncdf(-t))
    return t * t / 2 + mp.log(_mills(t) * mp.sqrt(2 * mp.pi))


def _by_tangents(atom, value, slope, curvature, start, delicate):
    """The conjugate and its bend, at the point that has the slope."""

    @cache
    def at(u):
        t = start(u)
        for _ in range(200):
            t += (step := (u - slope(t)) / curvature(t))
            if abs(step) <= mp.mpf(10) ** -60 * abs(t):
                return t
        raise ArithmeticError(u)

    def conjugate(u):
        return u * at(u) - value(at(u)) if u != atom.slopes[1] else mp.mpf(0)

    return Formulas(atom, value, slope, conjugate, lambda u: 1 / curvature(at(u)), delicate)


FORMULAS = [
    _by_tangents(
        atoms.Probit(),
        _probit,
        lambda t: -_mills(t),
        lambda t: _mills(t) * _mean_excess(t),
        lambda u: u if u < -0.3 else mp.sqrt(-2 * mp.log(-u * mp.sqrt(2 * mp.pi))),
        (-2.5, 8.0, 37.0),
    ),
    _by_tangents(
        atoms.LogGamma(),
        mp.loggamma,
        mp.digamma,
        lambda t: mp.psi(1, t),
        lambda u: mp.exp(u) + 0.5 if u > -2 else -1 / (u + mp.euler),
        (1.0, 1.4616321449683623, 2.0),
    ),
    Formulas(
        atoms.LogCosh(),
        lambda t: mp.log1p(2 * mp.sinh(t / 2) ** 2),
        mp.tanh,
        lambda u: u * mp.atanh(u) + mp.log1p(-u * u) / 2 if abs(u) < 1 else mp.log(2),
        lambda u: 1 / (1 - u * u),
        (1.0, -1.0, math.atanh(0.5)),
    ),
    Formulas(
        atoms.Logistic(),
        lambda t: mp.log1p(mp.exp(t)) if t < 0 else t + mp.log1p(mp.exp(-t)),
        lambda t: 1 / (1 + mp.exp(-t)),
        lambda u: _xlogx(u) + ((1 - u) * mp.log1p(-u) if u < 1 else 0),
        lambda u: 1 / (u * (1 - u)),
        (36.0, 700.0, 710.0),
    ),
    Formulas(atoms.Exp(), mp.exp, mp.exp, lambda u: _xlogx(u) - u, lambda u: 1 / u),
    Formulas(
        atoms.XExp(),
        lambda t: t * mp.exp(t) if t > 0 else t + t * t,
        lambda t: (1 + t) * mp.exp(t) if t > 0 else 1 + 2 * t,
        lambda u: u * _xexp_at(u) ** 2 / (1 + _xexp_at(u)) if u > 1 else (u - 1) ** 2 / 4,
        lambda u: (1 + _xexp_at(u)) / (u * (2 + _xexp_at(u))) if u > 1 else 0.5,
        (-0.5,),
    ),
    Formulas(
        atoms.NegLog(),
        lambda t: -mp.log(t),
        lambda t: -1 / t,
        lambda u: -1 - mp.log(-u),
        lambda u: 1 / u**2,
        (math.e,),
    ),
    Formulas(
        atoms.NegLog1mExp(),
        lambda t: mp.log1p(1 / mp.expm1(t)),
        lambda t: -1 / mp.expm1(t),
        lambda u: u * mp.log1p(-1 / u) - mp.log1p(-u) if u else mp.mpf(0),
        lambda u: 1 / (u * (u - 1)),
    ),
    Formulas(
        atoms.NegLog1p(),
        lambda t: -mp.log1p(t),
        lambda t: -1 / (1 + t),
        lambda u: -u - 1 - mp.log(-u),
        lambda u: 1 / u**2,
    ),
    Formulas(
        atoms.Entropy(),
        _xlogx,
        lambda t: mp.log(t) + 1,
        lambda u: mp.exp(u - 1),
        lambda u: mp.exp(u - 1),
        (1 / math.e,),
    ),
    *map(_huber, (1.345, 1e-7)),
    _positive_huber(1.345),
    Formulas(atoms.Hinge(), lambda t: max(t, 0), lambda t: mp.mpf(t > 0), lambda u: 0, lambda u: 0),
    _power(atoms.Square()),
    *(_power(atoms.AbsPower(q)) for q in (1.01, 4 / 3, 2.0, 2.7, 4.0, 25.0)),
    *(_power(atoms.PosPower(q)) for q in (1.5, 2.0, 3.0)),
    *(_power(atoms.DecreasingPower(q), -1) for q in (0.01, 1 / 3, 0.5, 0.99)),
    *(_power(atoms.DecreasingPower(q)) for q in (-0.1, -1.0, -7.3)),
]
NAMES = [repr(formulas.atom) for formulas in FORMULAS]


def arguments(formulas, seed=0):
    """In the domain, with a value and a slope that neither overflow nor underflow."""
    rng, atom = np.random.default_rng(seed), formulas.atom
    sizes = np.r_[10 ** rng.uniform(-150, 150, 25), 10 ** rng.uniform(-9, 2.8, 35)]
    nearby = np.r_[0.0, 2.0**-53, 2.0**-52, 10 ** rng.uniform(-15, -1, 8)]
    centres = np.array([1.0, -1.0, *formulas.delicate])
    t = np.r_[0.0, sizes, -sizes, np.outer(centres, 1 + np.r_[nearby, -nearby]).ravel()]
    t = t[t > atom.edge]
    flat = (t == 0) | (isinstance(atom, atoms.PosPower | atoms.PosHuber | atoms.Hinge) & (t < 0))
    with np.errstate(all="ignore"):
        value, slope = np.abs(atom.value_and_slope(t))
    normal = (np.maximum(value, slope) > 1e-140) & (value < 1e140) & (slope < 1e140)
    underflows = (np.abs(t) != 1) & (value < 1e-280)
    return t[(normal & ~underflows) | flat]


def slopes(formulas):
    """Dual values: the slopes at those arguments, and the ends of the conjugate's domain."""
    atom = formulas.atom
    with np.errstate(all="ignore"):
        u = np.r_[atom.derivative(arguments(formulas, 1), 1), atom.slopes]
        u = u[np.isfinite(u) & np.isfinite(atom.conjugate(u))]
    return np.unique(u)
