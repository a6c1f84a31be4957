"""The estimating sequence Ψ_k, and the stopping criteria that rest on it. All is divided by A_k."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

from ..base import SubproblemError
from ..search.conic.questions import is_bounded, least_estimate, least_linear
from .check import Instance, NotApplicable, Undecidable, statement
from .replay import Replay, Transition
from .steps import EQUAL

_SOLVES = 12  # steps at which the lower model is minimised
_CONIC_ERROR = 100  # times the precision of a value: what a conic solve leaves in a minimum
_SPARE_RADIUS = 1.01  # times ‖x₀ − x*‖, since the reference is not exact
_SAME_RADIUS = 1e-6  # a radius that is short by this share may be the reference's error


def _least(run: Replay, move: Transition) -> tuple[float, float]:
    """Ψ_{k+1}*/A_{k+1} by Clarabel, and its error."""
    try:
        low, high = least_estimate(
            run.psi, run.problem.norm, run.start.x, move.slope, move.A, move.v
        )
    except SubproblemError:
        return math.nan, math.inf
    return move.offset + high, abs(high - low) + move.noise


@statement("estimate from above", "Theorem 5, Lemma 10", "Ψ_k(x) ≤ A_k F(x) + ½‖x − x₀‖² at x₀, x*")
def estimate_from_above(run: Replay) -> Iterator[Instance]:
    points = {"x₀": run.start}
    with suppress(NotApplicable, Undecidable):
        points["x*"] = run.point(run.optimum.x)
    for move in run.moves:
        for name, x in points.items():
            model = move.offset + float(move.slope @ (x.x - run.start.x))
            level = move.after.f.value
            yield Instance(move.k, model - level, x.f.value - level, move.noise + x.noise, name)


@statement("estimate from below", "Theorem 5, Lemma 10", "A_k F(x_k) + B_k ≤ Ψ_k*")
def estimate_from_below(run: Replay) -> Iterator[Instance]:
    for move in run.moves:
        least, noise = _least(run, move)
        noise += move.after.noise
        yield Instance(move.k, least - move.after.F, move.B / move.A, noise, relation="≥")


@statement("estimate's minimiser", "Algorithms 1, 2", "Ψ_k(υ_k) = Ψ_k*")
def minimiser(run: Replay) -> Iterator[Instance]:
    for move in run.moves:
        (least, noise), d = _least(run, move), move.v - run.start.x
        terms = [move.offset, float(move.slope @ d), run.psi.value(move.v)]
        terms.append(run.problem.norm(d) ** 2 / (2 * move.A))
        tolerance = max(EQUAL, _CONIC_ERROR * run.precision)
        tolerance *= sum(map(abs, terms)) + move.after.size
        yield Instance(move.k, abs(sum(terms) - least), tolerance, noise)


@statement(
    "bounded iterates",
    "Lemma 10",
    "F(x_k) ≤ F(x₀), ‖υ_k − x_k‖ ≤ ‖x_k − x₀‖ ≤ D₀, ‖υ_k − x*‖ ≤ R₀ ≤ D*",
)
def bounded_iterates(run: Replay) -> Iterator[Instance]:
    """D₀ and D* are not computable, so these are the tighter bounds that the proof gives."""
    norm, x0, star = run.problem.norm, run.start, run.optimum
    for move in run.moves:
        k, x, v = move.k, move.after, move.v
        # The proof compares squares, in which A_k magnifies the rounding of F.
        far, slip = norm(x.x - x0.x), 2 * move.A * (move.noise + x.noise)
        noise = math.sqrt(far**2 + slip) - far + run.precision * (norm(x.x) + norm(v))
        yield Instance(k, x.F - star.F, x0.F - star.F, x.noise + x0.noise, "F(x_k)")
        yield Instance(k, norm(v - x.x), far, noise, "υ_k − x_k")
        noise = run.unless_beaten(x.F, noise + star.blur * norm(v - x0.x))
        yield Instance(k, norm(v - star.x), star.R, noise, "υ_k − x*")


@statement(
    "lower model",
    "Remark 6, Lemma 13",
    "F(x_k) − F* ≤ F(x_k) − min of the lower model over ‖x − x₀‖ ≤ R ≤ R²/2A_k",
)
def lower_model(run: Replay) -> Iterator[Instance]:
    star, R = run.optimum, covering_radius(run)
    for move in run.sample(_SOLVES):
        least = least_linear(run.psi, run.problem.norm, run.start.x, move.slope, R, ball=True)
        gap = move.after.F - move.offset - least.value
        # x* is in the ball, so a smaller model there is an error of Clarabel's.
        at_star = float(move.slope @ (star.x - run.start.x)) + run.psi.value(star.x)
        noise = max(least.accuracy, least.value - at_star) + move.noise + move.after.noise
        yield Instance(move.k, move.after.F - star.F, gap, noise + star.accuracy, "left")
        yield Instance(move.k, gap, R**2 / (2 * move.A), noise, "right")


def covering_radius(run: Replay) -> float:
    """The user's, or else one that reaches x*."""
    R0, R = run.optimum.R, run.options.radius
    if R is None:
        return _SPARE_RADIUS * R0
    if R < (1 - _SAME_RADIUS) * R0:
        raise NotApplicable(f"the radius {R:.6g} is less than ‖x₀ − x*‖ = {R0:.6g}")
    return R


@statement("primal-dual gap", "Proposition 14", "F(x_k) − φ(û_k) ≤ R²/2A_k, if R covers dom ψ")
def primal_dual_gap(run: Replay) -> Iterator[Instance]:
    """In the proof's tighter form: φ(û_k) is at least the lower model's minimum over dom ψ, and
    R is at least the distance from x₀ to the point that attains it."""
    if not is_bounded(run.psi):
        raise NotApplicable("the constraints do not bound dom ψ")
    norm, x0 = run.problem.norm, run.start.x
    for move in run.sample(_SOLVES):
        least = least_linear(run.psi, norm, x0, move.slope, norm(move.v - x0), ball=False)
        R = math.nan if least.x is None else norm(least.x - x0)
        noise = least.accuracy + move.noise + move.after.noise
        yield Instance(move.k, move.after.F - move.offset - least.value, R**2 / (2 * move.A), noise)


@statement("stopping", "Section 3.1", 'after "optimal", F(x) − F* ≤ max(tol·|value|, gap)')
def stopping(run: Replay) -> Iterator[Instance]:
    result = run.result
    if result.status != "optimal" or result.x is None:
        raise NotApplicable(f"the status is {result.status}")
    covering_radius(run)
    star, x = run.optimum, run.point(result.x)
    allowed = max(run.options.tol * abs(result.value), result.gap)
    yield Instance(None, x.F - star.F, allowed, star.accuracy + x.noise)


STATEMENTS = (
    estimate_from_above,
    estimate_from_below,
    minimiser,
    bounded_iterates,
    lower_model,
    primal_dual_gap,
    stopping,
)
