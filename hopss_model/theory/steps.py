"""One outer step: its segment search, its descent and its coefficient."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base import EPS
from ..search.conic.exact_operator import exact_sprox
from ..search.method.lower.exact import EXACT
from ..search.method.lower.objective import Pull
from .check import Instance, NotApplicable, statement
from .replay import Replay, Transition

EQUAL = 1e-9  # the relative tolerance of a statement that is an equation
_CONIC_ENTRIES = 5000  # with more data, the exact operator starts from x_k, not from a conic solve
_EXACT_STEPS = 200  # steps at which the exact operator is solved
_ROUNDING_OF_A = 4 * EPS  # a is a difference of two recorded values of A


@statement("objective", "Section 2", "the recorded F(x_k), and the oracle's, are CVXPY's")
def objective(run: Replay) -> Iterator[Instance]:
    if run.conic is None:
        raise NotApplicable("f has no CVXPY form")
    x, F, _ = run.conic
    for move in run.moves:
        x.save_value(move.after.x)
        value = float(np.real(F.value))
        error = max(abs(value - run.sense * move.step.value), abs(value - move.after.F))
        yield Instance(move.k, error, EQUAL * move.after.size)


@statement(
    "segment search",
    "Algorithms 1, 2",
    "y = x_k + τu_k, and (τ − τ′)⟨𝒢_k, u_k⟩ ≤ 0 for all τ′ in [0, 1]",
)
def segment_search(run: Replay) -> Iterator[Instance]:
    norm, before = run.problem.norm, run.start
    for move in run.moves:
        k, length, slope = move.k, norm(move.u), float(move.G @ move.u)
        # x_k is the last step's point, or a better one that a stalled step left behind.
        yield Instance(k, move.x.F - before.F, EQUAL * before.size or EPS, part="F(x_k)")
        before, reach = move.after, norm(move.x.x) + length or 1.0
        for _, tau, seen in move.weighted:
            off = norm(move.x.x + min(max(tau, 0.0), 1.0) * move.u - seen.pair.y)
            yield Instance(k, off, EQUAL * reach, part="y")
        total = sum(map(abs, move.step.weights))
        off = abs(total - 1) + abs(sum(move.step.weights) - 1)
        yield Instance(k, off, EQUAL, part="the weights")
        if length:
            tau = float(np.dot(move.step.weights, move.step.taus))
            drift = max(tau * slope, (tau - 1) * slope) / (move.g * length)
            # At an end of the segment, a slope of the right sign is clear of the noise.
            clear = tau in (0, 1) and not drift and abs(slope) > move.blur * move.g * length
            yield Instance(k, drift, EXACT, 0.0 if clear else move.blur, "the slope")


def _bisected(run: Replay) -> list[Transition]:
    moves = [move for move in run.moves if len(move.pairs) == 2]
    if not moves:
        raise NotApplicable("no step needed the bisection")
    return moves


@statement("bisection test", "Algorithm 3", "α(τ¹ − τ²)⟨G¹, u_k⟩ ≤ ½c·g_k^((p+1)/p)")
def bisection_test(run: Replay) -> Iterator[Instance]:
    for move in _bisected(run):
        (alpha, tau1, left), (_, tau2, _) = move.weighted
        noise = move.blur * (move.work + (tau2 - tau1) * move.g * run.problem.norm(move.u))
        loss = alpha * (tau1 - tau2) * float(left.G @ move.u)
        yield Instance(move.k, loss, move.work / 2, noise)


@statement("bisection count", "Theorem 15", "i_k < 1 + (2 + log₂(5HD^(p+1)/4(1 − β)ε)/p)₊")
def bisection_count(run: Replay) -> Iterator[Instance]:
    if run.beta > 3 / 8:
        raise NotApplicable("the theorem needs β ≤ 3/8")
    moves, star, norm, p = _bisected(run), run.optimum, run.problem.norm, run.problem.p
    for move in moves:
        # D_* is not computable. The proof uses only this smaller D, for which the bound is tighter.
        D = max(norm(move.x.x - star.x), norm(move.x.x + move.u - star.x))
        least, H = min(seen.T.F for seen in move.tried), max(seen.pair.H for seen in move.tried)
        epsilon = max(least - star.F, star.accuracy)
        bound = 2 + np.log2(5 * H * D ** (p + 1) / (4 * (1 - run.beta) * epsilon)) / p
        count = -np.log2(move.step.taus[1] - move.step.taus[0])
        yield Instance(move.k, count + 0.0, 1 + max(bound, 0), run.unless_beaten(least))


@statement(
    "beside the exact step",
    "Section 3",
    "Σ αᵢ(F(Tᵢ) + H·d(Tᵢ − yᵢ)) − sprox's minimum ≤ βΣ αᵢ‖Gᵢ‖*(rᵢ + r₊), plus ½c·g_k^((p+1)/p) "
    "in case 3",
)
def beside_exact(run: Replay) -> Iterator[Instance]:
    """By convexity in (x − τu, τ), where the slopes are the residual and ⟨G, u⟩."""
    if run.exact:
        raise NotApplicable("the steps of Algorithm 1 are exact")
    problem, p = run.problem, run.problem.p
    conic = run.conic if problem.oracle.costs().entries <= _CONIC_ENTRIES else None
    for move in run.sample(_EXACT_STEPS):
        pull = Pull(problem.norm, p, move.H, move.x.x, move.u)
        best = exact_sprox(problem, conic, pull, move.x.f)
        r = problem.norm(best.x - pull.nearest(best.x)[1])
        value, allowed = 0.0, move.work / 2 if len(move.pairs) == 2 else 0.0
        for alpha, _, seen in move.weighted:
            value += alpha * (seen.T.F + seen.pair.H * seen.r ** (p + 1) / (p + 1))
            allowed += alpha * run.beta * seen.size * (seen.r + r)
        noise = 2 * move.after.noise + best.residual * (r + problem.norm(move.u))
        yield Instance(move.k, value - best.value, allowed, noise)


@statement("descent", "Lemma 9", "F(x_{k+1}) + ½c·g_k^((p+1)/p) ≤ 𝓛_k(x_k) ≤ F(x_k)")
def descent(run: Replay) -> Iterator[Instance]:
    for move in run.moves:
        x, noise = move.x, move.x.noise + move.after.noise
        lines = [s.T.f.value + s.T.f.gradient @ (x.x - s.T.x) for s in move.pairs]
        model = float(np.dot(move.step.weights, lines)) + (x.F - x.f.value) - move.after.F
        yield Instance(move.k, model, move.work / 2, noise, "left", "≥")
        yield Instance(move.k, model, x.F - move.after.F, noise, "right")


@statement("sum of gradients", "Lemma 9", "Σ_{i≥k} ½c·g_i^((p+1)/p) ≤ F(x_k) − F*")
def sum_of_gradients(run: Replay) -> Iterator[Instance]:
    star, tail = run.optimum, 0.0
    for move in reversed(run.moves):
        tail += move.work / 2
        yield Instance(move.k, tail, move.x.F - star.F, star.accuracy + move.x.noise)


@statement(
    "step equation",
    "Algorithms 1, 2",
    "a²/(A_k + a) = c·g_k^((1−p)/p), times ½ in Algorithm 2",
)
def step_equation(run: Replay) -> Iterator[Instance]:
    p = run.problem.p
    for move in run.moves:
        c = ((1 - run.options.slack) / move.H) ** (1 / p)
        error = abs(move.a / move.A * move.a / (run.factor * c * move.g ** (1 / p - 1)) - 1)
        noise = move.blur + _ROUNDING_OF_A * move.A / abs(move.a or EPS)
        yield Instance(move.k, error, EXACT, noise)


STATEMENTS = (
    objective,
    segment_search,
    bisection_test,
    bisection_count,
    beside_exact,
    descent,
    sum_of_gradients,
    step_equation,
)
