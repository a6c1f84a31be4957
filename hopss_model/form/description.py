"""ψ in the shape that a proof needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from ..base.sealing import Sealed, read_only
from .cones import ConeLayout
from .quadratic import Folding, Ridge
from .simple import Simple


@dataclass(frozen=True, eq=False)
class Description(Sealed):
    """ψ(x) is the least, over the auxiliary entries of y = (x, auxiliary), of

        simple(y) + ridge(y) + ½⟨Py, y⟩ + ⟨linear, y⟩ + constant,   with b − Ay in the cones.

    What is None is absent.
    """

    simple: Simple
    ridge: Ridge | None
    P: Matrix
    linear: Array | None
    constant: float
    folding: Folding
    A: Matrix  # CSR
    b: Array
    cones: ConeLayout
    conic: bool  # if not, there are no auxiliary entries, and only equalities
    b_error: Array | float = 0.0  # the exact b is within this of b
    A_error: Matrix | None = None  # the same for A, entry by entry

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @cached_property
    def magnitudes(self) -> Matrix:
        return read_only(abs(self.A))

    @cached_property
    def transposed(self) -> Matrix:
        return read_only(sp.csr_array(self.A.T))

    def row_terms(self, y: Array) -> Array:
        """The size of the terms in each row's slack."""
        return self.magnitudes @ np.abs(y) + np.abs(self.b) if self.b.size else self.b


class Multipliers(NamedTuple):
    """For one of ψ's two descriptions."""

    conic: bool = False
    z: Array = np.zeros(0)
    auxiliary: Array = np.zeros(0)
