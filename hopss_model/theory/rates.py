"""The rates. Where H changes, they hold with the largest H so far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .check import Instance, NotApplicable, statement
from .replay import Replay, Transition


def least_A(run: Replay, move: Transition) -> float:
    """The lower bound on A_{k+1} from which the rates follow."""
    p = run.problem.p
    constant = (2 / run.factor) ** p * move.largest_H / (1 - run.beta)
    growth = (1 + 2 * move.k / (p + 1)) ** ((3 * p + 1) / 2)
    return growth / (2 * constant * np.float64(run.optimum.R) ** (p - 1))


def _error_under(run: Replay, move: Transition, A: float, power: int) -> Instance:
    """F(x_{k+1}) − F* ≤ R₀²/2A, a bound that goes with this power of R₀."""
    star = run.optimum
    bound = star.R**2 / (2 * A)
    noise = star.accuracy + move.after.noise + power * star.blur * bound
    return Instance(move.k, move.after.F - star.F, bound, noise)


@statement("error bound", "Theorems 5, 11", "F(x_k) − F* ≤ R₀²/2A_k")
def error_bound(run: Replay) -> Iterator[Instance]:
    for move in run.moves:
        yield _error_under(run, move, move.A, 2)


@statement("growth of A", "Theorems 5, 11", "R₀²/2A_k ≤ the guarantee of the rate")
def growth(run: Replay) -> Iterator[Instance]:
    for move in run.moves:
        least = least_A(run, move)
        noise = run.unless_beaten(move.after.F, run.problem.p * run.optimum.blur * least)
        yield Instance(move.k, move.A, least, noise, relation="≥")


def _rate(run: Replay, exact: bool) -> Iterator[Instance]:
    if run.exact != exact:
        raise NotApplicable(f"the run is of Algorithm {1 if run.exact else 2}")
    for move in run.moves:
        yield _error_under(run, move, least_A(run, move), run.problem.p + 1)


_DECAY = "(1 + 2(k − 1)/(p + 1))^(−(3p+1)/2)"


@statement("rate of Algorithm 1", "Theorem 5", f"F(x_k) − F* ≤ 2^p·H·R₀^(p+1){_DECAY}")
def exact_rate(run: Replay) -> Iterator[Instance]:
    return _rate(run, exact=True)


@statement("rate of Algorithm 2", "Theorem 11", f"F(x_k) − F* ≤ 4^p·H·R₀^(p+1){_DECAY}/(1 − β)")
def inexact_rate(run: Replay) -> Iterator[Instance]:
    return _rate(run, exact=False)


@statement(
    "gradient rate",
    "Theorem 12",
    "min_{i≤t} ‖𝒢_i‖* ≤ 2·4^p(p + 1)^(p(3p+1)/2(p+1))·H·R₀^p(t − k)^(−3p/2)/(1 − β), t = 3k − 2",
)
def gradient_rate(run: Replay) -> Iterator[Instance]:
    if run.exact or len(run.moves) < 5:
        raise NotApplicable("the theorem needs five steps of Algorithm 2")
    p, norm, star = run.problem.p, run.problem.norm, run.optimum
    least = np.minimum.accumulate([norm.dual(move.G) for move in run.moves])
    constant = 2 * 4**p * (p + 1) ** (p * (3 * p + 1) / (2 * p + 2)) / (1 - run.beta)
    for move in run.moves[4::3]:
        t, k = move.k, (move.k + 2) // 3
        # An iterate that is as good as the reference serves as x* itself.
        R = norm(move.after.x - run.start.x) if run.unless_beaten(move.after.F) else star.R
        bound = constant * move.largest_H * R**p * (t - k) ** (-1.5 * p)
        yield Instance(t, least[t], bound, move.blur * move.g + p * star.blur * bound)


STATEMENTS = (error_bound, growth, exact_rate, inexact_rate, gradient_rate)
