"""Each loss as the least cost of some new variables, under cones that hold them and its rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...form import atoms
from ...form.cones import Cone

EXP = Cone("exp", 3)


class Pattern(NamedTuple):
    """φ(t) is the least ⟨linear, a⟩ + ⟨squares, a²⟩ with each matrix·(1, t, a) in its cone."""

    cones: list[tuple[Cone, Array]]
    linear: Array
    squares: Array


class LossCones(NamedTuple):
    """The same for a loss, with h + Tt + Ga in the cones."""

    cones: tuple[Cone, ...]
    h: Array
    T: Matrix
    G: Matrix
    linear: Array
    squares: Array


def _linear(kind: str, *rows: Array) -> tuple[Cone, Array]:
    return Cone(kind, len(rows)), np.array(rows)


def _exp(x: Array, y: Array, z: Array) -> tuple[Cone, Array]:
    """y·exp(x/y) ≤ z."""
    return EXP, np.array([x, y, z])


def _mean(alpha: float, x: Array, y: Array, z: Array) -> tuple[Cone, Array]:
    """x^α·y^(1−α) ≥ |z|. Clarabel is surer of a second-order cone, where that will do."""
    if alpha == 0.5:
        return Cone("soc", 3), np.array([x + y, x - y, 2 * z])
    return Cone("power", 3, alpha), np.array([x, y, z])


def pattern_of(atom: atoms.Atom) -> Pattern | None:
    """None for an atom without a conic form."""
    one, t, a, b, c = np.eye(5)
    linear, squares = a, 0 * a
    match atom:
        case atoms.Square():
            cones, linear, squares = [_linear("zero", t - a)], 0 * a, a
        case atoms.PosPower(q=2):
            cones, linear, squares = [_linear("nonneg", a - t)], 0 * a, a
        case atoms.PosPower(q=q):
            cones = [_linear("nonneg", b - t), _mean(1 / q, a, one, b)]
        case atoms.AbsPower(q=q):
            cones = [_mean(1 / q, a, one, t)]
        case atoms.DecreasingPower(q=q):
            cones = [_mean(q, t, one, -a) if q > 0 else _mean(1 / (1 - q), a, t, one)]
        case atoms.Huber(M=M):
            cones, linear, squares = [_linear("nonneg", a - t + b, a + t - b)], 2 * M * a, b
        case atoms.PosHuber(M=M):
            cones, linear, squares = [_linear("nonneg", a - t + b, a)], 2 * M * a, b
        case atoms.Exp():
            cones = [_exp(t, one, a)]
        case atoms.XExp():
            cones = [_exp(b, t, a), _mean(0.5, b, one, t)]
        case atoms.NegLog():
            cones = [_exp(-a, one, t - atom.edge * one)]
        case atoms.NegLog1mExp():
            cones = [_exp(-a, one, b), _exp(-t, one, c), _linear("nonneg", one - b - c)]
        case atoms.Entropy():
            cones = [_exp(-a, t, one)]
        case atoms.Logistic():
            cones = [_exp(-a, one, b), _exp(t - a, one, c), _linear("nonneg", one - b - c)]
        case _:
            return None
    used = np.flatnonzero(np.vstack([one, t, *(rows for _, rows in cones)]).any(axis=0))
    return Pattern(
        [(cone, rows[:, used]) for cone, rows in cones], linear[used[2:]], squares[used[2:]]
    )


def epigraph_of(loss: atoms.Loss) -> LossCones:
    """Rows of weight zero are left out."""
    if isinstance(loss, atoms.LogSumExp):
        return _log_sum_exp(loss)
    assert isinstance(loss, atoms.Separable)
    pattern, live = pattern_of(loss.atom), np.flatnonzero(loss.weights)
    assert pattern is not None
    cones: list[Cone] = []
    for cone, _ in pattern.cones:
        flat = cone.kind in ("zero", "nonneg")
        cones += [Cone(cone.kind, cone.size * live.size)] if flat else [cone] * live.size
    matrices, count = [rows for _, rows in pattern.cones], pattern.linear.size
    h = np.concatenate([np.tile(rows[:, 0], live.size) for rows in matrices])
    T = _repeated([rows[:, 1:2] for rows in matrices], live, loss.size)
    G = _repeated([rows[:, 2:] for rows in matrices], np.arange(live.size), live.size * count)
    costs = (np.outer(loss.weights[live], own).ravel() for own in pattern[1:])
    return LossCones(tuple(cones), h, T, G, *costs)


def _repeated(matrices: list[Array], places: Array, width: int) -> Matrix:
    """Each matrix once for each place, which tells its columns, all one below the other."""
    rows, columns, entries, top = [], [], [], 0
    for M in matrices:
        i, j = np.nonzero(M)
        rows.append(top + np.add.outer(len(M) * np.arange(places.size), i).ravel())
        columns.append(np.add.outer(M.shape[1] * places, j).ravel())
        entries.append(np.tile(M[i, j], places.size))
        top += len(M) * places.size
    where = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(entries), where), shape=(top, width))


def _log_sum_exp(loss: atoms.LogSumExp) -> LossCones:
    """exp(t − level) ≤ share in each row, and a group's shares add up to at most 1."""
    live = loss.weights > 0
    alive = np.broadcast_to(live if loss.alive is None else live & loss.alive, loss.shape)
    rows = np.flatnonzero(alive)
    group, groups = (np.cumsum(live) - 1)[rows % live.size], int(live.sum())
    first, shares = 3 * np.arange(rows.size), groups + np.arange(rows.size)
    height, ones = 3 * rows.size + groups, np.ones(rows.size)
    where = np.r_[first, first + 2, 3 * rows.size + group], np.r_[group, shares, shares]
    return LossCones(
        (EXP,) * rows.size + (Cone("nonneg", groups),),
        np.r_[np.tile([0.0, 1.0, 0.0], rows.size), np.ones(groups)],
        sp.csr_array((ones, (first, rows)), shape=(height, loss.size)),
        sp.csr_array((np.r_[-ones, ones, -ones], where), shape=(height, groups + rows.size)),
        np.r_[loss.weights[live], 0 * ones],
        np.zeros(groups + rows.size),
    )
