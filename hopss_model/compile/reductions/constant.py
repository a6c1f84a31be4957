"""A problem without variables gets one that nothing depends on, so that it can be judged."""

from __future__ import annotations

import cvxpy as cp

from ..compat import own_variable
from ..violations import holds
from .rewritten import Rewritten


def with_a_variable(model: Rewritten, sense: int) -> Rewritten:
    """Only the constraints that fail are kept. Constants may miss each other by their rounding."""
    first, *others = model.terms
    failing = [constraint for constraint in model.constraints if not holds(constraint)]
    terms = [first + sense * cp.square(own_variable((), "nothing")), *others]
    return model._replace(terms=terms, constraints=failing)
