"""All that changes while a form is solved, and what a route is."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

from ..base import Array
from ..check import Ending, Shortfall
from ..compile.compiled import Compiled
from ..compile.read.written_psi import WrittenPsi
from ..form.witness import Farkas, Witness
from .method.norm import Norm
from .method.options import Options
from .method.problem import Composite, Memory, Step
from .oracle import Oracle, Point
from .oracle.domain import EdgeRows
from .oracle.priced import BudgetOracle
from .penalties import Minorant, Penalty, penalty_of
from .progress import Progress

if TYPE_CHECKING:
    from .witnesses.proposal import Proposal

Returned = TypeVar("Returned")
# Work that offers witnesses as it goes. The driver checks each, and sends back what it proves.
Offers = Generator[Witness, Shortfall, Returned]


@dataclass(frozen=True)
class Attempt:
    """How far a route got. What that proves is for the checks to say."""

    x: Array
    ending: Ending = Ending.DONE
    reason: str = ""  # why it stopped, if not for a closed gap
    dual: Proposal | None = None  # behind its best bound
    multipliers: tuple[Minorant, Array] | None = None  # with the slope that they balance


Route = Callable[["Workspace"], Offers[Attempt | None]]


class NoStart(Exception):
    """If infeasibility has been proved, the message names the constraints."""

    @classmethod
    def against(cls, constraints: str) -> NoStart:
        return cls(f"no point satisfies {constraints}; relax or remove one of them")


@dataclass(frozen=True)
class Start:
    """A problem whose dom ψ meets the interior of dom f, and a point in both.

    It is the given problem, but for the rows `forced`, which seem to be held at the edge of their
    atom's domain. They have left f, and are equalities of ψ. Nothing is proved from that.
    """

    oracle: Oracle
    written_psi: WrittenPsi
    psi: Penalty
    point: Point
    forced: tuple[EdgeRows, ...] = ()


class Workspace:
    """`memory` is what the last solve has left, and gains what this one leaves for the next."""

    def __init__(
        self,
        compiled: Compiled,
        options: Options,
        began: float,
        memory: Memory | None = None,
        oracle: Oracle | None = None,
    ) -> None:
        self.compiled, self.form, self.written_psi = compiled, compiled.form, compiled.reading.psi
        self.options, self.began, self.memory = options, began, memory or Memory()
        self.deadline = began + (math.inf if options.time_limit is None else options.time_limit)
        # The form as the search sees it, with its caches.
        self.oracle = oracle or self.memory.oracle_of(self.form.f)
        self.budgets = tuple(
            BudgetOracle(Oracle.of(b.g), b.name, b.rowwise) for b in self.form.budgets
        )
        self.psi = penalty_of(self.form.psi, self.written_psi)
        # What has been found.
        self.progress = Progress(compiled, options.tol)
        self.best: Attempt | None = None
        self.latest: Attempt | None = None  # of the route that is running, should it break off
        self.failure = ""  # why there is no point
        self.farkas: Farkas | None = None  # the multipliers that refute the constraints,
        self.refuting: Attempt | None = None  # or the attempt whose prices do
        # How it was found.
        self.start: Start | None = None
        self.problem: Composite | None = None
        self.history: list[Step] = []
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def begin(self, start: Start, memory: Memory) -> Composite:
        """Set the method's problem, whose norm also tells the scales to the other routes."""
        options, oracle, (x, value, _) = self.options, start.oracle, start.point
        if not (isinstance(options.norm, str) and options.norm == "auto"):
            norm = Norm.from_option(options.norm, x.size)
        else:
            if memory.norm is None or memory.norm[0] is not oracle:
                memory.norm = (oracle, oracle.column_scales(x if value < math.inf else None))
            norm = Norm(start.psi.complete_metric(memory.norm[1]))
        p, beta = int(options.p), options.slack
        self.start = start
        self.problem = Composite(oracle, start.psi, norm, p, beta, self.deadline, memory=memory)
        return self.problem

    def start_at(self, x: Array) -> Start:
        return Start(self.oracle, self.written_psi, self.psi, self.oracle.at(x))

    def auxiliary(
        self, oracle: Oracle, options: Options, psi: WrittenPsi | None = None
    ) -> Workspace:
        """For another f, and perhaps another ψ, under the same deadline."""
        compiled = self.compiled.auxiliary(oracle.as_data(), psi)
        options = replace(options, time_limit=self.options.time_limit)
        return Workspace(compiled, options, self.began, oracle=oracle)
