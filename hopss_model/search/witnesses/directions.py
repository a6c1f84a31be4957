"""The search for a ray, along which F never stops falling.

The solver's own drift suggests a direction. Rows that are not running off to infinity are then held
still by a projection, and what comes out is sharpened and offered.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, dense, largest
from ...check import Escape
from ...form.blocks import add
from ...form.description import Description
from ...form.maps.enclosed import AccurateMap
from ...form.witness import Ray
from ...kernels import exact_product
from ..method.problem import Composite
from ..oracle import Block, Dense, Oracle, Sparse
from ..oracle.block import weighted_sum
from ..oracle.hessian import gram, sparse_gram
from ..oracle.oracle import DENSE_LIMIT
from ..projecting import damped_solver
from ..workspace import Offers, Workspace
from .basis import in_whole_numbers
from .tangents import unbounded_below

_ROUNDS = 8
_NOISE = 1e-11  # a row that moves by less than this share of its terms is meant to stand still
_NOISY_ENTRY, _DRIFT = 1e-12, 1e-4  # of a direction's largest
_NOISY_CONE_ROW = 1e-9  # the same for rows of ψ, along a direction that Clarabel found
_SOLVER_NOISES = (1e-9, 1e-5)  # of the largest entry of a direction that Clarabel found
_NULL = 1e-13  # of a scaled Gram matrix's largest eigenvalue
_SHIFT = 1e-9  # of a sparse one's diagonal
_SHARPENING = 1e-5  # of a row's terms, by which a hint may miss its ray
_KEPT = 1e-6  # of the drift, that the projection must leave
_SMALL, _SMALL_IF_HELD = 200, 1000  # columns; the second beside equalities


def along(block: Block, d: Array) -> tuple[Array, Array]:
    """How the rows move along d, and the noise in that."""
    return block.A.dot(d), _NOISE * block.A.absolute(d, np.zeros(block.loss.size))[0]


def _tied(
    block: Block, earlier: Array, x: Array, tries: Sequence[Array], columns: Array, sparse: bool
) -> Matrix:
    moves = [np.where(np.abs(s) > noise, s, 0.0) for s, noise in (along(block, d) for d in tries)]
    W = block.loss.tied(block.row_values(earlier), block.at(x).t, moves)
    return (sparse_gram if sparse else gram)(block.columns(columns), W)


def _least_slope(block: Block, d: Array) -> float:
    """The slope at infinity, less all that a sharper version of d could take off it."""
    s, noise = along(block, d)
    if (slopes := block.loss.tail(s, noise, block.linear_term).slopes) is None:
        return math.inf
    linear_term = 0.0 if block.linear_term is None else block.linear_term
    doubt = weighted_sum(np.abs(slopes) + np.abs(linear_term), _SHARPENING / _NOISE * noise)
    return weighted_sum(slopes + linear_term, s) - doubt


def _rises(oracle: Oracle, psi: Description, d: Array) -> bool:
    """That is plain without the extended precision that a check would spend on d."""
    terms = (oracle.linear if psi.linear is None else oracle.linear + psi.linear) * d
    return oracle.rows.sum(_least_slope, d) + terms.sum() > _SHARPENING * np.abs(terms).sum()


def _slope_at_infinity(block: Block, d: Array) -> Array:
    """A subgradient at d of the slope at infinity, leaving out the rows that d sends uphill."""
    slopes = block.loss.finite_slopes(*along(block, d))
    return block.A.tdot(slopes if block.linear_term is None else slopes + block.linear_term)


class _Normal(NamedTuple):
    """MᵀM and Mᵀr, for rows M that are scaled by their terms, and what they still move, r."""

    gram: Matrix
    pull: Array


def _normal(M: Matrix, moved: Array, terms: Array) -> _Normal:
    scale = np.divide(1, terms, out=np.zeros_like(terms), where=terms > 0)
    M = sp.diags_array(scale) @ M
    return _Normal(M.T @ M, M.T @ np.nan_to_num(scale * moved))


def _tie_errors(block: Block, d: Array, support: Array) -> _Normal:
    s, noise = AccurateMap(block.A).dot(d), along(block, d)[1]
    T, A = block.loss.ties(s, noise), block.columns(support[support < d.size])
    return _normal(T @ A.widened(support.size).sparse, T @ s, abs(T) @ noise / _NOISE)


def find_ray(
    work: Workspace, problem: Composite, earlier: Array, x: Array
) -> Offers[Escape | None]:
    """Look for a ray near the drift from `earlier` to x."""
    for ray in _hints(problem, earlier, x):
        if (yield from _accepted(work, ray)):
            return work.progress.escape
    return None


def offer_ray(work: Workspace, hint: Ray) -> Offers[None]:
    """Clarabel's direction of unboundedness, without as much of its noise as it takes."""
    assert hint.auxiliary is not None
    y, last = np.r_[hint.direction, hint.auxiliary] / largest(hint.direction), np.zeros(0)
    for noise in _SOLVER_NOISES:
        kept = np.abs(y) > noise
        ray = Ray(*np.split(y * kept, [hint.direction.size]))
        if not np.array_equal(kept, last) and (yield from _accepted(work, ray)):
            return
        last = kept


def _accepted(work: Workspace, ray: Ray) -> Offers[bool]:
    accepted = False
    for sharper in _sharpened(work.oracle, work.form.description(ray.auxiliary is not None), ray):
        if escape := (yield sharper).proof:
            accepted = True
            if not escape.assumptions:
                break
    return accepted


def _hints(problem: Composite, earlier: Array, x: Array) -> Iterator[Ray]:
    oracle, psi, metric = problem.oracle, problem.psi, problem.norm.diagonal
    sinking: int = oracle.rows.sum(unbounded_below)
    confined = psi.confined(not (oracle.has_linear or sinking)) | (oracle.ridge.mu > 0)
    drift, root = x - earlier, np.sqrt(metric)
    moving = np.flatnonzero(~confined & (drift != 0))
    if not moving.size:
        return
    sparse = oracle.route(moving) is not Dense and moving.size > _SMALL
    if sparse and oracle.costs(moving).pairs > DENSE_LIMIT**2:
        if moving.size > DENSE_LIMIT:
            yield Ray(_cleaned(np.where(confined, 0.0, drift), root))
            return
        sparse = False
    tries: list[Array] = []
    held = _equalities(psi.description, moving, root)
    for _ in range(_ROUNDS):
        tied = oracle.rows.sum(_tied, earlier, x, tries, moving, sparse and held is None)
        if held is not None:
            tied, sparse = tied + (tied.trace() or 1.0) / held.trace() * held, False
        d = np.zeros_like(x)
        d[moving], still = (_sparse_null if sparse else _dense_null)(tied, drift[moving])
        if not largest(d * root) > _KEPT * largest(drift * root):
            return
        # Where f is flat, x drifts by rounding over λ, and no tie can be told within that drift.
        rough, d = _cleaned(d, root, _DRIFT), _cleaned(d, root)
        for own in [rough, d][np.array_equal(rough, d) :]:
            if not (psi.description.conic or _rises(oracle, psi.description, own)):
                yield Ray(own)
        if psi.restricts(d):
            # Let ψ bend the direction, keeping the tied rows still.
            slope = oracle.linear + oracle.rows.sum(_slope_at_infinity, d)
            if found := psi.recede(d, _embedded(still, moving, x.size), slope, metric):
                bent, auxiliary = found[0] / largest(found[0]), found[1] / largest(found[0])
                tries.append(bent)
                if oracle.rows.sum(_least_slope, bent) != math.inf:
                    yield Ray(bent, auxiliary if psi.description.conic else None)
        if tries and np.allclose(tries[-1], d, rtol=_KEPT, atol=0):
            return
        tries.append(d)


def _equalities(psi: Description, moving: Array, root: Array) -> Array | None:
    """The Gram matrix of ψ's equalities, if there are any and it is small."""
    if psi.conic or not psi.b.size or moving.size > _SMALL_IF_HELD:
        return None
    E = psi.A[psi.cones.equal][:, moving].toarray()
    lengths = np.linalg.norm(E / root[moving], axis=1)
    E = E[lengths > 0] / lengths[lengths > 0, None]
    return E.T @ E if E.size else None


def _sharpened(oracle: Oracle, psi: Description, ray: Ray) -> Iterator[Ray]:
    """The ray, and then versions of it on which the tied rows are more nearly still."""

    def split(y: Array) -> Ray:
        y = y / 2.0 ** np.ceil(np.log2(largest(y[: oracle.n])))
        return Ray(y[: oracle.n], None if ray.auxiliary is None else y[oracle.n :])

    yield ray
    y = ray.direction if ray.auxiliary is None else np.r_[ray.direction, ray.auxiliary]
    if (whole := in_whole_numbers(y)) is not None and whole[: oracle.n].any():
        yield split(whole)
    support = np.flatnonzero(y)
    own = support[support < oracle.n]
    if oracle.costs(own).pairs > DENSE_LIMIT**2:
        return
    y = y.copy()
    for _ in range(2):
        moved, terms = exact_product(psi.A, y).rounded().mid, psi.magnitudes @ np.abs(y)
        tied = np.abs(moved) <= _NOISY_CONE_ROW * terms
        normal = oracle.rows.sum(_tie_errors, y[: oracle.n], support)
        normal = add(normal, _normal(psi.A[tied][:, support], moved[tied], terms[tied]))
        y[support] -= damped_solver(normal.gram, np.abs(y[support]))(normal.pull)
    if np.isfinite(y).all():
        yield split(y)


def _cleaned(d: Array, root: Array, noise: float = _NOISY_ENTRY) -> Array:
    """d scaled to a largest entry of 1, with its noise set to zero."""
    sizes = np.abs(d) * root
    d = np.where(sizes > noise * sizes.max(), d, 0.0)
    return d / largest(d)


def _dense_null(tied: Matrix, d: Array) -> tuple[Array, Matrix]:
    """d's projection on the null space of a Gram matrix, and rows that span its range."""
    root = np.sqrt(np.maximum(tied.diagonal(), 0))
    root[root == 0] = 1.0
    values, vectors = np.linalg.eigh(dense(tied) / np.outer(root, root))
    null = values <= _NULL * max(values[-1], 1.0)
    basis = vectors[:, null]
    return basis @ (basis.T @ (root * d)) / root, vectors[:, ~null].T * root


def _sparse_null(tied: Matrix, d: Array) -> tuple[Array, Matrix]:
    height = tied.diagonal()
    shift = np.where(height > 0, _SHIFT * height, 1.0)
    solve = Sparse(tied).solver(np.arange(d.size), shift, 0.0)
    for _ in range(4):
        d = d - solve(tied @ d)
    return d, sp.csr_array(tied)[height > 0]


def _embedded(still: Matrix, moving: Array, n: int) -> Matrix:
    """Rows over all n coordinates that hold `still` and the coordinates that do not move."""
    identity = sp.eye_array(n, format="csr")
    fixed = np.setdiff1d(np.arange(n), moving)
    return sp.vstack([sp.csr_array(still) @ identity[moving], identity[fixed]])
