"""What can be said of a problem."""

from __future__ import annotations

import math
from dataclasses import InitVar, dataclass
from enum import Enum, StrEnum

from ..base import Array

SEAL = object()  # this package alone holds it


class Word(StrEnum):
    """A string with a name. It prints, compares and is stored as the plain string."""

    __repr__ = str.__repr__


class Status(Word):
    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    LIMIT = "limit"
    NO_MINIMIZER = "no_minimizer"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"


class Ending(Enum):
    """Why the search stopped, which is all that it may say of itself."""

    DONE = "it had nothing more to try"
    LIMIT = "it ran out of steps or time"
    INTERRUPTED = "the user broke in"


@dataclass(frozen=True, eq=False)
class Claim:
    """In the sense of minimisation: F* ≥ bound, and the status holds, if the assumptions do."""

    seal: InitVar[object]
    status: Status
    x: Array | None
    value: float
    bound: float
    reason: str = ""  # how the gap was closed, or why a closed gap was not enough
    assumptions: tuple[str, ...] = ()
    direction: Array | None = None
    upper: float = math.inf  # about the least value that a feasible point is known to have

    def __post_init__(self, seal: object) -> None:
        if seal is not SEAL:
            raise TypeError("only the judge makes claims")

    def at(self, x: Array | None, direction: Array | None) -> Claim:
        """The same, with the point and the ray of a rewritten model in the variables as written."""
        held = (self.value, self.bound, self.reason, self.assumptions)
        return Claim(SEAL, self.status, x, *held, direction, self.upper)
