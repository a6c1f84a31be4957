"""The problem that claims are about."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .description import Description
from .naming import Unknowns
from .psi import Psi
from .rows import Budget, Smooth


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise f + ψ, within the budgets. It is plain data, and none of it can be written to."""

    f: Smooth
    psi: Psi
    unknowns: Unknowns
    budgets: tuple[Budget, ...] = ()
    assumptions: tuple[str, ...] = ()  # that the reading made
    logarithmic: bool = False  # F is the logarithm of the user's objective

    @property
    def n(self) -> int:
        return self.f.n

    def description(self, conic: bool) -> Description:
        return self.psi.conic if conic else self.psi.description

    def allowance(self, tol: float, F: float) -> float:
        """The gap in F that is within tol of the user's objective, relatively."""
        # The half leaves room for the rounding of the exponentials.
        return math.log1p(tol) / 2 if self.logarithmic else tol * abs(F)
