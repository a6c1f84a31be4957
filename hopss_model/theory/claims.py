"""What the result itself claims: its bounds and its status, held against the reference.

Clarabel proves nothing, and can be wrong on badly scaled data. So only a feasible point counts as
evidence: F* is at most F there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..base import Array, largest
from ..check import Status
from ..search.conic.tight import Reference, solve_tightly
from .check import Instance, NotApplicable, Undecidable, statement
from .replay import SETTLED, Replay, Seen
from .sequence import covering_radius
from .steps import EQUAL

_CAUTION = 10  # on the reference's accuracy, which is only an estimate
_AT_ZERO = 1e-10  # the widest gap that may be closed around an optimum of zero
_NEAR_INFIMUM = 1e-6  # of max(1, |value|): what "no_minimizer" promises of its value
_NUDGE, _NUDGES = 1e-11, 4  # a move that Clarabel cannot resolve, as a share of x, and how many
_STRIDES = (1.0, 1e3, 1e6, 1e9)  # along a ray, in units of the point that it starts from


class _Witness(NamedTuple):
    """The reference's point. F* ≤ F there, plus `error`."""

    seen: Seen
    error: float


def _witness(run: Replay) -> _Witness:
    reference = run.reference
    if unbounded := reference.status == "unbounded":
        reference = _below_the_value(run)
    if reference.x is None:
        raise Undecidable(f"there is no reference point: {reference.message}")
    seen = run.at_reference(reference.x)
    mismatch = 0.0 if unbounded else max(reference.value - seen.F, 0.0)
    return _Witness(seen, _CAUTION * (reference.accuracy + mismatch + seen.noise))


def _below_the_value(run: Replay) -> Reference:
    """A point well below the run's value, which exists if the problem is indeed unbounded."""
    value = run.sense * run.result.value
    if run.conic is None or not math.isfinite(value):
        return run.reference
    x, F, constraints = run.conic
    return solve_tightly(x, cp.maximum(F, value - 1 - abs(value)), constraints)


def _require_feasible(run: Replay, point: Array) -> None:
    """Clarabel overlooks a constraint in tiny units. So a miss is measured by what a nudge does."""
    if run.conic is None:
        return
    (x, _, constraints), norm = run.conic, run.problem.norm
    moves = np.random.default_rng(0).uniform(-1, 1, (_NUDGES, point.size))
    moves *= _NUDGE * (norm(point) + norm(run.start.x)) / np.sqrt(norm.diagonal)

    def misses(at: Array) -> Array:
        x.save_value(at)
        return np.concatenate([[], *(np.ravel(one.violation()) for one in constraints)])

    own = misses(point)
    if not np.all(own <= sum(np.abs(misses(point + move) - own) for move in moves)):
        raise Undecidable("the reference's point misses a constraint")


def _at_most(
    run: Replay, witness: _Witness, step: int | None, excess: float, allowed: float, part: str
) -> Instance:
    """excess ≤ allowed, give or take the witness's error. A rough witness decides less."""
    F, error = witness.seen.F, witness.error
    rough = error > _CAUTION * SETTLED * max(abs(F), run.start.F - F)
    excess = math.inf if math.isnan(excess) else excess
    if excess > allowed + error:
        _require_feasible(run, witness.seen.x)
    return Instance(step, excess, allowed + error, 2 * error if rough else 0.0, part)


def _require_radius(run: Replay) -> None:
    """A radius that is too short is the user's fault, and voids what rests on it."""
    if run.options.radius is not None:
        covering_radius(run)


@statement("bound", "the result", "the bound, and each step's, is at most F*")
def bound(run: Replay) -> Iterator[Instance]:
    claimed: list[tuple[int | None, float]] = [(None, run.result.bound)]
    claimed += enumerate(step.bound for step in run.result.history)
    claimed = [(k, run.sense * least) for k, least in claimed if run.sense * least != -math.inf]
    if not claimed:
        raise NotApplicable("the run has no finite bound")
    _require_radius(run)
    witness = _witness(run)
    for k, least in claimed:
        part = "the result's" if k is None else "a step's"
        yield _at_most(run, witness, k, least - witness.seen.F, 0.0, part)


@statement(
    "status",
    "the result",
    'after "optimal" or "no_minimizer" the value is near F*; F does not rise along a ray',
)
def status(run: Replay) -> Iterator[Instance]:
    claimed = run.result.status
    if claimed == Status.OPTIMAL:
        yield _optimal(run)
    elif claimed == Status.NO_MINIMIZER:
        yield from _no_minimizer(run)
    elif claimed == Status.UNBOUNDED:
        yield _unbounded(run)
    elif claimed == Status.INFEASIBLE:
        seen = _witness(run).seen
        _require_feasible(run, seen.x)
        yield Instance(None, seen.F, math.inf, 0.0, "a feasible point", "≥")
    else:
        raise NotApplicable(f'"{claimed}" claims nothing')


def _optimal(run: Replay) -> Instance:
    _require_radius(run)
    witness, result = _witness(run), run.result
    # The gap counts only as far as rounding, or an optimum of zero, can excuse it.
    excused = min(result.gap, max(_AT_ZERO, EQUAL * witness.seen.size))
    allowed = max(run.options.tol * abs(result.value), excused)
    excess = run.sense * result.value - witness.seen.F
    return _at_most(run, witness, None, excess, allowed, "the value")


def _no_minimizer(run: Replay) -> Iterator[Instance]:
    witness, value = _witness(run), run.sense * run.result.value
    allowed = _NEAR_INFIMUM * max(1.0, abs(value))
    yield _at_most(run, witness, None, value - witness.seen.F, allowed, "the value")
    further = _along_ray(run, witness.seen.x, _STRIDES[0])
    rise, rounding = further.F - witness.seen.F, EQUAL * further.size
    yield _at_most(run, witness, None, rise, rounding, "the ray")
    # Below the bound, either that is false or the ray has left the constraints.
    fall = run.sense * run.result.bound - further.F
    yield _at_most(run, witness, None, fall, rounding, "the ray beside the bound")


def _unbounded(run: Replay) -> Instance:
    if run.reference.status == "unbounded":
        return Instance(None, -math.inf, run.start.F, part="the reference is unbounded too")
    witness = _witness(run)
    points = (_along_ray(run, witness.seen.x, stride) for stride in _STRIDES)
    lowest = min(points, key=lambda seen: seen.F)
    rise, noise = lowest.F - witness.seen.F, witness.error + EQUAL * lowest.size
    if rise < -noise:
        raise Undecidable("the reference is finite, but F falls below it along the ray")
    return Instance(None, rise, 0.0, noise, "the ray")


def _along_ray(run: Replay, x: Array, stride: float) -> Seen:
    d = run.result.direction
    if d is None or not d.any():
        raise Undecidable("the result has no ray")
    return run.point(x + stride * (largest(x) or 1.0) * (d / largest(d)))


STATEMENTS = (bound, status)
