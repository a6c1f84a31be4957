"""Rays: directions d along which every constraint holds and F never stops falling.

Each row of f lies over its asymptote and approaches it, and ψ(x + αd) ≤ ψ(x) + α·ψ∞(d). So if the
slope at infinity is negative, F is unbounded. If it is zero, a row that sinks below its asymptote
does the same, and a row that only approaches it leaves no minimiser.

Rows that must not move seldom stand exactly still in floating point. If they are independent, an
exact direction lies within a known share, the blur, of each entry of d, and every sign is checked
over that range.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import EPS, FAINT, Array, Matrix, dense
from ..base.sealing import read_only
from ..form.atoms import QuadraticForm, Separable
from ..form.description import Description
from ..form.form import Form
from ..form.maps import LinearMap
from ..form.maps.enclosed import exact_rows
from ..form.rows import Rows
from ..form.witness import Ray
from ..kernels import UP, Ball, enclosed_sum, exact_product, summing_error
from ..kernels.definite import inverse_norm
from .assumptions import RAY
from .columns import STILL, moved_by
from .enclosures import lacking
from .membership import in_curved_cones
from .proofs import SEAL, Escape

_MOST_TIES = 1000  # for which an exact direction is looked for
_SHARP = 2.0**-20  # the largest blur that still leaves a direction to speak of


class _Along(NamedTuple):
    """Some rows along d. Those that move by no more than rounding are tied."""

    slope: Ball
    size: float = 0.0  # of the terms in the slope
    exposure: float = 0.0  # what a blur of 1 could do to the slope
    margins: tuple[float, ...] = ()  # the least share of its terms by which an untied row moves
    inexact: int = 0  # ties that do not hold exactly
    sinking: tuple[tuple[Hashable, int], ...] = ()
    settling: tuple[tuple[Hashable, int], ...] = ()
    unsure: int = 0  # untied rows that the rounding of their entries could turn round

    def __add__(self, other: _Along) -> _Along:  # type: ignore[override]
        return _Along(*map(add, self, other))


def _margin(s: Array, terms: Array) -> tuple[float]:
    return (float(np.min(np.abs(s) / terms, where=s != 0, initial=1.0)),)


def _unsure(s: Array, doubt: Array) -> int:
    """The blur may take the other half of a row's move."""
    return int(np.count_nonzero((s != 0) & ~(2 * doubt < np.abs(s))))


def _block_along(block: Rows, d: Array) -> list[_Along]:
    loss, exact = block.loss, exact_rows(block.A, d).normalised()
    terms = block.A.absolute(d, np.zeros(loss.size))[0]
    idle = loss.idle() if block.linear_term is None else loss.idle() & (block.linear_term == 0)
    for part in (exact.high, exact.low, exact.radius, terms):
        part[idle] = 0.0
    s, noise, lack = exact.high, STILL * terms, lacking(block, d)
    for part in (lack.high, lack.low, lack.radius):
        part[idle] = 0.0
    slopes, sinking, settling = loss.tail(s, noise, block.linear_term)
    if slopes is None or not np.isfinite(s).all():
        return [_Along(Ball(math.inf))]
    T = loss.ties(s, noise)
    inexact = int(np.count_nonzero(moved_by(T, exact)))
    if (doubt := lack.rounded().size).any():
        inexact += int(np.count_nonzero(moved_by(T, lack)))
    if isinstance(loss, Separable):
        s = np.where(loss.idle() | (np.abs(s) > noise), s, 0.0)
    linear_term = 0.0 if block.linear_term is None else block.linear_term
    rate, size = slopes + linear_term, float((np.abs(slopes) + np.abs(linear_term)) @ np.abs(s))
    # Only rows of one atom have ties that are rows of A, as a search for an exact ray needs.
    margins = _margin(s, terms) if isinstance(loss, Separable) else (0.0,)
    sunk, settled = (((block.name, count),) if count else () for count in (sinking, settling))
    exposure = float(np.abs(rate) @ terms)
    slope = enclosed_sum(rate * s, 4 + block.rounding.weights, True)
    slope = slope.widened(UP * float(np.abs(rate) @ np.where(s != 0, doubt, 0.0)))
    unsure = _unsure(s, doubt)
    return [_Along(slope, size, exposure, margins, inexact, sunk, settled, unsure)]


def _tied_rows(block: Rows, d: Array, most: int) -> list[tuple[Matrix, Array] | None]:
    """With what the rounding of their entries can do along d."""
    s, terms = exact_rows(block.A, d).rounded().mid, block.A.absolute(d, np.zeros(block.loss.size))
    rows = block.loss.ties(s, STILL * terms[0]).indices
    if rows.size > most:
        return [None]
    return [(block.A.explicit(rows), lacking(block, d).rounded().size[rows])]


def _linear_along(linear: Array | None, error: Array | float, d: Array) -> _Along:
    if linear is None:
        return _Along(Ball(0.0))
    slope = exact_product(linear[None], d).rounded()
    size = float(np.abs(linear) @ np.abs(d))
    return _Along(Ball(slope.mid[0], slope.radius[0] + UP * np.sum(error * np.abs(d))), size, size)


def _penalties_along(psi: Description, d: Array) -> _Along:
    """The growth of ψ's objective."""
    simple = psi.simple
    blocked = np.isfinite(np.where(d > 0, simple.upper, simple.lower)) & (d != 0)
    if blocked.any() or (psi.ridge is not None and psi.ridge.mu[d != 0].any()):
        return _Along(Ball(math.inf))
    growth = simple.value(d)
    parts = [_Along(Ball(growth, summing_error(d.size + 8) * growth), growth, growth)]
    parts.append(_linear_along(psi.linear, psi.folding.linear, d))
    if psi.P is not None:
        parts += _block_along(Rows(QuadraticForm(psi.P), LinearMap.identity(d.size), 0.0, ""), d)
    return sum(parts[1:], parts[0])


def _blur(form: Form, rows: Matrix, doubt: Array, d: Array) -> float:
    """The share of d's entries by which an exact solution of the ties may differ from it."""
    f, support = form.f, np.flatnonzero(d)
    most = min(support.size, _MOST_TIES)
    found = f.rows.sum(_tied_rows, d[: f.n], most)
    parts = [part for part in found if part is not None]
    if len(parts) < len(found) or rows.shape[0] > most:
        return math.inf
    padding = sp.eye_array(f.n, d.size, format="csr")
    E = sp.vstack([*(part @ padding for part, _ in parts), rows], "csr")
    doubt = np.concatenate([*(own for _, own in parts), doubt])
    # The copies of the rows may be a rounding off, so their residual is taken with that error.
    residual = exact_product(E, d).rounded().widened(EPS * (abs(E) @ np.abs(d)) + doubt)
    M = dense(E[:, support]) * d[support]
    H = M @ M.T
    return inverse_norm(H, np.sqrt(H.diagonal()), support.size + 8, residual)


def checked_ray(form: Form, ray: Ray) -> Escape | None:
    if form.budgets:
        return None
    f, psi = form.f, form.description(ray.auxiliary is not None)
    e = np.array(ray.direction, dtype=float).reshape(f.n)
    d = e if ray.auxiliary is None else np.concatenate([e, ray.auxiliary])
    if np.any((d != 0) & (np.abs(d) < FAINT)):
        return None
    if d.size != psi.size or not np.isfinite(d).all() or f.ridge.mu[e != 0].any():
        return None
    ray = read_only(Ray(e, None if ray.auxiliary is None else d[f.n :]))
    slack, terms = exact_product(psi.A, -d).rounded(), psi.magnitudes @ np.abs(d)
    tied = slack.size <= STILL * terms
    s = np.where(tied, 0.0, slack.mid)
    if s[psi.cones.equal].any() or not np.all(s[psi.cones.nonneg] >= 0):
        return None
    smooth = sum(f.rows.sum(_block_along, e), _linear_along(f.linear, f.folding.linear, e))
    rest = _penalties_along(psi, d)
    whole = smooth + rest
    doubt = np.zeros(s.size) if psi.A_error is None else UP * (psi.A_error @ np.abs(d))
    slack = slack.widened(doubt)
    inexact, ties = whole.inexact or slack.size[tied].any(), tied & (terms + doubt > 0)
    blur = _blur(form, psi.A[ties], doubt[ties], d) if inexact else 0.0
    exact = blur <= min(_SHARP, *whole.margins, *_margin(s, terms)) / 2 or not blur
    exact = exact and not (whole.unsure or _unsure(s, doubt))
    blur = blur if exact else 0.0
    exact = exact and in_curved_cones(
        psi.cones, s, np.where(tied, 0.0, slack.radius + blur * terms)
    )
    if not (exact or in_curved_cones(psi.cones, s, np.where(tied, 0.0, -STILL * terms))):
        return None
    slope, rounding = whole.slope.widened(UP * blur * whole.exposure), STILL * whole.size
    # Beside a curved cone, a direction that misses by ε can be √ε from any that does not.
    astray = 0.0 if exact or not s[~psi.cones.linear].any() else math.sqrt(EPS) * whole.size
    if slope.upper < -max(rounding, astray):
        return Escape(SEAL, form, ray, True, (), () if exact else (RAY,))
    # A penalty counts, however small it is beside terms that cancel in f.
    penalised = rest.slope.lower > 0 and abs(smooth.slope.mid) <= STILL * smooth.size
    if penalised or not whole.slope.mid <= rounding or not (whole.sinking or whole.settling):
        return None
    assumptions = () if exact and slope.upper <= 0 else (RAY,)
    return Escape(
        SEAL, form, ray, bool(whole.sinking), whole.sinking or whole.settling, assumptions
    )
