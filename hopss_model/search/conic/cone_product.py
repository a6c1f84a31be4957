"""A product of cones as Clarabel takes it, with the projection on it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...check.membership import into_dual
from ...form.cones import Cone, ConeLayout
from .projections import (
    nearest_psd,
    project_exp,
    project_power,
    project_psd,
    project_soc,
    split_soc,
)

_JACOBIAN_LIMIT = 1e6  # entries
_WIDEST_SECOND_ORDER = 400  # Clarabel keeps such a cone sparse, and is then far quicker


class Cones(ConeLayout):
    def described(self) -> list[tuple[str, tuple[Any, ...]]]:
        """The names of Clarabel's classes, with their arguments."""
        known = {cone: _for_clarabel(cone) for cone in set(self.parts)}
        return [known[cone] for cone in self.parts if cone.size]

    def for_clarabel(self) -> list[Any]:
        return [getattr(clarabel, name)(*arguments) for name, arguments in self.described()]

    @cached_property
    def projectable(self) -> bool:
        """Whether the Jacobian of `project` is of modest size."""
        widest = max((cone.size for cone, _ in self.curved if cone.kind == "soc"), default=0)
        return self.jacobian_entries <= _JACOBIAN_LIMIT and widest <= _WIDEST_SECOND_ORDER

    @property
    def jacobian_entries(self) -> int:
        return sum(index.size * cone.size for cone, index in self.curved)

    def project(self, w: Array) -> tuple[Array, Array, Matrix]:
        """s = Π(w) in the cone, z = s − w in its dual with ⟨s, z⟩ = 0, and the Jacobian of Π."""
        inside = np.flatnonzero(self.nonneg & (w > 0))
        s = np.zeros_like(w)
        s[inside] = w[inside]
        z = s - w
        rows, columns, entries = [inside], [inside], [np.ones(inside.size)]
        for cone, index in self.curved:
            with np.errstate(all="ignore"):
                s[index], z[index], J = _projected(cone, w[index])
            rows.append(np.repeat(index, cone.size))
            columns.append(np.tile(index, cone.size).ravel())
            entries.append(J.ravel())
        where = (np.concatenate(rows), np.concatenate(columns))
        return s, z, sp.csr_array((np.concatenate(entries), where), shape=(w.size, w.size))

    @cached_property
    def axis(self) -> Array:
        """A point inside both the cone and its dual; zero in the equalities."""
        axis = 1.0 * self.nonneg
        for cone, index in self.curved:
            place = np.arange(cone.size)
            if cone.kind == "psd":
                axis[index] = np.isin(place + 1, np.cumsum(place[: cone.parameter] + 1))
            elif cone.kind == "exp":
                axis[index] = -1.0, 0.5, 1.0
            else:
                axis[index] = place == 0 if cone.kind == "soc" else place < cone.size - 1
        return axis

    def nearest_dual(self, z: Array) -> Array:
        """The projection on the dual cone."""
        z = np.where(self.nonneg, np.maximum(z, 0.0), z)
        for cone, index in self.curved:
            if cone.kind == "psd":
                z[index] = nearest_psd(z[index], cone.parameter)
            elif cone.kind == "soc":
                z[index] = split_soc(z[index])[0]
            else:
                own = Cones((cone,) * len(index))
                inside = into_dual(own, z[index].ravel()).reshape(index.shape)
                outside = index[np.any(inside != z[index], axis=1)]
                if outside.size:
                    z[outside] = _projected(cone, -z[outside])[1]
        return z


def _for_clarabel(cone: Cone) -> tuple[str, tuple[Any, ...]]:
    return {
        "zero": ("ZeroConeT", (cone.size,)),
        "nonneg": ("NonnegativeConeT", (cone.size,)),
        "soc": ("SecondOrderConeT", (cone.size,)),
        "psd": ("PSDTriangleConeT", (cone.parameter,)),
        "exp": ("ExponentialConeT", ()),
        "power": ("PowerConeT", (cone.parameter,)),
    }[cone.kind]


def _projected(cone: Cone, w: Array) -> tuple[Array, ...]:
    if cone.kind == "psd":
        return tuple(map(np.array, zip(*(project_psd(v, cone.parameter) for v in w), strict=True)))
    if cone.kind == "power":
        return project_power(w, cone.parameter)
    return project_soc(w) if cone.kind == "soc" else project_exp(w)
