"""A model's trees, as a rewriting takes and gives them."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp

from ..compat import set_id
from ..read.copies import rebuilt


class Rewritten(NamedTuple):
    """Ids are the way back: what stands for a variable or a constraint of the user's has its id.

    Every other variable is extra. It is minimised over, and never shown.
    """

    terms: list[cp.Expression]
    constraints: list[Any]
    assumptions: tuple[str, ...] = ()


def standing_for(constraint: Any, args: list[cp.Expression]) -> Any:
    """The constraint on other arguments. Its id does no harm, as only copies are compiled."""
    copy = rebuilt(constraint, args)
    set_id(copy, constraint.id)
    return copy
