"""Least changes that make linear rows hold to rounding: of points, multipliers and rays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix, SubproblemError, dense
from ..check.feasibility import missed_rows, plain_rows
from ..form.cones import Cone, ConeLayout
from ..form.description import Description
from ..kernels import exact_product
from ..kernels.factor import Solver, cholesky_solver, saddle_solver, sparse_solver
from .oracle import Oracle
from .oracle.domain import rows_with_edge

_ACTIVE = 1e-11  # a row with less slack than this share of its terms is held where it is
_MIRRORED = 256 * EPS  # of its terms: the least room that a row of f is then given
_VANISHED = 1e-7  # an entry that keeps less of itself was meant to go, and never would
_DAMPING = 1e-14
_DENSE = 300
_RESTORATIONS = 4


def damped_solver(gram: Matrix, sizes: Array) -> Solver:
    """Solves with a Gram matrix that may be singular, for unknowns of these sizes."""
    D = sp.diags_array(sizes)
    S = sp.csr_array(D @ gram @ D)
    height = S.diagonal()
    S = S + sp.diags_array(np.where(height > 0, _DAMPING * (height + _DAMPING * height.max()), 1.0))
    try:
        solve = cholesky_solver(dense(S)) if sizes.size <= _DENSE else sparse_solver(S)
    except SubproblemError:
        return np.zeros_like
    return lambda rhs: sizes * solve(sizes * rhs)


def least_change(M: Matrix, terms: Array) -> Solver:
    """Gives the shortest d with Md = wanted, for rows whose terms have these sizes."""
    scale = 1 / np.where(terms > 0, terms, np.inf)
    if terms.size <= _DENSE:
        solve = damped_solver(M @ M.T, scale)
        return lambda wanted: M.T @ solve(wanted)
    # One column in many rows would fill MMᵀ.
    M, n = sp.diags_array(scale) @ M, M.shape[1]
    K = sp.bmat([[sp.eye_array(n), M.T], [M, -_DAMPING * sp.eye_array(terms.size)]])
    try:
        solve = saddle_solver(K, n)
    except SubproblemError:
        return lambda _: np.zeros(n)
    return lambda wanted: solve(np.r_[np.zeros(n), scale * wanted])[:n]


def clipped(psi: Description, x: Array) -> Array:
    return np.clip(x, psi.simple.lower[: x.size], psi.simple.upper[: x.size])


def inside_domain(oracle: Oracle, psi: Description, x: Array) -> Array:
    """`restored`, and with the rows of f that are just outside their domain mirrored into it."""
    x = restored(psi, x)
    if not oracle.has_edge or oracle.value(x) < np.inf:
        return x
    edges = oracle.edge_rows(x, oracle.rows.sum(rows_with_edge))
    A, b = sp.vstack([rows.A for rows in edges], "csr"), np.concatenate([rows.b for rows in edges])
    room, noise = A @ x + b, _MIRRORED * (abs(A) @ np.abs(x) + np.abs(b))
    A.resize((b.size, psi.size))
    b = b - np.maximum(np.where(room < noise, np.abs(room), room / 2), noise)
    cones = psi.cones + ConeLayout((Cone("nonneg", b.size),))
    return restored(
        replace(psi, A=sp.vstack([psi.A, -A], "csr"), b=np.r_[psi.b, b], cones=cones), x
    )


def restored(psi: Description, x: Array) -> Array:
    """x on the linear rows that it misses, by the least relative change. Zeros stay zeros."""
    n, rows = x.size, plain_rows(psi, x.size)
    for _ in range(_RESTORATIONS):
        if not (rows.any() and missed_rows(psi, x).any()):
            break
        A = psi.A[rows][:, :n]
        slack, terms = exact_product(A, -x, psi.b[rows]).rounded().mid, abs(A) @ np.abs(x)
        equal = psi.cones.equal[rows]
        held = (equal | (slack <= _ACTIVE * terms)) & (terms > 0)
        if not held.any():
            break
        free = (x > psi.simple.lower[:n]) & (x < psi.simple.upper[:n])
        M = A[held] @ sp.diags_array(np.abs(x) * free)
        wanted = np.where(equal, slack, np.minimum(slack, 0.0))[held]
        moved = x + np.abs(x) * least_change(M, terms[held])(wanted)
        x = clipped(psi, np.where(np.abs(moved) < _VANISHED * np.abs(x), 0.0, moved))
    return x
