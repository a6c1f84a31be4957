"""From the options to the algorithm that they name."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ._start import Start
from .solver.algorithms import State, proximal_point
from .solver.lower.auto import Auto
from .solver.options import Options
from .solver.problem import Composite
from .solver.segment import inexact_search


def iterates(start: Start, problem: Composite, options: Options) -> Iterator[State]:
    H = None if options.H == "adaptive" else float(options.H)
    lower = Auto(problem, H)
    return proximal_point(problem, start.point, partial(inexact_search, problem, lower), 0.5)
