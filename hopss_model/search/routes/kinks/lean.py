"""A lean model's run, told in terms of the model as it was written."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....base import Array
from ....check import Ending, Judge
from ....check.budgets import priced
from ....compile.reductions.assembly import Lean
from ...conic.estimates import Route
from ...method.options import Options
from ...oracle import Block
from ..driver import Attempt
from ..start import NoStart, find_start
from .norms import at_own_scale
from .settling import Settling
from .stepping import Overdrawn


def by_settling(
    lean: Lean, judge: Judge, options: Options, deadline: float, guess: Array
) -> Attempt:
    """Raises NoStart."""
    psi, statement = lean.reading.psi, judge.statement
    everything = priced(statement.oracle, statement.budgets, np.ones(len(lean.budgets)))
    finder = Judge(statement.for_search(everything), judge.tol) if everything.has_edge else judge
    start = find_start(finder, psi, at_own_scale(everything, guess))
    if start.forced:
        raise NoStart("no point lies inside the domains")
    settling = Settling(judge, psi, options, deadline, lean.tightened)
    try:
        return settling.run(start.point.x).noting(Route.ROWS)
    except Overdrawn:
        found = Settling(
            judge, psi.without_terms, options, deadline, lean.tightened, thrifty=True
        ).run(settling.stepping.x)
        if judge.refuted and found.dual:
            named = [
                budget.name
                for budget, price in zip(lean.budgets, found.dual.prices, strict=True)
                if price > 0
            ]
            raise Unaffordable(
                " and ".join(named) + " with the other constraints" * bool(psi.constraints), found
            ) from None
        return Attempt(found.x, Ending.DONE, "no price makes the constraints hold", (Route.ROWS,))


class Unaffordable(NoStart):
    def __init__(self, constraints: str, attempt: Attempt) -> None:
        super().__init__(str(NoStart.against(constraints)))
        self.attempt = attempt


def duals_of(
    lean: Lean, attempt: Attempt, of_psi: dict[int, Any], objective: float = 1.0
) -> dict[int, Any]:
    """The user's dual values by constraint id."""
    dual = attempt.dual
    prices = np.zeros(len(lean.budgets)) if dual is None or not lean.budgets else dual.prices
    return (
        lean.duals(
            attempt.x,
            np.r_[objective, prices],
            (lambda rows: dual.rows(Block(rows))) if dual else None,
        )
        | of_psi
    )
