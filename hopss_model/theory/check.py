"""From the instances of an inequality to a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from .._base import SubproblemError

if TYPE_CHECKING:
    from .replay import Replay


class NotApplicable(Exception):
    """An assumption of the statement fails; the message says which."""


class Undecidable(Exception):
    """Something that the check needs could not be computed."""


class Instance(NamedTuple):
    """measured ≤ guarantee, at one step. A difference within `noise` decides nothing."""

    step: int | None
    measured: float
    guarantee: float
    noise: float = 0.0
    part: str = ""  # which part of a statement that has several

    @property
    def decided(self) -> bool:
        return abs(self.guarantee - self.measured) > self.noise

    @property
    def margin(self) -> float:
        slack, size = self.guarantee - self.measured, max(abs(self.guarantee), abs(self.measured))
        return math.copysign(1.0, slack) if math.isinf(slack) else slack / size if size else 0.0


@dataclass(frozen=True)
class Check:
    """One statement, measured ≤ guarantee, at the step where its margin is least."""

    name: str
    inequality: str
    source: str  # in the paper
    verdict: str = "inconclusive"  # holds, violated, inconclusive or not applicable
    margin: float = math.nan  # (guarantee − measured) over the larger of the two
    step: int | None = None  # k, of the step from x_k to x_{k+1}
    measured: float = math.nan
    guarantee: float = math.nan
    decided: int = 0  # instances whose margin exceeds what rounding and the reference can explain
    undecided: int = 0
    reason: str = ""

    def judged(self, instances: Iterable[Instance], settled: float = math.inf) -> Check:
        """From the step `settled` on, the run is as accurate as the reference.

        An undecided instance there is counted and set aside. Any other leaves the check open.
        """
        try:
            found = list(instances)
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
            guarantee=float(worst.guarantee),
            decided=len(decided),
            undecided=len(open_),
            reason="; ".join(filter(None, (worst.part, note))),
        )


Instances = Callable[["Replay"], Iterable[Instance]]
Statement = Callable[["Replay"], Check]


def statement(name: str, source: str, inequality: str) -> Callable[[Instances], Statement]:
    """Make a check of a generator of instances."""

    def checker(instances: Instances) -> Statement:
        return lambda run: Check(name, inequality, source).judged(instances(run), run.settled)

    return checker
