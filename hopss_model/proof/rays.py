"""Rays: directions along which F never stops falling.

The solver's own drift suggests a direction. Rows that are not running off to infinity are then
held still by a projection, and what comes out is checked against every row.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, dense, largest
from ..oracle import Dense, Oracle, Sparse
from ..oracle.oracle import DENSE_LIMIT
from ..penalties import Penalty
from . import blocks
from .blocks import RAY_NOISE

_ROUNDS = 8


@dataclass(frozen=True)
class Ray:
    """F(x + α·direction) falls for all α: without bound, or else to a limit."""

    direction: Array
    unbounded: bool
    rows: list[
        tuple[Hashable, int]
    ]  # the terms whose rows run off, and how many do; none if linear


def find_ray(oracle: Oracle, psi: Penalty, earlier: Array, x: Array, metric: Array) -> Ray | None:
    """Look for a ray near the drift from `earlier` to x."""
    sinking: int = oracle.rows.sum(blocks.unbounded_below)
    bounded_below = not (oracle.linear.any() or sinking)
    drift = x - earlier
    moving = np.flatnonzero(~(psi.confined(bounded_below) | (oracle.ridge.mu > 0)) & (drift != 0))
    if not moving.size:
        return None
    sparse = oracle.route(moving) is not Dense and moving.size > 200
    if sparse and oracle.costs(moving).pairs > DENSE_LIMIT**2:
        if moving.size > DENSE_LIMIT:
            return _examine(oracle, psi, _cleaned(drift, moving, metric), None)
        sparse = False
    tries: list[Array] = []
    for _ in range(_ROUNDS):
        gram = oracle.rows.sum(blocks.tied, earlier, x, tries, moving, sparse)
        d, still = np.zeros_like(x), None
        d[moving], still = (_sparse_null if sparse else _dense_null)(gram, drift[moving])
        if largest(d * metric**0.5) <= 1e-6 * largest(drift * metric**0.5):
            return None
        d = _cleaned(d, moving, metric)
        if ray := _examine(oracle, psi, d, None):
            return ray
        if (
            oracle.rows.sum(blocks.tail, d)[0] < np.inf or psi.recession(d) == np.inf
        ) and psi.recession(d) != 0:
            still = _embedded(still, moving, x.size)
            if ray := _within_psi(oracle, psi, d, still, metric, tries):
                return ray
        if tries and np.allclose(tries[-1], d, rtol=1e-6, atol=0):
            return None
        tries.append(d)
    return None


def _within_psi(
    oracle: Oracle, psi: Penalty, d: Array, still: Matrix, metric: Array, tries: list[Array]
) -> Ray | None:
    """Let ψ bend the direction, keeping the tied rows still."""
    found = psi.recede(d, still, oracle.linear + oracle.rows.sum(blocks.tail_slope, d), metric)
    if found is None:
        return None
    bent, growth = found
    scale = largest(bent)
    bent = _cleaned(bent, np.arange(d.size), metric)
    tries.append(bent)
    return _examine(oracle, psi, bent, growth / scale)


def _cleaned(d: Array, moving: Array, metric: Array) -> Array:
    """d on the moving coordinates, scaled to a largest entry of 1, with its noise set to zero."""
    clean = np.zeros_like(d)
    sizes = np.abs(d[moving]) * metric[moving] ** 0.5
    clean[moving] = np.where(sizes > 0.1 * RAY_NOISE * sizes.max(), d[moving], 0.0)
    return clean / largest(clean)


def _dense_null(gram: Matrix, d: Array) -> tuple[Array, Matrix]:
    """d's projection on the null space of a Gram matrix, and rows that span its range."""
    root = np.sqrt(np.maximum(gram.diagonal(), 0))
    root[root == 0] = 1.0
    values, vectors = np.linalg.eigh(dense(gram) / np.outer(root, root))
    null = values <= 1e-13 * max(values[-1], 1.0)
    basis = vectors[:, null]
    return basis @ (basis.T @ (root * d)) / root, vectors[:, ~null].T * root


def _sparse_null(gram: Matrix, d: Array) -> tuple[Array, Matrix]:
    height = gram.diagonal()
    shift = np.where(height > 0, 1e-9 * height, 1.0)
    solve = Sparse(gram).solver(np.arange(d.size), shift, 0.0)
    for _ in range(4):
        d = d - solve(gram @ d)
    return d, sp.csr_array(gram)[height > 0]


def _embedded(still: Matrix, moving: Array, n: int) -> Matrix:
    """Rows over all n coordinates that hold `still` and the coordinates that do not move."""
    identity = sp.eye_array(n, format="csr")
    fixed = np.setdiff1d(np.arange(n), moving)
    return sp.vstack([sp.csr_array(still) @ identity[moving], identity[fixed]])


def _examine(oracle: Oracle, psi: Penalty, d: Array, growth: float | None) -> Ray | None:
    """The proof: F's slope at infinity along d is negative, or zero with rows still falling."""
    growth = psi.recession(d) if growth is None else growth
    slope, size, sinking, settling = oracle.rows.sum(blocks.tail, d)
    slope += float(oracle.linear @ d)
    if not np.isfinite(slope + growth) or oracle.ridge.mu[d != 0].any():
        return None
    noise = RAY_NOISE * (size + float(np.abs(oracle.linear) @ np.abs(d)) + abs(growth))
    if abs(slope) <= noise and growth > 0:
        return None  # a penalty counts, however small it is beside the terms that cancel in f
    slope += growth
    if slope < -1e3 * noise:
        return Ray(d, True, [])
    if slope <= noise and (sinking or settling):
        return Ray(d, bool(sinking), sinking or settling)
    return None
