"""The composite problem, the paper's acceptance test, and the records of a run."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ...base import Array
from ...form.rows import Smooth
from ..oracle import Oracle, Point
from ..penalties import Minorant, Penalty
from .norm import Norm

# A pair must be a little inside the limit, so that a gradient summed in another order passes too.
_USABLE_SLACK = 0.98  # of β


@dataclass(frozen=True, eq=False)
class Pair:
    """(T, g) ∈ 𝒜(y, β) for this H, with g ∈ ∂ψ(T). `inner` steps of the lower level found it."""

    y: Array
    T: Array
    g: Array
    H: float
    inner: int = 0


@dataclass(frozen=True, eq=False)
class Found:
    """A pair with what the lower level learned on the way: f at T, and G = ∇f(T) + g."""

    pair: Pair
    point: Point
    G: Array
    size: float  # ‖G‖*
    minorant: Minorant | None = None


@dataclass(eq=False)
class Step:
    """One outer step. The vectors are kept only with `trace=True`."""

    value: float  # at x_{k+1}, in the problem's own sense
    A: float  # A_{k+1}
    H: float
    case: int  # 1: τ = 0; 2: τ = 1; 3: between them
    bisections: int
    inner: int  # steps of the lower level, over all of this step's proximal problems
    g: float  # the paper's g_k
    seconds: float = 0.0  # since the solve began
    bound: float = -math.inf  # the best that was known at this step
    x: Array | None = field(default=None, repr=False)  # x_{k+1}
    v: Array | None = field(default=None, repr=False)  # υ_{k+1}
    pairs: tuple[Pair, ...] = field(default=(), repr=False)
    weights: tuple[float, ...] = field(default=(), repr=False)  # 1, or α_k and 1 − α_k
    taus: tuple[float, ...] = field(default=(), repr=False)  # each pair's y is x_k + τu_k


class Move(NamedTuple):
    """d = T − y, with Bd and r = ‖d‖."""

    d: Array
    Bd: Array
    r: float


class Stalled(Exception):
    """The lower level found no acceptable pair. `point` is the best that it saw."""

    def __init__(self, point: Point, reason: str) -> None:
        super().__init__(reason)
        self.point = point


class Lower(Protocol):
    """A way to find acceptable pairs."""

    def __call__(self, y: Array, start: Point, H: float | None) -> Found:
        """An acceptable pair at y, searching from `start`, which is in dom f and dom ψ.

        H is None for the first pair of a step, and that pair's H for the later ones. A lower
        level that adapts may choose it in the first case and raise it in the second.
        """


@dataclass
class Target:
    """What the driver tells any lower level: cutting ‖G‖* by this factor should end the run."""

    cut: float = 0.0
    size: float = (
        0.0  # the same as a value of ‖G‖*, at which a search on the segment may be put off
    )


@dataclass
class Memory:
    """What one solve leaves for the solve of a nearby problem."""

    x: Array | None = None
    lower: object = None  # the lower level's own
    norm: tuple[Oracle, Array] | None = None  # an oracle, with its column scales
    oracle: tuple[Smooth, Oracle] | None = None

    def oracle_of(self, f: Smooth) -> Oracle:
        """With its caches, if f has not changed."""
        if self.oracle is None or self.oracle[0] is not f:
            self.oracle = f, Oracle.of(f)
        return self.oracle[1]


@dataclass(frozen=True)
class Composite:
    """min f + ψ, in the norm B, with the method's constants p and β."""

    oracle: Oracle
    psi: Penalty
    norm: Norm
    p: int
    beta: float
    deadline: float = math.inf  # on the clock `time.perf_counter`
    target: Target = field(default_factory=Target)
    memory: Memory = field(default_factory=Memory)

    def F(self, point: Point) -> float:
        return point.value + self.psi.value(point.x)

    def c(self, H: float) -> float:
        return ((1 - self.beta) / H) ** (1 / self.p)

    def found(self, pair: Pair, point: Point, minorant: Minorant | None = None) -> Found:
        G = point.gradient + pair.g
        return Found(pair, point, G, self.norm.dual(G), minorant)

    def residual(self, found: Found, move: Move | None = None) -> float:
        """‖∇f(T) + g + H∇d_{p+1}(T − y)‖*, which (eq:A) holds against β‖∇f(T) + g‖*."""
        _, Bd, r = move or self.move(found.pair.y, found.pair.T)
        return self.norm.dual(found.G + found.pair.H * r ** (self.p - 1) * Bd)

    def move(self, y: Array, T: Array) -> Move:
        Bd = self.norm.apply(d := T - y)
        return Move(d, Bd, math.sqrt(max(float(d @ Bd), 0.0)))

    def accepts(self, found: Found, residual: float | None = None) -> bool:
        residual = self.residual(found) if residual is None else residual
        return 0 < found.size < math.inf and residual <= _USABLE_SLACK * self.beta * found.size

    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline
