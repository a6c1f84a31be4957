"""A product of cones, with the projection on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from .._base import Array, Matrix

_JACOBIAN_LIMIT = 1e6


class Cone(NamedTuple):
    kind: str  # zero, nonneg, soc, psd, exp, power or genpower
    size: int  # rows
    parameter: Any = None  # the side of a psd cone; the exponents of a power cone


@dataclass(frozen=True)
class Cones:
    parts: tuple[Cone, ...]

    def __add__(self, other: Cones) -> Cones:
        return Cones(self.parts + other.parts)

    def for_clarabel(self) -> list[Any]:
        makers = {
            "zero": lambda cone: clarabel.ZeroConeT(cone.size),
            "nonneg": lambda cone: clarabel.NonnegativeConeT(cone.size),
            "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
            "psd": lambda cone: clarabel.PSDTriangleConeT(cone.parameter),
            "exp": lambda cone: clarabel.ExponentialConeT(),
            "power": lambda cone: clarabel.PowerConeT(cone.parameter),
            "genpower": lambda cone: clarabel.GenPowerConeT(cone.parameter, 1),
        }
        return [makers[cone.kind](cone) for cone in self.parts if cone.size]

    @cached_property
    def _sizes(self) -> Array:
        return np.array([cone.size for cone in self.parts], int)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self._sizes) - self._sizes

    def rows_of(self, kind: str) -> Array:
        return np.repeat(np.array([cone.kind == kind for cone in self.parts], bool), self._sizes)

    @cached_property
    def label(self) -> Array:
        """Rows with the same label must be scaled alike."""
        separate = self.rows_of("zero") | self.rows_of("nonneg")
        return np.where(separate, np.arange(separate.size), np.repeat(self._starts, self._sizes))

    @property
    def polyhedral(self) -> bool:
        return all(cone.kind in ("zero", "nonneg") for cone in self.parts)

    @cached_property
    def projectable(self) -> bool:
        """Whether `project` knows every cone, and its Jacobian is of modest size."""
        curved = [cone for cone in self.parts if cone.kind not in ("zero", "nonneg")]
        known = all(cone.kind in ("soc", "psd") for cone in curved)
        return known and sum(cone.size**2 for cone in curved) <= _JACOBIAN_LIMIT

    @cached_property
    def _batches(self) -> list[tuple[Cone, Array]]:
        """Equal curved cones together, with their rows as a matrix."""
        starts: dict[Cone, list[int]] = {}
        for cone, start in zip(self.parts, self._starts, strict=True):
            if cone.kind in ("soc", "psd"):
                starts.setdefault(cone, []).append(start)
        return [(cone, np.add.outer(at, np.arange(cone.size))) for cone, at in starts.items()]

    @cached_property
    def _nonneg(self) -> Array:
        return self.rows_of("nonneg")

    def project(self, w: Array) -> tuple[Array, Array, Matrix]:
        """s = Π(w) in the cone, z = s − w in its dual with ⟨s, z⟩ = 0, and the Jacobian of Π."""
        inside = np.flatnonzero(self._nonneg & (w > 0))
        s = np.zeros_like(w)
        s[inside] = w[inside]
        z = s - w
        rows, columns, entries = [inside], [inside], [np.ones(inside.size)]
        for cone, index in self._batches:
            if cone.kind == "soc":
                s[index], z[index], J = _project_soc(w[index])
            else:
                answers = [_project_psd(w[at], cone.parameter) for at in index]
                s[index], z[index], J = map(np.array, zip(*answers, strict=True))
            rows.append(np.repeat(index, cone.size))
            columns.append(np.tile(index, cone.size).ravel())
            entries.append(J.ravel())
        where = (np.concatenate(rows), np.concatenate(columns))
        return s, z, sp.csr_array((np.concatenate(entries), where), shape=(w.size, w.size))


def _project_soc(w: Array) -> tuple[Array, Array, Array]:
    """Each row of w is one cone's (t, x). Π clips its spectral values t ± ‖x‖ at zero."""
    t, length = w[:, 0], np.linalg.norm(w[:, 1:], axis=1)
    safe = np.where(length > 0, length, 1.0)
    up = np.column_stack([np.ones_like(t), w[:, 1:] / safe[:, None]])
    down = up * np.r_[1, -np.ones(w.shape[1] - 1)]
    high, low = (t + length)[:, None] / 2, (t - length)[:, None] / 2
    s = np.maximum(high, 0) * up + np.maximum(low, 0) * down
    z = np.maximum(-high, 0) * up + np.maximum(-low, 0) * down
    mixed = ((low < 0) & (high > 0))[:, :, None]
    share = (high / safe[:, None])[:, :, None]
    identity = np.eye(w.shape[1])
    outer_up, outer_down = (v[:, :, None] * v[:, None, :] / 2 for v in (up, down))
    on_boundary = outer_up + share * (identity - outer_up - outer_down)
    return s, z, np.where(mixed, on_boundary, (low >= 0)[:, :, None] * identity)


def _project_psd(w: Array, side: int) -> tuple[Array, Array, Array]:
    """w holds the upper triangle by columns, off-diagonal entries times √2."""
    j, i = np.tril_indices(side)
    factor = np.where(i == j, 1.0, np.sqrt(2))
    W = np.zeros((side, side))
    W[i, j] = W[j, i] = w / factor
    values, V = np.linalg.eigh(W)
    # An orthonormal basis of the triangle's space: the symmetrised products of eigenvectors.
    basis = (V[i][:, i] * V[j][:, j] + V[i][:, j] * V[j][:, i]) * np.outer(factor, factor) / 2
    positive, spread = np.maximum(values, 0), np.abs(values[i]) + np.abs(values[j])
    share = (positive[i] + positive[j]) / np.where(spread > 0, spread, 1.0)
    diagonal = basis[:, i == j]
    return diagonal @ positive, diagonal @ (positive - values), (basis * share) @ basis.T
