"""Bounds on the variables that the constraints imply."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, dense
from ..base.sealing import once
from ..form.cones import Cone
from ..form.description import Description
from ..form.simple import Simple
from ..kernels import exact_product, exact_sums, summing_error

_MOST_ROUNDS = 30  # a bound travels through this many rows
_MOST_REPEATED = 8  # entries in a row that would be repeated for every other row of its cone


def _inside_dual(cone: Cone) -> list[tuple[Array, Array]]:
    """Vectors of the dual cone: for each shape, the places of their entries, and the entries."""
    places = np.arange(cone.size)
    if cone.kind == "exp":  # y, z ≥ 0, and z ≥ y·exp(x/y) ≥ y + x
        return [(places[1:, None], np.ones(1)), (places[None], np.array([-1.0, -1.0, 1.0]))]
    if cone.kind == "soc":
        above, below = np.zeros((cone.size - 1, 1), int), places[1:]
    elif cone.kind == "psd":
        j, i = np.tril_indices(cone.parameter)
        diagonal = places[i == j]
        above, below = np.column_stack([diagonal[i], diagonal[j]])[i != j], places[i != j]
    else:
        above, below = places[None, :-1], places[-1:]
    # The entries `above` are not negative, and their sum is at least the size of the one below.
    ones, both = np.ones(above.shape[1]), np.column_stack([above, below])
    single = np.setdiff1d(places, below)[:, None]
    return [(single, np.ones(1)), (both, np.append(ones, 1.0)), (both, np.append(ones, -1.0))]


def _combinations(psi: Description) -> Matrix:
    """G such that G(b − Ay) ≥ 0 at every feasible y."""
    identity, counts = sp.eye_array(psi.b.size, format="csr"), np.diff(psi.A.indptr)
    parts = [identity[psi.cones.linear], -identity[psi.cones.equal]]
    for cone, index in psi.cones.curved:
        for places, entries in _inside_dual(cone):
            rows = index[:, places].reshape(-1, entries.size)
            rows = rows[counts[rows[:, :-1]].sum(axis=1) <= _MOST_REPEATED]
            starts = np.arange(len(rows) + 1) * entries.size
            layout = (np.tile(entries, len(rows)), rows.ravel(), starts)
            parts.append(sp.csr_array(layout, shape=(len(rows), psi.b.size)))
    return sp.vstack(parts, "csr")


def _inequalities(psi: Description) -> tuple[Array, Array, Array, Array, Array]:
    """Rows ⟨a, y⟩ ≤ b that the cones imply: each entry's row, column, value and b, and the share
    by which the entries of its row may be off."""
    G = _combinations(psi)
    picked = sp.coo_array(psi.A[G.indices])
    row = np.repeat(np.arange(G.shape[0]), np.diff(G.indptr))[picked.row]
    places, index = np.unique(row * psi.size + picked.col, return_inverse=True)
    terms, own = G.data[picked.row] * picked.data, np.arange(places.size)
    a = np.bincount(index, terms, places.size)
    lost = exact_sums(np.r_[index, own], np.r_[terms, -a], places.size).rounded().size
    b = exact_product(G, psi.b).rounded().widened(abs(G) @ (psi.b_error + np.zeros(psi.b.size)))
    i, j = np.divmod(places, psi.size)
    shares = np.zeros(G.shape[0])
    if psi.A_error is not None:
        errors = sp.coo_array(abs(G) @ psi.A_error)
        sizes = np.abs(np.ravel(dense((G @ psi.A)[errors.row, errors.col])))
        np.maximum.at(shares, errors.row, errors.data / np.maximum(sizes, errors.data))
    kept = (np.bincount(i, lost != 0)[i] == 0) & (a != 0) & (shares[i] < 1 / 4)
    limits = np.where(b.radius == 0, b.mid, np.nextafter(b.mid + b.radius, np.inf))
    return i[kept], j[kept], a[kept], limits[i[kept]], shares[i[kept]]


@once
def with_implied_box(psi: Description) -> Simple:
    """ψ's simple part, in a box that holds every feasible point.

    A row ⟨a, y⟩ ≤ b gives aⱼyⱼ ≤ b − Σ_{k≠j} min aₖyₖ, with each minimum over the box so far.
    """
    if not psi.b.size or not (psi.conic or psi.simple.boxed):
        return psi.simple
    i, j, a, b, shares = _inequalities(psi)
    lower, upper = psi.simple.lower.copy(), psi.simple.upper.copy()
    shares = summing_error(np.bincount(i)[i] + 4) + 3 * shares  # (1 + s)/(1 − s) ≤ 1 + 3s
    for _ in range(_MOST_ROUNDS):
        unknown = np.count_nonzero(np.isinf([lower, upper]))
        least = a * np.where(a > 0, lower[j], upper[j])
        open_ = np.isinf(least)
        least[open_] = 0.0
        error = shares * (np.bincount(i, np.abs(least))[i] + np.abs(b))
        limit = (b - (np.bincount(i, least)[i] - least) + error) / a
        known = (np.bincount(i, open_)[i] == open_) & np.isfinite(limit)
        np.minimum.at(upper, j[known & (a > 0)], limit[known & (a > 0)])
        np.maximum.at(lower, j[known & (a < 0)], limit[known & (a < 0)])
        if np.count_nonzero(np.isinf([lower, upper])) == unknown:
            break
    return replace(psi.simple, lower=lower, upper=upper)
