"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import Array, import_extra
from ..base.record import Record, number, rigour_rows
from ..check import Status
from ..search.method.problem import Step

_VARIABLES_SHOWN = 6
_PROVED = {Status.UNBOUNDED: "the ray", Status.INFEASIBLE: "the infeasibility"}
# Spelled out, so that a new attribute of a step never changes the JSON format by accident.
_STEP_KEYS = ("value", "bound", "A", "H", "case", "bisections", "inner", "g", "seconds")


@dataclass(eq=False, repr=False)
class Result(Record):
    """The answer with its proof. Value and bound are in the problem's own sense."""

    status: Status
    value: float
    bound: float  # no feasible point beats it
    x: Array | None  # None if no feasible point is known
    message: str
    history: list[Step]
    p: int
    beta: float
    norm: Array | None  # B, as a vector if it is diagonal
    direction: Array | None = None  # the ray that proves no_minimizer or unbounded
    x0: Array | None = None  # where the method started
    seconds: float = 0.0
    variables: list[tuple[str, tuple[int, ...]]] = field(default_factory=list)  # the layout of x
    assumptions: tuple[str, ...] = ()  # what else the bound, the ray or the infeasibility rests on

    @property
    def rigorous(self) -> bool:
        """Whether those are proved for the data exactly as given, with all rounding counted."""
        return not self.assumptions

    @property
    def gap(self) -> float:
        return 0.0 if self.value == self.bound else abs(self.value - self.bound)

    def plot(self, ax: Any = None) -> Any:
        """Draw each step's gap to the final bound, on these matplotlib axes or on new ones."""
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.set(xlabel="outer step", ylabel="gap", yscale="log", title=self.status)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        gaps = np.array([abs(step.value - self.bound) for step in self.history])
        # A logarithmic axis has no place for 0 or infinity.
        shown = np.flatnonzero((gaps > 0) & np.isfinite(gaps))
        if shown.size:
            ax.plot(shown + 1, gaps[shown], "o-", markersize=4, label="value to the final bound")
        if 0 < self.gap < math.inf:
            ax.plot(gaps.size, self.gap, "*", markersize=12, label=f"the answer: {self.gap:.1e}")
        if ax.lines:
            ax.grid(alpha=0.3)
            ax.legend()
        else:
            ax.text(0.5, 0.5, "no positive, finite gap", ha="center", transform=ax.transAxes)
        return ax

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        names = [f"{name} {shape}" if shape else name for name, shape in self.variables]
        if (more := len(names) - _VARIABLES_SHOWN) > 0:
            names[_VARIABLES_SHOWN:] = [f"and {more} more"]
        return (), [
            ("status", self.status),
            ("value", number(self.value)),
            ("bound", number(self.bound)),
            ("gap", f"{self.gap:.2e}"),
            *rigour_rows(self.assumptions, self.bound, _PROVED.get(self.status, "")),
            ("steps", f"{len(self.history)} in {self.seconds:.3g} s"),
            ("variables", ", ".join(names)),
            ("message", self.message),
        ]

    def _fields(self) -> dict[str, Any]:
        return {
            **self._attributes("status", "message", "value", "bound", "gap", "seconds"),
            "variables": [{"name": name, "shape": shape} for name, shape in self.variables],
            **self._attributes("x", "direction", "x0", "p", "beta", "norm"),
            "history": [_step_fields(step) for step in self.history],
            **self._attributes("rigorous", "assumptions"),
        }


def _step_fields(step: Step) -> dict[str, Any]:
    fields = {key: getattr(step, key) for key in _STEP_KEYS}
    pairs = [{"y": pair.y, "T": pair.T, "g": pair.g, "H": pair.H} for pair in step.pairs]
    traced = {"x": step.x, "v": step.v, "pairs": pairs, "weights": step.weights, "taus": step.taus}
    return fields | {"trace": None if step.x is None else traced}
