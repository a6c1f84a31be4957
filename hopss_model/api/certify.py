"""`certify`: how far anyone's answer is from optimal."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..base import EPS, Array, ModelError, dense
from ..base.record import Record, number
from ..conic.reference import Reference
from ..model import Model, Reading, Source, source_of
from ..model.read.describe import describe
from ..model.read.psi import Psi
from ..model.violations import worst_violation
from ..oracle import Oracle
from ..proof import rounding_level
from ..routes.run import Run, run
from ..solver.options import Options
from .reference import reference as conic_reference

_SHARPER = 0.01  # the bound comes from a solve to this share of the tolerance
_EDGE_NOISE = 4 * EPS  # a row is on the edge of its domain if rounding explains the difference


@dataclass(eq=False, repr=False)
class Certificate(Record):
    """A verdict on a point. Value and bound are in the problem's own sense."""

    verdict: str  # optimal, suboptimal, infeasible, no_minimizer or inconclusive
    value: float  # of the objective at the point
    bound: float  # no feasible point beats it
    gap: float  # at least |value − optimum|; infinite for an infeasible point
    violation: float  # the largest of any constraint or domain
    message: str
    tol: float
    reference: Reference | None = None

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        rows = [("verdict", self.verdict), ("value", number(self.value))]
        rows += [("bound", number(self.bound))]
        if answer := self.reference:
            rows += [("reference", f"{number(answer.value)} (Clarabel: {answer.status})")]
        rows += [("gap", f"{self.gap:.2e}"), ("violation", f"{self.violation:.2e}")]
        return (), [*rows, ("message", self.message)]

    def _fields(self) -> dict[str, Any]:
        fields = self._attributes("verdict", "message", "value", "bound", "gap", "violation", "tol")
        keys, answer = ("status", "value", "accuracy"), self.reference
        return fields | {"reference": answer and {key: getattr(answer, key) for key in keys}}


class _Point(NamedTuple):
    """The given point. Like `_Optimum`, it is in the sense of minimisation."""

    value: float
    violation: float
    culprit: str  # the constraint or domain that is violated most, however slightly
    feasible: bool


class _Optimum(NamedTuple):
    """lower ≤ F* ≤ upper, and how the solve that showed it ended."""

    lower: float
    upper: float
    rounding: float  # a smaller gap cannot be told from zero
    status: str
    message: str


def certify(
    problem: cp.Problem | Model,
    values: Mapping[cp.Variable, Any] | None = None,
    *,
    tol: float = 1e-8,
    reference: bool = False,
) -> Certificate:
    """Judge the variables' present values, or `values`. The variables are left as they are.

    The point is "optimal" if it violates no constraint by more than `tol`, relatively, and its gap
    is at most tol·|value|. With `reference`, Clarabel solves the problem too, for comparison.
    """
    Options(tol=tol)
    source = source_of(problem)
    with source.lock:
        x = _given_point(source, values)
        reading = source.read()
        answer = conic_reference(problem) if reference else None
        with np.errstate(all="ignore"):
            point = _examine(reading, x, tol)
            optimum = _enclose(reading, x if point.value < math.inf else None, tol)
    # A point that is feasible only to within tol may lie below the optimum.
    gap = max(point.value - optimum.lower, optimum.upper - point.value)
    verdict, message = _verdict(point, optimum, gap, tol)
    if answer is not None:
        message += "; " + _about_reference(answer, reading.sense, optimum, tol)
    return Certificate(
        verdict,
        reading.sense * point.value,
        reading.sense * optimum.lower,
        math.inf if verdict == "infeasible" else gap,
        float(point.violation),
        message,
        float(tol),
        answer,
    )


def _given_point(source: Source, values: Mapping[cp.Variable, Any] | None) -> Array:
    layout = source.layout
    if values is None:
        return layout.pack(layout.present())
    if not isinstance(values, Mapping):
        raise ModelError("values must be a dict from the problem's variables to arrays")
    for key in values:
        if not (isinstance(key, cp.Variable) and key.id in layout.start):
            raise ModelError(f"the key {key} of values is not a variable of this problem")
    return layout.pack(values)


def _examine(reading: Reading, x: Array, tol: float) -> _Point:
    f, psi = reading.f, reading.psi
    relative, culprit = worst_violation(psi, x)
    violation = max([relative, *_residuals(psi, x)])
    smooth, depth, term = _closed_value(f.oracle, x)
    value = smooth + psi.penalty.value(x)
    if not math.isfinite(value):
        value, term = math.inf, term or _undefined_term(psi, x)
    if term:
        return _Point(value, max(violation, depth), f"the domain of {term}", False)
    return _Point(value, violation, str(culprit), relative <= tol or psi.penalty.contains(x))


def _residuals(psi: Psi, x: Array) -> Iterator[float]:
    """Each equality's and inequality's violation, in its own units."""
    psi.stand_in[0].save_value(x)
    for constraint, _ in psi.named_constraints:
        if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
            # fmax leaves out the NaN of an infinite side.
            yield float(np.fmax.reduce(dense(constraint.residual), axis=None, initial=0.0))


def _undefined_term(psi: Psi, x: Array) -> str:
    """A term of ψ that has no value at x, as against one that merely overflows."""
    psi.stand_in[0].save_value(x)
    for (copy, _), (node, _) in zip(psi.copied_terms, psi.terms.nodes, strict=True):
        try:
            with np.errstate(over="raise"):
                if copy.domain and not np.isfinite(dense(copy.value)).all():
                    return describe(node)
        except FloatingPointError:
            continue
        except ValueError:
            return describe(node)
    return ""


def _closed_value(oracle: Oracle, x: Array) -> tuple[float, float, str]:
    """f(x), edges such as √0 included; and outside dom f, how far outside which term's domain."""
    count = 1000
    while (value := oracle.value(x)) == math.inf:
        on_edge = {}
        for rows in oracle.rows.edge_rows(x, count):
            room = rows.A @ x + rows.b
            noise = _EDGE_NOISE * (abs(rows.A) @ np.abs(x) + np.abs(rows.b))
            if np.any(room < -noise):
                return math.inf, -float(room.min()), str(rows.block)
            if np.any(room <= noise):
                on_edge[rows.block] = rows.at[room <= noise]
        if not on_edge:
            break  # f overflows
        rest = oracle.with_rows_at_edge(on_edge)
        if rest.constant == math.inf:
            poles = (
                str(block)
                for block, at in on_edge.items()
                if oracle.with_rows_at_edge({block: at}).constant == math.inf
            )
            return math.inf, 0.0, next(poles)
        oracle, count = rest, 4 * count
    return value, 0.0, ""


def _enclose(reading: Reading, x: Array | None, tol: float) -> _Optimum:
    """The default start goes first: from a point far out on a ray, no ray would be seen."""
    options = Options(tol=_SHARPER * min(tol, Options.tol))
    first = _optimum(run(reading, options, np.zeros(reading.layout.n), time.perf_counter()))
    narrow = first.upper - first.lower <= 10 * options.tol * abs(first.upper) < math.inf
    if x is None or narrow or first.status not in ("inaccurate", "limit"):
        return first
    second = _optimum(run(reading, options, x, time.perf_counter()))
    if second.status in ("unbounded", "infeasible"):
        return second if second.status == "unbounded" else first
    return second._replace(
        lower=max(first.lower, second.lower), upper=min(first.upper, second.upper)
    )


def _optimum(done: Run) -> _Optimum:
    outcome, rounding = done.outcome, done.outcome.floor
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    if outcome.status == "optimal" and done.problem and outcome.x is not None:
        oracle, psi = done.problem.oracle, done.problem.psi
        if (best := oracle.at(outcome.x)).value < math.inf:
            rounding = max(rounding, rounding_level(oracle, psi, best))
    lower, upper = float(outcome.bound), float(outcome.value)
    return _Optimum(lower, upper, float(rounding), outcome.status, outcome.message)


def _verdict(point: _Point, optimum: _Optimum, gap: float, tol: float) -> tuple[str, str]:
    broken = f"the point is outside {point.culprit}"
    broken += f" (the largest violation is {point.violation:.2e})" if point.violation else ""
    if optimum.status == "infeasible":
        return "infeasible", f"{broken}; " * bool(point.culprit) + optimum.message
    unattained = optimum.status in ("no_minimizer", "unbounded")
    if not point.feasible:
        return "infeasible", broken + f"; besides, {optimum.message}" * unattained
    if unattained:
        return "no_minimizer", optimum.message
    if point.value == math.inf:
        verdict = "suboptimal" if optimum.upper < math.inf else "inconclusive"
        return verdict, "the objective overflows at this point"
    target = max(tol * abs(point.value), optimum.rounding)
    if gap <= target:
        within = gap <= tol * abs(point.value)
        return "optimal", "the gap is " + ("within tol" if within else "at the rounding level of F")
    if point.culprit and optimum.lower - point.value > target:
        return "infeasible", f"{broken}, by enough to beat every feasible point"
    if (excess := point.value - optimum.upper) > target:
        return "suboptimal", f"a feasible point is better by {excess:.2e}"
    return "inconclusive", (
        "the bound is too weak to show that the point is within tol, and no point was found "
        f"that is better by more than tol; the solve for the bound ended {optimum.status}"
    )


def _about_reference(answer: Reference, sense: int, optimum: _Optimum, tol: float) -> str:
    alone = ", so the certificate stands on its own bound"
    if answer.status == optimum.status and answer.status in ("infeasible", "unbounded"):
        return "the reference agrees"
    if answer.status != "optimal":
        return f"the reference is inaccurate or failed (its status is {answer.status})" + alone
    value = sense * answer.value
    error = max(optimum.lower - value, value - optimum.upper)
    if not error <= max(tol * abs(value), optimum.rounding, EPS):
        return f"the reference is inaccurate, by at least {error:.2e}" + alone
    return "the reference is consistent with the bound"
