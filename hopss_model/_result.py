"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from ._base import Array
from .solver.problem import Step


@dataclass(eq=False, repr=False)
class Result:
    """The answer with its proof. Value and bound are in the problem's own sense."""

    status: str  # optimal, inaccurate, limit, no_minimizer, unbounded or infeasible
    value: float
    bound: float  # no feasible point beats it
    x: Array | None  # None if no feasible point is known
    message: str
    history: list[Step]
    p: int
    beta: float
    norm: Array | None  # B, as a vector if it is diagonal
    direction: Array | None = None  # the ray that proves no_minimizer or unbounded
    x0: Array | None = None  # where the method started
    seconds: float = 0.0
    variables: list[tuple[str, tuple[int, ...]]] = field(default_factory=list)  # the layout of x

    @property
    def gap(self) -> float:
        return 0.0 if self.value == self.bound else abs(self.value - self.bound)

    def __repr__(self) -> str:
        return f"{self.status} {self.value} {self.gap} {self.message}"
