"""A product of cones, with the projection on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from .projections import project_exp, project_power, project_psd, project_soc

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
        known = all(cone.kind != "genpower" for cone in curved)
        return known and sum(cone.size**2 for cone in curved) <= _JACOBIAN_LIMIT

    @cached_property
    def _batches(self) -> list[tuple[Cone, Array]]:
        """Equal curved cones together, with their rows as a matrix."""
        starts: dict[Cone, list[int]] = {}
        for cone, start in zip(self.parts, self._starts, strict=True):
            if cone.kind not in ("zero", "nonneg"):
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
            with np.errstate(all="ignore"):
                s[index], z[index], J = _projected(cone, w[index])
            rows.append(np.repeat(index, cone.size))
            columns.append(np.tile(index, cone.size).ravel())
            entries.append(J.ravel())
        where = (np.concatenate(rows), np.concatenate(columns))
        return s, z, sp.csr_array((np.concatenate(entries), where), shape=(w.size, w.size))


def _projected(cone: Cone, w: Array) -> tuple[Array, ...]:
    if cone.kind == "psd":
        return tuple(map(np.array, zip(*(project_psd(v, cone.parameter) for v in w), strict=True)))
    if cone.kind == "power":
        return project_power(w, cone.parameter)
    return project_soc(w) if cone.kind == "soc" else project_exp(w)
