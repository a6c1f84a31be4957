"""Projections on the curved cones. Each gives s = Π(w), z = s − w and the Jacobian of Π."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...base import Array
from ...form.cones import symmetric

_STEEPEST = 300.0  # of x/y on the exponential cone; beyond it, e^(x/y) is lost in rounding
_BISECTIONS = 64  # a float's 53 bits, and some more for a root that is small beside its bracket
_FEW_CONES, _AT_ONCE = 32, 4


def _spectral(w: Array) -> tuple[Array, Array, Array, Array]:
    """Each row of w is one second-order cone's (t, x), which is high·up + low·down."""
    t, length = w[:, :1], np.linalg.norm(w[:, 1:], axis=1, keepdims=True)
    up = np.hstack([np.ones_like(t), w[:, 1:] / np.where(length > 0, length, 1.0)])
    return (t + length) / 2, up, (t - length) / 2, up * np.r_[1, -np.ones(w.shape[1] - 1)]


def split_soc(w: Array) -> tuple[Array, Array]:
    """s and z alone. Π clips the spectral values at zero."""
    high, up, low, down = _spectral(w)
    s = np.maximum(high, 0) * up + np.maximum(low, 0) * down
    return s, np.maximum(-high, 0) * up + np.maximum(-low, 0) * down


def project_soc(w: Array) -> tuple[Array, Array, Array]:
    (s, z), (high, up, low, down) = split_soc(w), _spectral(w)
    mixed = ((low < 0) & (high > 0))[:, :, None]
    share = (high / np.where(high > low, high - low, 1.0))[:, :, None]
    identity = np.eye(w.shape[1])
    outer_up, outer_down = (v[:, :, None] * v[:, None, :] / 2 for v in (up, down))
    on_boundary = outer_up + share * (identity - outer_up - outer_down)
    return s, z, np.where(mixed, on_boundary, (low >= 0)[:, :, None] * identity)


def nearest_psd(w: Array, side: int) -> Array:
    """s alone, for each row of w."""
    j, i = np.tril_indices(side)
    values, V = np.linalg.eigh(symmetric(w, side))
    lacking = (V * np.minimum(values, 0)[:, None]) @ V.swapaxes(1, 2)
    return w - lacking[:, i, j] * np.where(i == j, 1.0, np.sqrt(2))


def project_psd(w: Array, side: int) -> tuple[Array, Array, Array]:
    """w holds the upper triangle by columns, off-diagonal entries times √2."""
    j, i = np.tril_indices(side)
    factor = np.where(i == j, 1.0, np.sqrt(2))
    values, V = np.linalg.eigh(symmetric(w, side))
    # An orthonormal basis of the triangle's space: the symmetrised products of eigenvectors.
    basis = (V[i][:, i] * V[j][:, j] + V[i][:, j] * V[j][:, i]) * np.outer(factor, factor) / 2
    positive, spread = np.maximum(values, 0), np.abs(values[i]) + np.abs(values[j])
    share = (positive[i] + positive[j]) / np.where(spread > 0, spread, 1.0)
    diagonal = basis[:, i == j]
    return diagonal @ positive, diagonal @ (positive - values), (basis * share) @ basis.T


def project_exp(w: Array) -> tuple[Array, Array, Array]:
    """On the closure of y·exp(x/y) ≤ z, whose boundary is the rays through (ρ, 1, e^ρ)."""
    x, y, z = w.T
    one = np.ones_like(x)

    def beyond(rho: Array) -> Array:
        """Whether w is past the plane of that ray and its normal."""
        along, across = (rho - 1) * x + y, x - rho * y
        return along * np.exp(rho) - across * np.exp(-rho) > (rho * (rho - 1) + 1) * z

    low = np.clip(np.where(x > 0, 1 - y / x, -np.inf), -_STEEPEST, _STEEPEST)
    high = np.clip(np.where(y > 0, x / y, np.inf), -_STEEPEST, _STEEPEST)
    rho = _bisect(beyond, low, high)
    ray = np.column_stack([rho, one, np.exp(rho)])
    normal = np.column_stack([one, 1 - rho, -np.exp(-rho)])
    bend = np.column_stack([0 * one, one, -np.exp(-rho)])
    inside = (y > 0) & (y * np.exp(x / y) <= z)
    polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
    kept = np.where(((x <= 0) & (y <= 0))[:, None], np.column_stack([one, 0 * one, z > 0]), np.nan)
    return _assembled(w, ray, normal, bend, np.where(inside, 1.0, np.where(polar, 0.0, kept.T)).T)


def project_power(w: Array, alpha: float) -> tuple[Array, Array, Array]:
    """On x^α y^(1−α) ≥ |z|. The height r of the projection is the root of one equation."""
    x, y, z = w.T
    height, sign, powers = np.abs(z), np.copysign(1.0, z), np.array([alpha, 1 - alpha])

    def foot(r: Array) -> Array:
        push = powers * (r * (height - r))[..., None]
        root = (np.sqrt(w[:, :2] ** 2 + 4 * push) + np.abs(w[:, :2])) / 2
        return np.where(w[:, :2] > 0, root, push / root)

    def mean(v: Array) -> Array:
        return np.prod(np.maximum(v, 0) ** powers, axis=-1)

    base = foot(_bisect(lambda r: mean(foot(r)) < r, 0 * height, height))
    base /= mean(base)[:, None]
    ray, normal = np.column_stack([base, sign]), np.column_stack([-powers / base, sign])
    bend = np.sqrt(powers.prod()) * np.column_stack([np.array([1, -1]) / base, 0 * z])
    inside = (x >= 0) & (y >= 0) & (mean(w[:, :2]) >= height)
    polar = (x <= 0) & (y <= 0) & (mean(-w[:, :2] / powers) >= height)
    flat = ~np.isfinite(normal * ray).all(axis=1)
    kept = np.where(flat[:, None], np.column_stack([x > 0, y > 0, 0 * z]), np.nan)
    return _assembled(w, ray, normal, bend, np.where(inside, 1.0, np.where(polar, 0.0, kept.T)).T)


def _bisect(beyond: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """With few cones the calls are the cost, so each call does several halvings at once."""
    halvings = _AT_ONCE if low.size <= _FEW_CONES else 1
    shares, cone = np.linspace(0, 1, 2**halvings + 1)[:, None], np.arange(low.size)
    for _ in range(_BISECTIONS // halvings):
        grid = low + shares * (high - low)
        grid[-1] = high
        before = np.logical_and.accumulate(~beyond(grid[1:-1])).sum(axis=0)
        low, high = grid[before, cone], grid[before + 1, cone]
    return (low + high) / 2


def _assembled(
    w: Array, ray: Array, normal: Array, bend: Array, kept: Array
) -> tuple[Array, Array, Array]:
    """Π(w) is kept∘w; where `kept` is NaN, it lies on a ray of the cone's smooth boundary.

    There the boundary has the given normal, and at the point `ray` the Hessian bend·bendᵀ.
    """
    length, push = (np.maximum((w * v).sum(1), 0) / (v * v).sum(1) for v in (ray, normal))
    unit = ray / np.linalg.norm(ray, axis=1)[:, None]
    across = np.cross(unit, normal / np.linalg.norm(normal, axis=1)[:, None])
    share = np.nan_to_num(length / (length + push * (across * bend).sum(1) ** 2))
    J = unit[:, :, None] * unit[:, None] + (share[:, None] * across)[:, :, None] * across[:, None]
    smooth = np.isnan(kept)
    s = np.where(smooth, length[:, None] * ray, kept * w)
    z = np.where(smooth, -push[:, None] * normal, (kept - 1) * w)
    return s, z, np.where(smooth[:, :, None], J, kept[:, :, None] * np.eye(3))
