"""From the instances of an inequality to a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..base import SubproblemError

if TYPE_CHECKING:
    from .replay import Replay


class NotApplicable(Exception):
    """An assumption of the statement fails; the message says which."""


class Undecidable(Exception):
    """Something that the check needs could not be computed."""


class Instance(NamedTuple):
    """An inequality at one step. A difference within `noise` decides nothing."""

    step: int | None
    measured: float
    guarantee: float
    noise: float = 0.0
    part: str = ""  # which part of a statement that has several
    relation: str = "≤"  # of the measured value to the guarantee

    @property
    def decided(self) -> bool:
        return abs(self.guarantee - self.measured) > self.noise

    @property
    def margin(self) -> float:
        slack, size = self.guarantee - self.measured, max(abs(self.guarantee), abs(self.measured))
        slack = slack if self.relation == "≤" else -slack
        return math.copysign(1.0, slack) if math.isinf(slack) else slack / size if size else 0.0


@dataclass(frozen=True)
class Check:
    """One statement, at the step where its margin is least."""

    name: str
    inequality: str
    source: str  # in the paper
    verdict: str = "inconclusive"  # holds, violated, inconclusive or not applicable
    margin: float = math.nan  # the slack over the larger side: positive if the statement holds
    step: int | None = None  # k, of the step from x_k to x_{k+1}
    measured: float = math.nan
    relation: str = "≤"
    guarantee: float = math.nan
    decided: int = 0  # instances whose margin exceeds what rounding and the reference can explain
    undecided: int = 0
    reason: str = ""

    def judged(
        self, instances: Callable[[], Iterable[Instance]], settled: float = math.inf
    ) -> Check:
        """From the step `settled` on, the run is as accurate as the reference.

        An undecided instance there is counted and set aside. Any other leaves the check open.
        """
        try:
            found = list(instances())
        except NotApplicable as reason:
            return replace(self, verdict="not applicable", reason=str(reason))
        except (Undecidable, SubproblemError) as reason:
            return replace(self, reason=str(reason))
        if not found:
            return replace(self, verdict="not applicable", reason="the run has no such step")
        decided, open_ = [i for i in found if i.decided], [i for i in found if not i.decided]
        early = [i for i in open_ if i.step is None or i.step < settled]
        if any(i.margin < 0 for i in decided):
            verdict, among, note = "violated", decided, ""
        elif early or not decided:
            verdict, among, note = "inconclusive", early or open_, "within the accuracy at hand"
        else:
            verdict, among = "holds", decided
            note = f"{len(open_)} of {len(found)} set aside after convergence" if open_ else ""
        worst = min(among, key=lambda i: i.margin)
        return replace(
            self,
            verdict=verdict,
            margin=float(worst.margin),
            step=worst.step,
            measured=float(worst.measured),
            relation=worst.relation,
            guarantee=float(worst.guarantee),
            decided=len(decided),
            undecided=len(open_),
            reason="; ".join(filter(None, (worst.part, note))),
        )


Instances = Callable[["Replay"], Iterator[Instance]]


@dataclass(frozen=True)
class Statement:
    blank: Check
    instances: Instances

    def __call__(self, run: Replay) -> Check:
        return self.blank.judged(partial(self.instances, run), run.settled)


def statement(name: str, source: str, inequality: str) -> Callable[[Instances], Statement]:
    """Make a statement of a generator of its instances."""
    return partial(Statement, Check(name, inequality, source))
