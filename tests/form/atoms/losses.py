"""Each loss, with its value and its conjugate in mpmath."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np
import scipy.sparse as sp
from form.atoms.formulas import FORMULAS, NAMES, precisely

from hopss_model.form import atoms

SIZE = 12
WEIGHTS = np.array([1 / 3, 1e-6, 0.0, 2.0, 1e5, 0.7, 1.0, 1.0, 0.0, 0.1, 3.3, 1e-2])


class Exact(NamedTuple):
    loss: atoms.Loss
    value: Callable  # of row values
    slope: Callable  # of a dual point
    conjugate: Callable  # of a slope; infinite outside its domain


def _separable(formulas):
    w, used, atom = precisely(WEIGHTS), np.flatnonzero(WEIGHTS), formulas.atom

    def value(t):
        if any(t[used] < atom.edge):
            return mp.inf
        own = (atom.value_at_edge() if t[k] == atom.edge else formulas.value(t[k]) for k in used)
        return mp.fdot(w[used], own)

    def conjugate(u):
        # Each quotient is rounded in the last of its many digits.
        v, (least, most) = u[used] / w[used], atom.slopes
        if any(u[WEIGHTS == 0]) or any(v < least * (1 + mp.eps)) or any(v > most * (1 + mp.eps)):
            return mp.inf
        return mp.fdot(w[used], map(formulas.conjugate, v))

    return Exact(atoms.Separable(atom, WEIGHTS), value, lambda v: w * precisely(v), conjugate)


def _log_sum_exp(length, alive=None):
    weights = WEIGHTS[: SIZE // length]
    w, counted = precisely(weights), np.ones((length, weights.size), bool)
    counted = counted if alive is None else alive

    def value(t):
        groups = [own[kept] for own, kept in zip(t.reshape(length, -1).T, counted.T, strict=True)]
        rests = [mp.fsum(mp.exp(one - max(own)) for one in sorted(own)[:-1]) for own in groups]
        return mp.fdot(w, (max(own) + mp.log1p(r) for own, r in zip(groups, rests, strict=True)))

    def conjugate(u):
        u = u.reshape(length, -1)
        if (u < 0).any() or any(u[~counted]) or any(abs(u.sum(axis=0) - w) > 1e-100 * w):
            return mp.inf
        return mp.fsum(own * mp.log(own / w[g]) for (_, g), own in np.ndenumerate(u) if own)

    loss = atoms.LogSumExp(weights, length, alive)
    return Exact(loss, value, lambda v: np.tile(w, length) * precisely(v), conjugate)


def _quadratic(form, condition):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    P = Q * np.geomspace(1, 1 / condition, SIZE) @ Q.T
    P = P + P.T
    E = precisely(P)
    with mp.workdps(150):
        inverse = np.array(mp.inverse(E.tolist()).tolist())
    return Exact(
        atoms.QuadraticForm(form(P)),
        lambda t: t @ E @ t,
        lambda v: 2 * E @ precisely(v),
        lambda u: u @ inverse @ u / 4,
    )


def _norm(p):
    weight = mp.mpf(0.7)

    def length(t, p):
        return mp.fsum(abs(one) ** p for one in t) ** (1 / p)

    return Exact(
        atoms.PNorm(p, 0.7, SIZE),
        lambda t: weight * length(t, mp.mpf(p)),
        lambda v: weight * precisely(v),
        lambda u: 0 if length(u, p / (mp.mpf(p) - 1)) <= weight else mp.inf,
    )


def _perspective(formulas):
    w, factor = precisely(WEIGHTS[:-1]), mp.mpf(0.7)
    used = np.flatnonzero(WEIGHTS[:-1])

    def conjugate(u):
        v, (least, most) = u[used] / w[used] / factor, formulas.atom.slopes
        if any(u[WEIGHTS == 0]) or any(v < least * (1 + mp.eps)) or any(v > most * (1 + mp.eps)):
            return mp.inf
        return 0 if u[-1] / factor + mp.fdot(w[used], map(formulas.conjugate, v)) <= 0 else mp.inf

    return Exact(
        atoms.Perspective(formulas.atom, WEIGHTS[:-1]).times(0.7),
        lambda t: factor * t[-1] * mp.fdot(w, map(formulas.value, t[:-1] / t[-1])),
        lambda v: np.append(w, 1) * factor * precisely(v),
        conjugate,
    )


_SCALED = [own for own in FORMULAS if own.atom in (atoms.Square(), atoms.Exp(), atoms.Huber(1.345))]
LOSSES = {
    **dict(zip(NAMES, map(_separable, FORMULAS), strict=True)),
    "log-sum-exp of 2": _log_sum_exp(2),
    "log-sum-exp of 4": _log_sum_exp(4),
    "log-sum-exp of 12": _log_sum_exp(12),
    "log-sum-exp with absent entries": _log_sum_exp(3, np.arange(SIZE).reshape(3, 4) % 3 > 0),
    **{f"norm {p}": _norm(p) for p in (1.25, 2.0, 7.0)},
    **{f"perspective of {own.atom}": _perspective(own) for own in _SCALED},
    "dense quadratic": _quadratic(np.asarray, 1e12),
    "sparse quadratic": _quadratic(sp.csr_array, 10.0),
}


def row_values(loss, rng, scale):
    """Inside the domain, and small enough for any atom."""
    t = scale * rng.normal(size=SIZE)
    if isinstance(loss, atoms.Perspective):
        return np.append(t[:-1], scale * rng.uniform(0.5, 2))
    return t if loss.edge == -np.inf else loss.edge + np.abs(t)
