"""From the options to the algorithm that they name."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ...base import Array, ModelError
from ..oracle import Point
from .algorithms import Search, State, proximal_point
from .lower import bregman, tensor
from .lower.auto import Auto
from .lower.exact import ExactSearch
from .lower.level import Level
from .options import Options
from .problem import Composite, Found, Lower, Pair
from .segment import Segment, inexact_search


@dataclass(frozen=True)
class Watched(Options):
    """Options of a run that also logs what its history leaves out.

    Under each step's first pair, `log` holds x_k, which a stall may have improved since the last
    step, and every pair that the segment search tried.
    """

    log: dict[Pair, tuple[Array, tuple[Pair, ...]]] = field(default_factory=dict, repr=False)


def iterates(problem: Composite, start: Point, options: Options) -> Iterator[State]:
    H, tried = _fixed_H(problem, options), list[Pair]()
    search: Search
    if options.algorithm == "exact":
        search, factor = ExactSearch(problem, H), 1.0
    else:
        lower = _lower(problem, options, H)
        lower = partial(_noted, lower, tried) if isinstance(options, Watched) else lower
        search, factor = partial(inexact_search, problem, lower), 0.5
    if isinstance(options, Watched):
        search = partial(_logged, search, tried, options)
    return proximal_point(problem, start, search, factor)


def _lower(problem: Composite, options: Options, H: float | None) -> Lower:
    if options.lower == "auto":
        return Auto(problem, H)
    return Level(problem, bregman.bregman if options.lower == "bregman" else tensor.tensor, H)


def _fixed_H(problem: Composite, options: Options) -> float | None:
    if options.H != "theory":
        return None if options.H == "adaptive" else float(options.H)
    p = problem.p
    terms = problem.oracle.bounds_by_term(p + 1, problem.norm.B)
    M = sum(bound for _, bound in terms)
    if not 0 < M < math.inf:
        names = " and ".join([str(name) for name, bound in terms if not M or bound == M][:3])
        raise ModelError(
            f'H="theory" needs a positive, finite bound M_{p + 1} on the derivative of order '
            f"{p + 1}, and it is {'infinite' if M else 'zero'} for {names or 'a quadratic f'}; "
            'use H="adaptive", or give a number'
        )
    if options.lower == "tensor" and options.algorithm != "exact":
        return tensor.theory_H(M, p, problem.beta)
    return bregman.theory_H(M, p)


def _noted(lower: Lower, tried: list[Pair], y: Array, start: Point, H: float | None) -> Found:
    found = lower(y, start, H)
    tried.append(found.pair)
    return found


def _logged(search: Search, tried: list[Pair], options: Watched, x: Point, v: Array) -> Segment:
    tried.clear()
    segment = search(x, v)
    first = segment.found[0].pair
    options.log[first] = (x.x, tuple(tried) or (first,))
    return segment
