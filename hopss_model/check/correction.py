"""The proof that a small correction of the dual point balances some columns exactly.

Where no penalty holds a coordinate, any slope at all would make the bound −∞, and floating point
always leaves one. So we show that an exact dual point lies within ρ of ours, in the norm of
`columns`. That lowers the Lagrangian by at most

    ρ²/2 + max(ρ√(2Δ), 2Δρ/ρ₀)   in the rows of f, whose Fenchel gap is Δ,
    ρ·‖√K·slack‖                 in the constraints,

provided that ρ ≤ ρ₀, for which the metrics were made. For the first: along the correction, the gap
is at most Δ + λΔ' + λ²ρ²/2 for |λ| ≤ ρ₀/ρ, and it is never negative, which bounds Δ'.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array
from ..form.atoms import DualMetric
from ..form.maps import LinearMap
from ..form.witness import Basis, Correction, Moves
from ..kernels import UP, Ball, Wide, exact_product
from ..kernels.definite import inverse_norm
from . import assumptions as assume
from .assumptions import Assumption
from .columns import LooseColumns, Weighted
from .lagrangian import Lagrangian

# What two of the assumptions mean by rounding.
CANCELS = 16 * EPS  # of its terms, for a slope
ON_BOUNDARY = 512 * EPS  # of their size, for a move of the multipliers


class Corrected(NamedTuple):
    """A dual point nearby has the slope −g in these columns."""

    columns: Array | None
    cost: float
    leak: Array | float  # how far it moves the slope of the other columns
    assumptions: tuple[Assumption, ...] = ()


UNCORRECTED = Corrected(None, 0.0, 0.0)


def corrected(lagrangian: Lagrangian, witness: Correction) -> Corrected | LooseColumns | None:
    """If the proof fails because they are not proved to be independent, the columns."""
    size = lagrangian.y.size
    loose = np.array(witness.columns, bool).reshape(size)
    cancelled = np.zeros(size, bool) if witness.cancelled is None else loose & witness.cancelled
    if not (0 < witness.limit <= witness.reach < math.inf and _fits(lagrangian, loose, cancelled)):
        return None
    assumed: tuple[Assumption, ...] = (assume.cancelled(cancelled),) if cancelled.any() else ()
    if not (index := np.flatnonzero(loose & ~cancelled)).size:
        return Corrected(loose, 0.0, 0.0, assumed)
    constraints = _dual_metric(lagrangian, witness)
    columns = _columns(lagrangian, witness, index, constraints)
    if _is_too_far(lagrangian, columns, witness.limit):
        return None
    on_boundary = witness.moves is Moves.ROUNDING and lagrangian.uses_curved_cones
    if witness.basis is None:
        r = lagrangian.imbalance
        if on_boundary and (rounded := loose & (lagrangian.reading_error > 0)).any():
            # There is no room for the errors of ψ's matrix, so they join the assumption.
            r = Ball(r.mid, np.maximum(r.radius - lagrangian.reading_error, 0.0))
            assumed = (assume.cancelled(cancelled | rounded),)
        H, squares, roundings, degrees = columns.gram
        rho = inverse_norm(H, np.sqrt(squares), roundings, r[index], degrees)
    else:
        rho, flat = _in_basis(lagrangian, columns, witness.basis)
        assumed = flat + assumed
    if not rho <= witness.limit:
        return columns if rho == math.inf else None
    if on_boundary:
        assumed += (assume.BOUNDARY,)
    leak = 0.0 if index.size == size else rho * columns.reach(lagrangian.precise)
    return Corrected(loose, _cost(lagrangian, constraints, rho, witness.reach), leak, assumed)


def cancelling(lagrangian: Lagrangian) -> Array:
    """The columns whose slope is only the rounding of the multipliers' and the linear terms."""
    beyond = lagrangian.imbalance.size - lagrangian.reading_error
    return beyond <= CANCELS * lagrangian.terms_beside_rows


def _fits(lagrangian: Lagrangian, loose: Array, cancelled: Array) -> bool:
    """A group is charged as a whole, and the user's radius pays for all of x."""
    n, groups = lagrangian.f.n, lagrangian.simple.groups
    if groups and np.any(
        (groups.sums(loose[groups.members]) > 0)[groups.label] != loose[groups.members]
    ):
        return False
    if lagrangian.radius and loose[:n].any():
        return False
    if cancelled[:n].any() and lagrangian.in_rows[cancelled].any():
        return False
    return not cancelled.any() or bool(cancelling(lagrangian)[cancelled].all())


def _dual_metric(lagrangian: Lagrangian, witness: Correction) -> DualMetric | None:
    """Of the constraints. A multiplier moves by at most ρ√K, which must fit its room."""
    cones, z, L = lagrangian.psi.cones, lagrangian.z, None
    if witness.moves is Moves.NONE or witness.weights is None or not z.size:
        return None
    if witness.moves is Moves.INSIDE:
        room = lagrangian.room
    elif witness.moves is Moves.ROUNDING:
        room = ON_BOUNDARY * lagrangian.z_sizes
    elif lagrangian.uses_curved_cones:  # then the unknown of a curved cone is its factor
        entries, room = np.where(cones.linear, 1.0, z), np.where(cones.linear, z, 1.0)
        L = sp.csr_array((entries, (cones.label, np.arange(z.size))), shape=(z.size, z.size))
    else:
        room = z
    most = np.where(cones.equal, np.inf, np.square(room / (UP * witness.limit)))
    K = np.minimum(np.reshape(witness.weights, z.size), most)
    return DualMetric(L, np.where((K > 0) & (np.inf > K), K, 0.0))


def _columns(
    lagrangian: Lagrangian, witness: Correction, index: Array, constraints: DualMetric | None
) -> LooseColumns:
    psi, others = lagrangian.psi, []
    if lagrangian.mu is not None and lagrangian.mu[index].any():
        mu = np.zeros(psi.size)
        mu[index] = lagrangian.mu[index]
        others.append(Weighted(LinearMap.identity(psi.size), DualMetric(None, mu)))
    if constraints is not None:
        others.append(Weighted(LinearMap.of_matrix(psi.A), constraints, lagrangian.z, psi.A_error))
    return LooseColumns.of(lagrangian.terms, others, index, psi.size, witness)


def _is_too_far(lagrangian: Lagrangian, columns: LooseColumns, limit: float) -> bool:
    """In any basis ρ ≥ |rⱼ|/√Hⱼⱼ, and only rounding may be left unbalanced."""
    r = np.abs(lagrangian.imbalance.mid[columns.index])
    beyond = r > limit * np.sqrt(columns.gram.squares)
    if not (beyond.any() and lagrangian.precise):
        return bool(beyond.any())
    terms = (lagrangian.slope_terms + np.abs(lagrangian.g))[columns.index]
    return bool(np.any(beyond & (r > CANCELS * terms)))


def _cost(
    lagrangian: Lagrangian, constraints: DualMetric | None, rho: float, reach: float
) -> float:
    cost = 0.0
    if lagrangian.curved:
        delta = lagrangian.fenchel_gap
        cost = rho * rho / 2 + max(rho * math.sqrt(2 * delta), 2 * delta * rho / reach)
    if constraints is not None:
        (L, K), slack = constraints, lagrangian.pricing.slack.size
        cost += rho * math.sqrt(float(K @ np.square(slack if L is None else abs(L) @ slack)))
    return UP * cost


def _in_basis(
    lagrangian: Lagrangian, columns: LooseColumns, basis: Basis
) -> tuple[float, tuple[Assumption, ...]]:
    """ρ and its assumption, in a basis whose new columns are computed in extended precision."""
    kept, others, V, flat = basis
    if not _is_basis(basis, columns.index.size):
        return math.inf, ()
    H, squares, roundings, _ = columns.gram
    images, r = columns.images(V), lagrangian.imbalance[columns.index]
    along = exact_product(V.T, r.mid).rounded().widened(UP * (r.radius @ np.abs(V)))
    weak, null = slice(others.size - flat), slice(others.size - flat, None)
    cross = images.cross[kept, weak]
    parts = [[H[kept][:, kept], cross], [cross.T, images.inner[weak, weak]]]
    H = (
        sp.bmat([[sp.coo_array(M) for M in row] for row in parts])
        if columns.sparse
        else np.block(parts)
    )
    sizes = np.sqrt(np.r_[squares[kept], images.squares[weak]])
    r = Ball(np.r_[r.mid[kept], along.mid[weak]], np.r_[r.radius[kept], along.radius[weak]])
    rho = inverse_norm(H, sizes, 2 * roundings, r) if sizes.size else 0.0
    # Along a direction that moves none of these rows, no correction can help or harm.
    slope = images.slope
    for part in (*lagrangian.linear, Ball(lagrangian.g)):
        own = part[columns.index]
        slope += exact_product(V.T, own.mid) + Wide.of(0 * along.mid, own.radius @ np.abs(V))
    inexact = ((images.nudged != 0) | (slope.rounded().size != 0))[null]
    if not inexact.any():
        return rho, ()
    terms = (lagrangian.slope_terms + np.abs(lagrangian.g))[columns.index] @ np.abs(V)
    read = (lagrangian.reading_error + np.zeros(lagrangian.g.size))[columns.index] @ np.abs(V)
    if images.moved[null].any() or not np.all((along.size <= CANCELS * terms + read)[null]):
        return math.inf, ()
    # A column alone is collinear with nothing, and nor are columns that differ in some other row.
    in_x = V[columns.index < lagrangian.f.n]
    alone = (np.count_nonzero(in_x, axis=0) == 1) | (np.count_nonzero(V, axis=0) == 1)
    collinear = not (alone | (images.elsewhere != 0))[null][inexact].any()
    involved = np.zeros(lagrangian.g.size, bool)
    involved[columns.index] = V[:, null][:, inexact].any(axis=1)
    return rho, ((assume.flat if collinear else assume.cancelled)(involved),)


def _is_basis(basis: Basis, size: int) -> bool:
    kept, others, V, flat = basis
    if V.shape != (size, others.size) or not 0 <= flat <= others.size or not others.size:
        return False
    covers = np.array_equal(np.sort(np.r_[kept, others]), np.arange(size))
    if not (covers and V[others].diagonal().all()) or np.tril(V[others], -1).any():
        return False
    # Two directions that are flat to rounding could differ by one that is not flat at all.
    return np.count_nonzero(V[others[others.size - flat :], others.size - flat :]) == flat
