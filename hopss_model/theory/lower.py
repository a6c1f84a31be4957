"""The lower level: the scaling function ρ, Algorithms 4 and 5, and the tensor step."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..base import EPS, Array, SubproblemError
from ..search.conic.exact_operator import whitener
from ..search.method.lower import bregman, tensor
from ..search.method.lower.bregman import MU, L
from ..search.method.lower.exact import polish
from ..search.method.lower.level import LevelPair
from ..search.method.lower.newton import NotConvex
from ..search.method.lower.objective import Objective, Regularised
from .check import Instance, NotApplicable, statement
from .pairs import accepted
from .replay import Replay, SeenPair

_STEPS = 100  # at which Hessians are compared
_NEARLY = 1 - 1e-12  # an H that is recomputed from its formula may differ by rounding
_MATRIX_ROUNDING = 100 * EPS  # of a dense Hessian's eigenvalues, and of what is derived from one


def _pairs(run: Replay, H: float = 0.0) -> list[tuple[int, SeenPair]]:
    """The pairs whose y is inside dom f, and whose H is at least this."""
    moves = [move for move in run.moves if move.H >= _NEARLY * H]
    if run.moves and not moves:
        raise NotApplicable(f'H stays below {H:.3g}, the value of H="theory"')
    return [
        (move.k, seen)
        for move in run.sample(_STEPS, moves)
        for seen in move.tried
        if seen.pair.H >= _NEARLY * H and run.problem.oracle.value(seen.pair.y) < math.inf
    ]


def _theory_H(run: Replay) -> float:
    p = run.problem.p
    if p < 2:
        raise NotApplicable("ρ is defined for p ≥ 2")
    return bregman.theory_H(run.M(p + 1), p)


def _require_lower(run: Replay, lower: str) -> None:
    if run.exact or run.options.lower != lower:
        raise NotApplicable(f'the lower level is not "{lower}"')


def _require_low_order(run: Replay) -> None:
    if run.problem.p > 3:
        raise NotApplicable("μ = ½ is established for p = 2 and 3 only")


def _rho(run: Replay, seen: SeenPair) -> Regularised:
    return Regularised(*bregman.scaling(run.problem, seen.pair.y, seen.pair.H))


def _whitened(run: Replay, Q: Array) -> Array:
    """Q in coordinates in which B is the identity."""
    W = whitener(run.problem.norm)
    return W @ Q @ W.T


def _ratios(run: Replay) -> Iterator[tuple[int, float, float, float]]:
    """The extreme eigenvalues of ∇²f_{y,H}(T) relative to ∇²ρ(T), and their noise."""
    for k, seen in _pairs(run, _theory_H(run)):
        rho, T = _rho(run, seen), seen.pair.T
        values, V = np.linalg.eigh(_whitened(run, rho.hessian(T)))
        noise = _MATRIX_ROUNDING * np.abs(values).max()
        if values[0] <= noise:
            yield k, -math.inf, math.inf, 0.0 if values[0] < -noise else math.inf
            continue
        f = _whitened(run, Regularised(Objective(run.problem.oracle), rho.pull).hessian(T))
        ratios = np.linalg.eigvalsh((V / values**0.5).T @ f @ (V / values**0.5))
        yield k, ratios[0], ratios[-1], noise / values[0]


@statement("relative smoothness", "Section 4", "∇²f_{y,H}(T) ⪯ L∇²ρ(T); L = 3/2, or 2 from p = 4")
def relative_smoothness(run: Replay) -> Iterator[Instance]:
    for k, _, most, noise in _ratios(run):
        yield Instance(k, most, L if run.problem.p <= 3 else 2.0, noise)


@statement("relative strong convexity", "Section 4", "½∇²ρ(T) ⪯ ∇²f_{y,H}(T)")
def relative_convexity(run: Replay) -> Iterator[Instance]:
    _require_low_order(run)
    for k, least, _, noise in _ratios(run):
        yield Instance(k, least, MU, noise, relation="≥")


def _bregman_distance(rho: Regularised, x: Array, z: Array) -> float:
    at_x = rho.at(x)
    return rho.at(z).value - at_x.value - float(at_x.gradient @ (z - x))


def _curvature_bound(run: Replay, rho: Regularised, D: float, higher: dict[int, float]) -> float:
    """On ‖∇²ρ‖ within D of y. ρ sees f only at y, so ‖∇²f(y)‖ serves in place of M_2."""
    p, pull = run.problem.p, rho.pull
    at_y = float(np.linalg.eigvalsh(_whitened(run, rho.base.hessian(pull.y)))[-1])
    terms = (M * D ** (k - 2) / math.factorial(k - 2) for k, M in higher.items())
    return at_y + sum(terms) + p * pull.H * D ** (p - 1)


@statement(
    "norm domination",
    "Lemma 18",
    "β_ρ(x, z) ≤ ½‖x − z‖²(Σ M_2j·D^(2j−2)/(2j − 2)! + pH·D^(p−1)) between y and T",
)
def norm_domination(run: Replay) -> Iterator[Instance]:
    _require_lower(run, "bregman")
    higher = {k: run.M(k) for k in range(4, run.problem.p + 1, 2)}
    for k, seen in _pairs(run):
        rho, y, T = _rho(run, seen), seen.pair.y, seen.pair.T
        bound = seen.r**2 / 2 * _curvature_bound(run, rho, seen.r, higher)
        distance = max(_bregman_distance(rho, y, T), _bregman_distance(rho, T, y))
        yield Instance(k, distance, bound, _MATRIX_ROUNDING * bound)


@statement(
    "inner count",
    "Theorem 16",
    "i ≤ 1 + (2(p + 1)/κ)·log(D(2L·β_ρ(y, z*)/C)^(1/(p+1))/βε)",
)
def inner_count(run: Replay) -> Iterator[Instance]:
    _require_lower(run, "bregman")
    _require_low_order(run)
    problem, norm, p = run.problem, run.problem.norm, run.problem.p
    for k, seen in _pairs(run, _theory_H(run)):
        pair, rho, star = seen.pair, _rho(run, seen), run.optimum
        assert isinstance(pair, LevelPair)
        z_star, path = polish(problem, rho.pull, pair.T).x, (pair.y, *pair.path, pair.T)
        least = min(run.point(z).F for z in path)
        L_bar = _curvature_bound(run, rho, max(norm(z - pair.y) for z in path), {})
        # With ρ's true modulus 2^(1−p)·H, and the step's constant 2L.
        C = L * 2.0 ** (1 - p) * pair.H / ((p + 1) * ((2 * L - MU) * L_bar) ** (p + 1))
        first = (2 * L / C * _bregman_distance(rho, pair.y, z_star)) ** (1 / (p + 1))
        D, epsilon = max(norm(z - star.x) for z in path), max(least - star.F, star.accuracy)
        bound = 1 + 2 * (p + 1) * L / MU * max(np.log(D * first / (run.beta * epsilon)), 0.0)
        count = math.inf if pair.rescued else pair.inner  # a rescue means that Algorithm 4 failed
        yield Instance(k, count, bound, run.unless_beaten(least))


@statement(
    "complexity of Algorithm 5",
    "Theorem 19",
    "k ≤ (1 − p)/2 + ((p + 1)/2)(6·4^p(3p + 2)M_{p+1}R₀^(p+1)/(3p − 1)(p − 1)!ε)^(2/(3p+1)) "
    "while F(x_k) − F* ≥ ε",
)
def complexity(run: Replay) -> Iterator[Instance]:
    _require_lower(run, "bregman")
    H, p = _theory_H(run), run.problem.p
    if not all(math.isclose(move.H, H) for move in run.moves):
        raise NotApplicable('Algorithm 5 has H="theory"')
    star = run.optimum
    scale = 4**p * (3 * p + 2) / (3 * p - 1) * H * star.R ** (p + 1)
    for move in run.moves:
        epsilon = max(move.after.F - star.F, 0.0) + star.accuracy
        bound = (1 - p) / 2 + (p + 1) / 2 * (scale / epsilon) ** (2 / (3 * p + 1))
        yield Instance(move.k, move.k + 1, bound, run.unless_beaten(move.after.F))


@statement("tensor step", "Section 3", "with H ≥ (1 + β)M_{p+1}/βp!, one tensor step is acceptable")
def tensor_step(run: Replay) -> Iterator[Instance]:
    """The step is taken again, since the run records only pairs that passed."""
    _require_lower(run, "tensor")
    problem, p = run.problem, run.problem.p
    for k, seen in _pairs(run, tensor.theory_H(run.M(p + 1), p, run.beta)):
        try:
            found = tensor.tensor_step(problem, problem.oracle.at(seen.pair.y), seen.pair.H)
        except SubproblemError as error:
            noise = 0.0 if isinstance(error, NotConvex) else math.inf
            yield Instance(k, math.inf, run.beta * seen.size, noise, str(error))
        else:
            yield accepted(k, run.pair(found.pair), run.beta)


STATEMENTS = (
    relative_smoothness,
    relative_convexity,
    norm_domination,
    inner_count,
    complexity,
    tensor_step,
)
