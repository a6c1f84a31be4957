"""What a rewriting gives."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import get_id

from ..read.copies import rebuilt
from ..read.tree import leaves


class Rewritten(NamedTuple):
    """Ids are the way back: what stands for a variable or a constraint of the user's has its id.

    Every other variable is extra. It is minimised over, and never shown.
    """

    terms: list[cp.Expression]
    constraints: list[Any]
    assumptions: tuple[str, ...] = ()


def pass_ids(model: Rewritten) -> None:
    """Use up the ids that the model holds. If it was unpickled, they are yet to be given out."""
    variables = (v for v in leaves(model.terms + model.constraints) if isinstance(v, cp.Variable))
    highest = max((item.id for item in (*variables, *model.constraints)), default=0)
    while get_id() < highest:
        pass


def standing_for(constraint: Any, args: list[cp.Expression]) -> Any:
    """The constraint on other arguments. Its id does no harm, as only copies are compiled."""
    copy = rebuilt(constraint, args)
    copy.constr_id = constraint.id
    return copy
