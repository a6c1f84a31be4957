"""The problem that claims are about. It comes from the reading of the model, and is trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from ..base import Array
from ..form.description import Description
from ..form.measured import AsWritten, Violation
from ..search.oracle import Oracle

if TYPE_CHECKING:
    from ..search.penalties import Penalty


class Budget(NamedTuple):
    """g(x) ≤ 0. If it is `rowwise`, g is the sum of the positive parts of linear inequalities."""

    oracle: Oracle
    name: str
    rowwise: bool = False


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise f + ψ, within the budgets."""

    oracle: Oracle
    psi: Penalty
    conic: Callable[[], Penalty]  # ψ as CVXPY compiles it, which may be `psi` itself
    violations: Callable[[Array], list[Violation]]  # of the constraints that a point misses
    as_written: Callable[[Array, float], AsWritten] | None  # at a point, with our value there
    along_ray: Callable[[Array, Array], tuple[AsWritten, ...]]
    never_negative: Callable[[], bool]  # by CVXPY's rules of signs
    name: Callable[[Array], str]  # of the entries of x that a mask marks
    assumptions: tuple[str, ...] = ()  # that the reading made
    logarithmic: bool = False  # F is the logarithm of the user's objective
    budgets: tuple[Budget, ...] = ()
    constraints_alone: Callable[[], Penalty] | None = None  # ψ without its terms, beside budgets

    def allowance(self, tol: float, F: float) -> float:
        """The gap in F that is within tol of the user's objective, relatively."""
        # The half leaves room for the rounding of the exponentials.
        return math.log1p(tol) / 2 if self.logarithmic else tol * abs(F)

    def for_search(self, oracle: Oracle) -> Statement:
        """Another problem, with this f, that the search solves on its way. It is no one's model."""
        return replace(self, oracle=oracle, as_written=None, never_negative=bool, budgets=())

    def description(self, conic: bool) -> Description:
        return (self.conic() if conic else self.psi).description
