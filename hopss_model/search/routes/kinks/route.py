"""The route of a reduced form that has kinks, norms or budgets."""

from __future__ import annotations

import numpy as np

from ....base import Array
from ...driver import follow
from ...oracle.priced import priced
from ...workspace import Attempt, NoStart, Offers, Workspace
from ..start import find_start
from .norms import at_own_scale
from .settling import Settling
from .stepping import BudgetsExceeded


def by_rows_in_doubt(work: Workspace, guess: Array) -> Offers[Attempt]:
    """Raises NoStart."""
    reduction = work.compiled.reduction
    assert reduction is not None
    everything = priced(work.oracle, work.budgets, np.ones(len(work.budgets)))
    near = at_own_scale(everything, guess)
    if everything.has_edge:
        own = work.auxiliary(everything, work.options)
        start = follow(own, find_start(own, near))
    else:
        start = yield from find_start(work, near)
    if start.forced:
        raise NoStart("no point lies inside the domains")
    work.start = start
    settling = Settling(work, reduction.tightened)
    try:
        return (yield from settling.run(start.point.x))
    except BudgetsExceeded:
        found = yield from Settling(work, reduction.tightened, True).run(settling.stepping.x)
    if not (work.progress.refuted and found.dual):
        return Attempt(found.x, reason="no price makes the constraints hold")
    work.refuting, pairs = found, zip(work.budgets, found.dual.prices, strict=True)
    names = " and ".join(budget.name for budget, price in pairs if price > 0)
    raise NoStart.against(
        names + " with the other constraints" * bool(work.written_psi.constraints)
    )
