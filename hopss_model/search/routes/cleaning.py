"""Points near a route's own: with exact zeros, and with linear rows that hold to rounding."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base import Array, largest
from ...check import Ending
from ...form.description import Description
from ..method.problem import Memory
from ..nudge import nudge_inside
from ..projecting import clipped, restored
from ..witnesses.duals import DualSearch
from ..workspace import Attempt, Offers, Route, Workspace
from .conflicts import reconciled
from .start import FAR_OUTSIDE

_ZEROS = (0.0, 1e-15, 1e-12, 1e-9, 1e-5)  # an entry below this share of its scale may be a zero


def then_cleaned(route: Route) -> Route:
    """The route, with a cleaning of its point if that is not accepted."""

    def cleaned(work: Workspace) -> Offers[Attempt | None]:
        attempt = yield from route(work)
        if attempt is None:
            return None
        work.latest = attempt
        if work.problem is None:  # its norm gives the scales to what follows
            work.begin(work.start_at(attempt.x), Memory())
        if not (work.progress.escape or work.progress.accepts(attempt.x)):
            attempt = yield from _cleaned(work, attempt)
        return replace(attempt, x=_inside_the_domains(work, attempt.x))

    return cleaned


def first_feasible(work: Workspace) -> Offers[Attempt | None]:
    """The start, in place of a best point that is far outside the constraints."""
    yield from ()  # it has no witness to offer
    progress, best, start = work.progress, work.best, work.start
    assert best and start
    if not (progress.miss(best.x) > FAR_OUTSIDE or progress.is_unbounded):
        return None
    x = _inside_the_domains(work, restored(work.psi.description, start.point.x))
    if progress.objection(x):
        return None
    work.note("this is the first feasible point")
    return replace(best, x=x)


def _inside_the_domains(work: Workspace, x: Array) -> Array:
    """x, or a point within rounding of it that CVXPY can evaluate."""
    if work.compiled.original is None or work.start is None:
        return x
    return nudge_inside(work.compiled.reading, work.start.written_psi, x)


def _cleaned(work: Workspace, attempt: Attempt) -> Offers[Attempt]:
    """With a cleaner point if that closes the gap, or is feasible where the best one is not."""
    assert work.problem and work.start
    progress, psi, x, metric = work.progress, work.psi, attempt.x, work.problem.norm.diagonal
    if progress.objection(x) and attempt.ending is Ending.DONE:
        mended = yield from reconciled(work, restored(psi.description, x))
        x = x if progress.objection(mended) else mended
    progress.add_evident_bounds()
    duals = DualSearch(work, psi, metric)
    if attempt.ending is Ending.DONE:
        yield from duals.at_rest(x, precise=True)
    found = replace(attempt, x=x, dual=duals.best or attempt.dual)
    feasible = not progress.objection(x)
    if feasible and progress.bound == -math.inf:
        return found
    value = work.oracle.value(x) + psi.value(x)
    affordable, at_zero = progress.allowance(value) + progress.level(x), progress.accepts(x, True)
    for clean in _with_zeros(psi.description, x, work.start.point.x, metric):
        clean = np.clip(clean, psi.lower, psi.upper)
        loss = work.oracle.value(clean) + psi.value(clean) - value
        if not (loss <= affordable or progress.closes(clean, True)) or progress.objection(clean):
            continue
        if progress.closes(clean):
            return replace(found, x=clean)
        closes = not at_zero and progress.closes(clean, stalled=True)
        if closes or not feasible:
            found, feasible, at_zero = replace(found, x=clean), True, closes
        if progress.bound == -math.inf:
            break
    return found


def _with_zeros(psi: Description, x: Array, start: Array, metric: Array) -> Iterator[Array]:
    """From the least change up. Entries are compared in the metric, also with the start's."""
    root = np.sqrt(metric)
    scale, last = max(largest(x * root), largest(start * root)) / root, None
    for share in _ZEROS:
        zeros = np.abs(x) <= share * scale
        if last is None or (zeros != last).any():
            yield restored(psi, clipped(psi, np.where(zeros, 0.0, x)))
        last = zeros
    if not zeros.all():
        yield restored(psi, clipped(psi, np.zeros_like(x)))
