"""A recorded run, and all that the paper defines on it, worked out afresh from the points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..base import EPS, Array, ModelError
from ..check import Status
from ..search.conic.exact_operator import Conic
from ..search.conic.tight import Reference
from ..search.method.lower.exact import EXACT
from ..search.method.options import Options
from ..search.method.problem import Composite, Pair, Step
from ..search.oracle import Point
from ..search.penalties import ConicPenalty
from .check import NotApplicable, Undecidable

_POLISHED = 1e-13  # the relative error of a value: rounding, over sums of some length
_UNPOLISHED = 1e-9  # the same where subproblems are only as good as Clarabel's interior point
_FEW_ROUNDINGS = 4 * EPS  # of a point, or of the terms of a gradient
# A run has settled once its error is within this many of the reference's, and this share of F.
_RESOLVED, SETTLED = 100, 1e-6


class Recorded(Protocol):
    """What the checks read of a `Result`."""

    status: Status
    value: float
    bound: float
    x: Array | None
    x0: Array | None
    direction: Array | None
    history: list[Step]
    p: int
    beta: float

    @property
    def gap(self) -> float: ...


@dataclass(frozen=True)
class Measure:
    """Evaluates points and pairs, each with an estimate of its rounding."""

    problem: Composite
    psi: ConicPenalty  # ψ in cones

    @cached_property
    def precision(self) -> float:
        """Of values. The solver cannot polish subproblems with exponential or power cones."""
        rough = self.problem.psi is self.psi and not self.psi.program.cones.projectable
        return _UNPOLISHED if rough else _POLISHED

    def point(self, x: Array) -> Seen:
        oracle = self.problem.oracle
        f, psi = oracle.at(x), self.psi.value(x)
        terms = float((np.abs(f.gradient) + np.abs(oracle.linear)) @ np.abs(x))
        size = abs(f.value) + abs(psi) + abs(oracle.constant) + terms
        size = size if math.isfinite(size) else 0.0
        return Seen(x, f, f.value + psi, size, self.precision * size)

    def pair(self, pair: Pair) -> SeenPair:
        problem, norm, T = self.problem, self.problem.norm, self.point(pair.T)
        found, r = problem.found(pair, T.f), norm(pair.T - pair.y)
        # The gradient's rounding shows when T moves by a few roundings of its own.
        nudged = problem.oracle.at(pair.T * (1 + _FEW_ROUNDINGS * (-1) ** np.arange(pair.T.size)))
        terms = norm.dual(T.f.gradient) + norm.dual(pair.g) + norm.dual(problem.oracle.linear)
        terms += pair.H * r ** (problem.p - 1) * norm(pair.T)
        noise = norm.dual(nudged.gradient - T.f.gradient) + _FEW_ROUNDINGS * terms
        if math.inf == T.F:
            return SeenPair(pair, T, found.G, 0.0, r, math.inf, 0.0)
        return SeenPair(pair, T, found.G, found.size, r, problem.residual(found), noise)


class Seen(NamedTuple):
    x: Array
    f: Point
    F: float
    size: float  # of the terms that make up F
    noise: float  # in F


class SeenPair(NamedTuple):
    pair: Pair
    T: Seen
    G: Array  # ∇f(T) + g
    size: float  # ‖G‖*
    r: float  # ‖T − y‖
    residual: float  # ‖G + H∇d_{p+1}(T − y)‖*
    noise: float  # in G


@dataclass(frozen=True)
class Transition:
    """Step k, from x_k and υ_k. A, B and the model belong to k + 1."""

    k: int
    step: Step
    x: Seen
    u: Array
    after: Seen  # x_{k+1}
    v: Array  # υ_{k+1}
    pairs: list[SeenPair]
    tried: list[SeenPair]
    G: Array  # 𝒢_k
    g: float
    blur: float  # the relative noise in g
    H: float
    largest_H: float  # so far
    work: float  # ((1 − β)/H)^(1/p)·g_k^((p+1)/p)
    a: float
    A: float
    B: float
    slope: Array  # Σ aᵢℓᵢ(x)/A = offset + ⟨slope, x − x₀⟩
    offset: float
    noise: float  # in that model

    @property
    def weighted(self) -> list[tuple[float, float, SeenPair]]:
        """Each kept pair after its weight and its τ."""
        return list(zip(self.step.weights, self.step.taus, self.pairs, strict=True))


class Optimum(NamedTuple):
    """The reference's point. The proofs need of x* only that F(x*) ≤ F at the iterates."""

    x: Array
    F: float
    accuracy: float
    R: float  # ‖x₀ − x*‖
    blur: float  # the error of x as a share of R, were F a parabola


@dataclass(frozen=True)
class Replay(Measure):
    """`result` has a traced history. `log` holds each step's x_k and the pairs that it tried."""

    options: Options
    sense: int
    result: Recorded
    log: dict[Pair, tuple[Array, tuple[Pair, ...]]]
    reference: Reference  # as a minimum
    conic: Conic | None

    @property
    def exact(self) -> bool:
        return self.options.algorithm == "exact"

    @property
    def beta(self) -> float:
        """In floating point, Algorithm 1 has a β too."""
        return EXACT if self.exact else self.options.slack

    @property
    def factor(self) -> float:
        """Of c in the step equation."""
        return 1.0 if self.exact else 0.5

    def c(self, H: float) -> float:
        return ((1 - self.beta) / H) ** (1 / self.problem.p)

    @cached_property
    def start(self) -> Seen:
        assert self.result.x0 is not None
        return self.point(self.result.x0)

    @cached_property
    def moves(self) -> list[Transition]:
        moves: list[Transition] = []
        for step in self.result.history:
            moves.append(self._move(step, moves[-1] if moves else None))
        return moves

    def _move(self, step: Step, last: Transition | None) -> Transition:
        assert step.x is not None and step.v is not None
        x0, p = self.start.x, self.problem.p
        x, tried = self.log[step.pairs[0]]
        seen = {pair: self.pair(pair) for pair in (*tried, *step.pairs)}
        pairs, w = [seen[pair] for pair in step.pairs], np.array(step.weights)
        g = (w @ [pair.size ** (1 + 1 / p) for pair in pairs]) ** (p / (p + 1))
        H = max(pair.H for pair in step.pairs)
        work, before = self.c(H) * g ** (1 + 1 / p), last.A if last else 0.0
        # The new linear model joins the mean with the weight a/A.
        share = 1 - before / step.A
        slope = w @ [pair.T.f.gradient for pair in pairs]
        offset = w @ [pair.T.f.value + pair.T.f.gradient @ (x0 - pair.T.x) for pair in pairs]
        noise = max(pair.T.noise + pair.noise * self.problem.norm(x0 - pair.T.x) for pair in pairs)
        return Transition(
            k=last.k + 1 if last else 0,
            step=step,
            x=self.point(x),
            u=(last.v if last else x0) - x,
            after=self.point(step.x),
            v=step.v,
            pairs=pairs,
            tried=list(seen.values()),
            G=w @ [pair.G for pair in pairs],
            g=g,
            blur=max(pair.noise for pair in pairs) / g,
            H=H,
            largest_H=max(H, last.largest_H if last else 0.0),
            work=work,
            a=step.A - before,
            A=step.A,
            B=(last.B if last else 0.0) + self.factor / 2 * step.A * work,
            slope=share * slope + ((1 - share) * last.slope if last else 0.0),
            offset=share * offset + ((1 - share) * last.offset if last else 0.0),
            noise=share * noise + ((1 - share) * last.noise if last else 0.0),
        )

    def sample(self, most: int, moves: list[Transition] | None = None) -> list[Transition]:
        """At most this many steps, evenly spread, for a check that costs a large solve in each."""
        moves = self.moves if moves is None else moves
        return [moves[k] for k in np.linspace(0, len(moves) - 1, min(most, len(moves)), dtype=int)]

    def at_reference(self, x: Array) -> Seen:
        # Clarabel's point may be a rounding outside the box in which ψ is finite.
        seen = self.point(np.clip(x, self.psi.lower, self.psi.upper))
        if math.inf == seen.F:
            raise Undecidable("the reference optimum is outside the domain of F")
        return seen

    @cached_property
    def optimum(self) -> Optimum:
        reference = self.reference
        if self.result.status in ("no_minimizer", "unbounded") or reference.status == "unbounded":
            raise NotApplicable("the problem has no minimiser")
        if reference.x is None:
            raise Undecidable(f"there is no reference optimum: {reference.message}")
        star = self.at_reference(reference.x)
        beaten = star.F - min((move.after.F for move in self.moves), default=star.F)
        accuracy = max(reference.accuracy + abs(star.F - reference.value), beaten) + star.noise
        blur = math.sqrt(accuracy / (max(self.start.F - star.F, accuracy) or 1.0))
        return Optimum(star.x, star.F, accuracy, self.problem.norm(self.start.x - star.x), blur)

    @cached_property
    def settled(self) -> float:
        """The first step that ends as near to F* as the reference can tell."""
        try:
            star = self.optimum
        except (NotApplicable, Undecidable):
            return math.inf
        near = min(_RESOLVED * star.accuracy, SETTLED * max(abs(star.F), self.start.F - star.F))
        return next((move.k for move in self.moves if near >= move.after.F - star.F), math.inf)

    def unless_beaten(self, F: float, noise: float = 0.0) -> float:
        """The noise of a statement whose proof needs F(x*) ≤ F."""
        return noise if self.optimum.F + self.optimum.accuracy < F else math.inf

    def M(self, k: int) -> float:
        """A bound on M_k(f) in the run's norm; NotApplicable if it is infinite."""
        try:
            M = self.problem.oracle.bound(k, self.problem.norm.B)
        except ModelError as error:
            raise NotApplicable(str(error)) from None
        if math.inf == M:
            raise NotApplicable(f"M_{k}(f) is infinite")
        return M
