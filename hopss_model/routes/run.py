"""A model and options in, an outcome out. The user's variables are never touched here."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base import Array, SubproblemError
from ..model import Reading
from ..model.violations import nudge_inside, worst_violation
from ..oracle import Oracle, Point
from ..proof import Ray, blocks
from ..solver.norm import Norm
from ..solver.options import Options
from ..solver.problem import Composite, Memory
from .algorithm import iterates
from .barrier import along_barrier
from .driver import Driver, Outcome
from .start import NoFeasiblePoint, Start, find_start

_NEAR_INFIMUM = 1e-7  # how close to an unattained infimum the point is taken, relatively
_FEASIBLE = 1e-9


@dataclass
class Run:
    """An outcome with what it was computed from; without a start, there is no `problem`."""

    outcome: Outcome
    options: Options
    start: Start | None = None
    problem: Composite | None = None
    seconds: float = 0.0


def run(
    reading: Reading, options: Options, guess: Array, began: float, memory: Memory | None = None
) -> Run:
    automatic = isinstance(options.norm, str) and options.norm == "auto"
    norm = None if automatic else Norm.from_option(options.norm, guess.size)
    with np.errstate(all="ignore"):
        try:
            start = find_start(reading.f.oracle, reading.psi, guess)
        except NoFeasiblePoint as proof:
            done = Run(Outcome("infeasible", str(proof), bound=math.inf), options)
        except SubproblemError as error:
            done = Run(Outcome("inaccurate", f"no feasible point was found: {error}"), options)
        else:
            done = _run_from(start, options, norm, reading.sense, began, memory or Memory())
            done.outcome = _finished(reading, done)
    done.seconds = time.perf_counter() - began
    return done


def _run_from(
    start: Start, options: Options, norm: Norm | None, sense: int, began: float, memory: Memory
) -> Run:
    oracle, psi = start.oracle, start.psi.penalty
    if norm is None:
        if memory.norm is None or memory.norm[0] is not oracle:
            memory.norm = (oracle, oracle.column_scales(start.point.x))
        norm = Norm(psi.complete_metric(memory.norm[1]))
    deadline = began + (math.inf if options.time_limit is None else options.time_limit)
    problem = Composite(oracle, psi, norm, int(options.p), options.slack, deadline, memory=memory)
    if oracle.costs().entries or oracle.ridge.mu.any() or options.algorithm == "exact":
        outcome = _drive(problem, start.point, options, sense, began)
    else:
        outcome = _handed_over(
            replace(problem, psi=start.psi.conic), start.point, options, sense, began
        )
    stuck = outcome.status == "inaccurate" and not outcome.ray
    if stuck and oracle.has_edge and options.radius is None:
        quiet = Options(tol=options.tol / 10, p=problem.p)

        def solve(barred: Oracle, x: Array) -> Outcome:
            inner = replace(problem, oracle=barred, beta=quiet.slack, memory=Memory())
            return _drive(inner, barred.at(x), quiet)

        outcome = along_barrier(problem, outcome, start.point.x, options.tol, solve)
    if outcome.ray and not outcome.ray.unbounded:
        outcome = _at_infinity(start, outcome, options, began)
    return Run(outcome, options, start, problem)


def _drive(
    problem: Composite, start: Point, options: Options, sense: int = 1, began: float = 0
) -> Outcome:
    return Driver(problem, start, options, sense, began).run(iterates(problem, start, options))


def _handed_over(
    problem: Composite, start: Point, options: Options, sense: int, began: float
) -> Outcome:
    """With f linear, the certificate's subproblem is the whole problem: one conic solve."""
    outcome = Driver(problem, start, options).certify()
    if outcome.status != "optimal":
        # Proximal steps regularise what one solve could not settle, and they reveal rays.
        outcome = _drive(problem, start, options, sense, began)
    note = "there is no smooth term, so the problem was handed to Clarabel; "
    return replace(outcome, message=note + outcome.message)


def _at_infinity(start: Start, found: Outcome, options: Options, began: float) -> Outcome:
    """Solve for what is left at the end of the ray, then walk along it until F is as low."""
    ray, psi = found.ray, start.psi.penalty
    assert ray is not None and found.x is not None
    rows, d = start.oracle.rows, ray.direction
    slope = rows.sum(blocks.slope_at_infinity, d)
    linear = start.oracle.linear + slope
    linear[np.abs(linear) <= 1e-13 * np.abs(slope)] = 0.0
    constant = start.oracle.constant + rows.sum(blocks.value_at_infinity, d)
    oracle = Oracle(
        rows.transform(partial(blocks.at_infinity, d)), linear, constant, start.oracle.ridge
    )
    quiet = Options(tol=min(options.tol, _NEAR_INFIMUM / 10), time_limit=options.time_limit)
    limit = _run_from(
        replace(start, oracle=oracle, point=oracle.at(found.x)), quiet, None, 1, began, Memory()
    )
    inner = limit.outcome
    assert inner.x is not None
    if inner.ray and inner.ray.unbounded:
        return replace(found, ray=inner.ray)
    x, value, bound = found.x, found.value, max(found.bound, inner.bound)
    # Where nothing is left but rounding, that solve may drift; then only its bound is of use.
    settled = inner.status in ("optimal", "no_minimizer")
    base, infimum = (inner.x, inner.value) if settled else (found.x, bound)
    near = _NEAR_INFIMUM * min(max(1.0, abs(infimum)), abs(start.point.value) + abs(infimum))
    for length in np.r_[0.0, 2.0 ** np.arange(-30, 200)]:
        if not value - infimum > near:
            break
        trial = base + length * ray.direction
        lower = start.oracle.value(trial) + psi.value(trial)
        if lower < bound - near:
            break  # so far out that F is lost in rounding
        if lower < value:
            x, value = trial, lower
    reached = value - bound <= 1e-6 * max(1.0, abs(value))
    status = "no_minimizer" if reached else "limit" if inner.status == "limit" else "inaccurate"
    status = "interrupted" if inner.status == "interrupted" else status
    return replace(
        found, status=status, x=x, value=value, bound=bound, multipliers=inner.multipliers
    )


def _finished(reading: Reading, done: Run) -> Outcome:
    """Put the ending in the user's terms, and hold the point against the user's own model."""
    outcome, start, problem = done.outcome, done.start, done.problem
    assert start is not None and problem is not None and outcome.x is not None
    if ray := outcome.ray:
        outcome.message = _explain(reading, ray)
        if ray.unbounded:
            return replace(outcome, status="unbounded", value=-math.inf, bound=-math.inf)
    stalled_at_zero = outcome.status == "inaccurate" and abs(outcome.value) <= outcome.floor
    if stalled_at_zero and not ray and _never_negative(reading):
        outcome.status, outcome.bound = "optimal", min(0.0, outcome.value)
        outcome.message = "the gap is at the rounding level of F, which by its form is not negative"
    outcome.x = x = nudge_inside(reading, start.psi, outcome.x)
    if start.forced:
        outcome.message += f"; the constraints force {start.forced} entries to the domain's edge"
    violation, name = (0.0, "") if start.psi.penalty.contains(x) else worst_violation(start.psi, x)
    if violation > _FEASIBLE and outcome.status != "interrupted":
        outcome.message = f"the best point misses {name} by {violation:.1e}"
        outcome.status = "limit" if outcome.status == "limit" else "inaccurate"
        if violation > 1e3 * max(_FEASIBLE, worst_violation(start.psi, start.point.x)[0]):
            outcome.message += ", so this is the first feasible point"
            outcome.x, outcome.value = start.point.x, problem.F(start.point)
    return outcome


def _never_negative(reading: Reading) -> bool:
    """By CVXPY's rules of signs, which know this of a divergence, for instance."""
    terms = reading.terms
    return terms is not None and all((reading.sense * term).is_nonneg() for term in terms)


def _explain(reading: Reading, ray: Ray) -> str:
    along = f"along the direction ({reading.layout.name_entries(ray.direction)})"
    rows = " and ".join(f"{count} entries of {name}" for name, count in ray.rows[:3])
    if ray.unbounded:
        cause = f", through {rows}" if rows else ""
        return (
            f"the objective improves without bound {along}{cause}; "
            "add a constraint or a penalty on these variables"
        )
    return (
        f"the best value is approached but never reached: {along}, {rows} keep improving and "
        "nothing worsens, as with separated classes or a group of zero counts; add a penalty or "
        "a bound on these variables, or drop those rows"
    )
