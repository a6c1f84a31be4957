"""A product of cones as Clarabel takes it, with the projection on it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from ..penalties.cones import Cone, ConeLayout
from .projections import project_exp, project_power, project_psd, project_soc

_JACOBIAN_LIMIT = 1e6  # entries


class Cones(ConeLayout):
    def for_clarabel(self) -> list[Any]:
        makers = {
            "zero": lambda cone: clarabel.ZeroConeT(cone.size),
            "nonneg": lambda cone: clarabel.NonnegativeConeT(cone.size),
            "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
            "psd": lambda cone: clarabel.PSDTriangleConeT(cone.parameter),
            "exp": lambda cone: clarabel.ExponentialConeT(),
            "power": lambda cone: clarabel.PowerConeT(cone.parameter),
            "genpower": lambda cone: clarabel.GenPowerConeT(list(cone.parameter), 1),
        }
        return [makers[cone.kind](cone) for cone in self.parts if cone.size]

    @cached_property
    def projectable(self) -> bool:
        """Whether `project` knows every cone, and its Jacobian is of modest size."""
        curved = [cone for cone in self.parts if cone.kind not in ("zero", "nonneg")]
        known = all(cone.kind != "genpower" for cone in curved)
        return known and sum(cone.size**2 for cone in curved) <= _JACOBIAN_LIMIT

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


def _projected(cone: Cone, w: Array) -> tuple[Array, ...]:
    if cone.kind == "psd":
        return tuple(map(np.array, zip(*(project_psd(v, cone.parameter) for v in w), strict=True)))
    if cone.kind == "power":
        return project_power(w, cone.parameter)
    return project_soc(w) if cone.kind == "soc" else project_exp(w)
