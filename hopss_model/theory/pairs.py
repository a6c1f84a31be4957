"""Acceptable pairs. Every pair that the segment search tried is checked, kept or not."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..base import SubproblemError
from ..search.conic.questions import subgradient_error
from .check import Check, Instance, NotApplicable, statement
from .replay import Measure, Replay, SeenPair

_ACCEPTANCE = "‖∇f(T) + g + H∇d(T − y)‖* ≤ β‖∇f(T) + g‖*"
# The error allowed in a subgradient, as a share of ‖g‖* + ‖∇f(T)‖*. It follows the accuracy of the
# conic solve that measures it, with some caution, between these limits.
_TIGHTEST, _LOOSEST, _CAUTION = 1e-7, 1e-4, 10
# An error that is small beside g could still be what passed the acceptance test.
_SHARE_OF_G = 1e-2  # of ‖∇f(T) + g‖*


def check_pair(measure: Measure, seen: SeenPair) -> Check:
    """Both halves of the definition, for a pair from anywhere."""
    instances = [accepted(None, seen, measure.problem.beta)._replace(part="the inequality")]
    if math.inf > seen.T.F:
        instances.append(_in_subdifferential(None, seen, measure)._replace(part="g ∈ ∂ψ(T)"))
    else:
        instances = [instances[0]._replace(part="T is outside the domain of F")]
    return Check("acceptable", f"{_ACCEPTANCE}, g ∈ ∂ψ(T)", "Section 3").judged(lambda: instances)


def accepted(k: int | None, seen: SeenPair, beta: float) -> Instance:
    return Instance(k, seen.residual, beta * seen.size, 2 * seen.noise)


def _in_subdifferential(k: int | None, seen: SeenPair, measure: Measure) -> Instance:
    norm, T, g = measure.problem.norm, seen.pair.T, seen.pair.g
    force = norm.dual(g) + norm.dual(seen.T.f.gradient) or 1.0
    try:
        error, accuracy = subgradient_error(
            measure.psi, norm, T, g, (max(norm(T), seen.r) or 1.0) / force
        )
    except SubproblemError:
        return Instance(k, math.nan, math.nan)
    share = max(_TIGHTEST, min(_CAUTION * accuracy, _LOOSEST))
    allowed = min(share * force, _SHARE_OF_G * seen.size)
    return Instance(k, error, allowed, accuracy * force)


def _tried(run: Replay) -> Iterator[tuple[int, SeenPair]]:
    return ((move.k, seen) for move in run.moves for seen in move.tried)


@statement("acceptance", "Section 3", _ACCEPTANCE)
def acceptance(run: Replay) -> Iterator[Instance]:
    return (accepted(k, seen, run.beta) for k, seen in _tried(run))


@statement("subgradient", "Section 3", "g ∈ ∂ψ(T): ‖prox_{tψ}(T + tB⁻¹g) − T‖/t ≤ tolerance")
def subgradient(run: Replay) -> Iterator[Instance]:
    return (_in_subdifferential(k, seen, run) for k, seen in _tried(run))


@statement("pair length", "Lemma 7", "(1 − β)‖G‖* ≤ H‖T − y‖^p ≤ (1 + β)‖G‖*")
def pair_length(run: Replay) -> Iterator[Instance]:
    for k, seen in _tried(run):
        pull = seen.pair.H * seen.r**run.problem.p
        yield Instance(k, pull, (1 - run.beta) * seen.size, 2 * seen.noise, "left", "≥")
        yield Instance(k, pull, (1 + run.beta) * seen.size, 2 * seen.noise, "right")


def _progress(k: int, seen: SeenPair, least: float) -> Instance:
    gained = float(seen.G @ (seen.pair.y - seen.pair.T))
    return Instance(k, gained, least, 3 * seen.noise * seen.r, relation="≥")


@statement("pair progress by length", "Lemma 7", "H‖T − y‖^(p+1)/(1 + β) ≤ ⟨G, y − T⟩")
def progress_by_length(run: Replay) -> Iterator[Instance]:
    for k, seen in _tried(run):
        yield _progress(k, seen, seen.pair.H * seen.r ** (run.problem.p + 1) / (1 + run.beta))


@statement("pair progress by gradient", "Lemma 7", "c‖G‖*^((p+1)/p) ≤ ⟨G, y − T⟩")
def progress_by_gradient(run: Replay) -> Iterator[Instance]:
    for k, seen in _tried(run):
        yield _progress(k, seen, run.c(seen.pair.H) * seen.size ** (1 + 1 / run.problem.p))


@statement("pair distance", "Lemma 8", "‖T − x*‖ ≤ ‖y − x*‖(1 − β)/√(1 − 2β)")
def pair_distance(run: Replay) -> Iterator[Instance]:
    if run.beta >= 0.5:
        raise NotApplicable("the lemma needs β < 1/2")
    norm, star = run.problem.norm, run.optimum.x
    growth = (1 - run.beta) / math.sqrt(1 - 2 * run.beta)
    for k, seen in _tried(run):
        noise = run.unless_beaten(seen.T.F, run.optimum.blur * run.optimum.R)
        yield Instance(k, norm(seen.pair.T - star), growth * norm(seen.pair.y - star), noise)


STATEMENTS = (
    acceptance,
    subgradient,
    pair_length,
    progress_by_length,
    progress_by_gradient,
    pair_distance,
)
