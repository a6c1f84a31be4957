"""Every check on one run, as a table, as JSON and as a figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..base.record import Record
from ..search.conic.tight import Reference
from . import claims, lower, pairs, rates, sequence, steps
from .check import Check, NotApplicable, Undecidable
from .plots import draw
from .replay import Recorded, Replay

_PARTS = (pairs, steps, sequence, rates, lower, claims)
STATEMENTS = tuple(statement for part in _PARTS for statement in part.STATEMENTS)
_OF_THE_RESULT = {statement.blank.name for statement in claims.STATEMENTS}


@dataclass(eq=False, repr=False)
class Report(Record):
    """The paper's statements and the result's claims, on one run. `report[name]` is one check."""

    checks: list[Check]
    result: Recorded  # the run's `Result`
    reference: Reference
    curves: dict[str, list[float]] = field(default_factory=dict)  # by step; what `plot` draws

    @property
    def passed(self) -> bool:
        """Nothing is violated, and the run had steps on which some of the paper could be shown."""
        held = {check.name for check in self.checks if check.verdict == "holds"}
        violated = any(check.verdict == "violated" for check in self.checks)
        return not violated and bool(held - _OF_THE_RESULT) and bool(self.result.history)

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def plot(self) -> Any:
        """A matplotlib figure: the error under its guarantees, A_k, and each step's case."""
        return draw(self.curves, self.result.p)

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        def shown(value: float, form: str, before: str = "") -> str:
            return "" if math.isnan(value) else before + format(value, form)

        rows = [
            [
                check.name,
                check.verdict,
                shown(check.measured, ".3g"),
                shown(check.guarantee, ".3g", f"{check.relation} "),
                shown(check.margin, "+.2g"),
                "" if check.step is None else str(check.step),
                check.reason,
            ]
            for check in self.checks
        ]
        ending = f"{self.result.status} after {len(self.result.history)} steps"
        judge = f"reference {self.reference.status} to {self.reference.accuracy:.1e}"
        rows.append(["all", "passed" if self.passed else "not passed", *[""] * 4])
        rows[-1].append(f"{ending}; {judge}")
        return ["check", "verdict", "measured", "guarantee", "margin", "step", "note"], rows

    def _fields(self) -> dict[str, Any]:
        result, reference = self.result, self.reference
        return {
            "passed": self.passed,
            "status": result.status,
            "value": result.value,
            "p": result.p,
            "beta": result.beta,
            "reference": {key: getattr(reference, key) for key in ("status", "value", "accuracy")},
            "checks": [asdict(check) for check in self.checks],
            "curves": self.curves,
        }


def report_on(run: Replay) -> Report:
    reference = run.reference.times(run.sense)
    with np.errstate(all="ignore"):
        return Report([check(run) for check in STATEMENTS], run.result, reference, _curves(run))


def _curves(run: Replay) -> dict[str, list[float]]:
    history = run.result.history
    curves = {key: [getattr(step, key) for step in history] for key in ("A", "case", "inner")}
    with suppress(NotApplicable, Undecidable):
        star, least = run.optimum, np.array([rates.least_A(run, move) for move in run.moves])
        curves |= {
            "least_A": least.tolist(),
            "error": [move.after.F - star.F for move in run.moves],
            "accuracy": [star.accuracy] * len(history),
            "bound": [star.R**2 / (2 * step.A) for step in history],
            "rate": (star.R**2 / (2 * least)).tolist(),
        }
    return curves
