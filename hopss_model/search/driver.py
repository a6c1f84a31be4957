"""The one driver. It checks what the routes offer, and keeps the best point."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace

from ..check import Ending, check
from ..form.witness import Dual
from .workspace import Attempt, NoStart, Offers, Returned, Route, Workspace

INTERRUPTED = "interrupted; this is the best point so far"


def drive(work: Workspace, plan: Iterable[Route]) -> None:
    """Take the routes in turn. Ctrl-C is raised again, once the best point is kept."""
    try:
        for route in plan:
            try:
                _keep(work, follow(work, route(work)) or work.latest)
            except NoStart as failure:
                work.failure = str(failure)
                if work.progress.refuted:
                    work.best = None
                    return
            work.latest = None
    except KeyboardInterrupt:
        _keep(work, work.latest)
        work.best = work.best and replace(work.best, ending=Ending.INTERRUPTED, reason=INTERRUPTED)
        raise


def follow(work: Workspace, offers: Offers[Returned]) -> Returned:
    """Check each witness, keep what it proves, and send the shortfall back."""
    progress, shortfall = work.progress, None
    with closing(offers):
        while True:
            try:
                witness = offers.send(shortfall) if shortfall else next(offers)
            except StopIteration as end:
                return end.value
            at = progress.at(witness.x) if isinstance(witness, Dual) else None
            shortfall = check(work.form, witness, shortfall, at)
            progress.add(shortfall.proof)


def _keep(work: Workspace, later: Attempt | None) -> None:
    """The better point, with the ending of the later route."""
    earlier, progress = work.best, work.progress
    if earlier is None or later is None:
        work.best = earlier or later
        return
    # Beside a ray, a lower value only means that a point is farther along it.
    wins = later.x is earlier.x or (progress.escape and not progress.objection(later.x))
    best = later if wins or progress.rank(later.x) <= progress.rank(earlier.x) else earlier
    multipliers = best.multipliers or earlier.multipliers or later.multipliers
    work.best = replace(best, ending=later.ending, reason=later.reason, multipliers=multipliers)
