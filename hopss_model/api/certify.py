"""`certify`: how far anyone's answer is from optimal."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..base import EPS, Array, ModelError, dense
from ..base.record import Record, number, rigour_rows
from ..check import Claim, Status, Verdict, judge_point
from ..check.closure import GIVEN
from ..check.completed import about_every_filling
from ..check.verdict import Finding
from ..compile import Reading, Source
from ..compile.compiled import Compiled, with_cones_only
from ..compile.domains import outside_domain
from ..compile.read.affine import Affine
from ..compile.read.gathering import Domain
from ..compile.read.written_psi import WrittenPsi
from ..compile.violations import violations
from ..kernels import using_threads
from ..search.conic.tight import Reference
from ..search.method.options import Options
from ..search.run import Run, run, solved
from ..search.workspace import Workspace
from .model import Model, source_of
from .outcome import message_of
from .reference import reference as conic_reference

_SHARPER = 0.01  # the bound comes from a solve to this share of the tolerance
_NARROW = 10  # a gap within this many of that solve's tolerances needs no second one


@dataclass(eq=False, repr=False)
class Certificate(Record):
    """A verdict on a point. Value and bound are in the problem's own sense."""

    verdict: Verdict
    value: float  # of the objective at the point
    bound: float  # no feasible point beats it
    gap: float  # at least |value − optimum|; infinite for an infeasible point
    violation: float  # the largest of any constraint or domain
    message: str
    tol: float
    reference: Reference | None = None
    assumptions: tuple[str, ...] = ()  # what else the bound, the ray or the infeasibility rests on

    @property
    def rigorous(self) -> bool:
        """Whether those are proved for the data exactly as given, with all rounding counted."""
        return not self.assumptions

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        rows = [("verdict", self.verdict), ("value", number(self.value))]
        rows += [("bound", number(self.bound))]
        if answer := self.reference:
            rows += [("reference", f"{number(answer.value)} (Clarabel: {answer.status})")]
        rows += [("gap", f"{self.gap:.2e}"), ("violation", f"{self.violation:.2e}")]
        decided = self.verdict in (Verdict.INFEASIBLE, Verdict.NO_MINIMIZER)
        rows += rigour_rows(self.assumptions, self.bound, "the verdict" if decided else "")
        return (), [*rows, ("message", self.message)]

    def _fields(self) -> dict[str, Any]:
        fields = self._attributes("verdict", "message", "value", "bound", "gap", "violation", "tol")
        keys, answer = ("status", "value", "accuracy"), self.reference
        fields["reference"] = answer and {key: getattr(answer, key) for key in keys}
        return fields | self._attributes("rigorous", "assumptions")


def certify(
    problem: cp.Problem | Model,
    values: Mapping[cp.Variable, Any] | None = None,
    *,
    tol: float = 1e-8,
    reference: bool = False,
    threads: int | None = None,
) -> Certificate:
    """Judge the variables' present values, or `values`. The variables are left as they are.

    The point is "optimal" if it violates no constraint by more than `tol`, relatively, and its gap
    is at most tol·|value|. With `reference`, Clarabel solves the problem too, for comparison.
    """
    with using_threads(Options(tol=tol, threads=threads).threads):
        return _certificate(problem, values, tol, reference)


def _certificate(
    problem: cp.Problem | Model,
    values: Mapping[cp.Variable, Any] | None,
    tol: float,
    reference: bool,
) -> Certificate:
    source = source_of(problem)
    with source.lock:
        x = _given_point(source, values)
        reading = source.read()
        if np.count_nonzero(x) > np.count_nonzero(source.layout.moved(x, reading.layout)):
            reading = source.flat.read()  # the point is not zero outside a pattern
        x = source.layout.moved(x, reading.layout)
        answer = conic_reference(problem) if reference else None
        with np.errstate(all="ignore"):
            extra = reading.layout.beyond(reading.shown)
            outside = None if extra.any() else outside_domain(with_cones_only(reading, x), x)
            done = _solved(reading, None if outside else x, tol)
            if extra.any():
                x, found, claim = _with_extra_variables(reading, done, x, extra, tol)
            else:
                claim = done.claim
                found = _judged(reading, done, x, tol, outside is not None)
            misses = [found.violation, *_residuals(reading.psi, x)]
    if outside and found.value == math.inf:
        found = found._replace(culprit=f"the domain of {outside.term}")
        misses.append(outside.depth)
    message = _message(found, max(misses), claim, message_of(done))
    if answer is not None:
        message += "; " + _about_reference(answer, reading.sense, claim, tol)
    value, bound = reading.sense * found.value, reading.sense * claim.bound
    return Certificate(
        found.verdict,
        value,
        bound,
        found.gap,
        max(misses),
        message,
        float(tol),
        answer,
        claim.assumptions,
    )


def _judged(reading: Reading, done: Run, x: Array, tol: float, outside: bool) -> Finding:
    """On the form as written, whichever one the claim is about."""
    compiled, claim = done.work.compiled, done.claim
    if compiled.reading is not reading:
        compiled = Compiled.of(with_cones_only(reading, x))
    best = None if claim.x is None else compiled.evaluated(claim.x)
    near = compiled.neighbours(x, GIVEN) if claim.bound <= 0 else []
    misses = violations(reading.psi, x)
    return judge_point(compiled.evaluated(x), misses, near, claim, best, tol, outside)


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


def _residuals(psi: WrittenPsi, x: Array) -> Iterator[float]:
    """Each equality's and inequality's violation, in its own units."""
    psi.stand_in[0].save_value(x)
    for constraint, _ in psi.named_constraints:
        if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
            # fmax leaves out the NaN of an infinite side.
            yield float(np.fmax.reduce(dense(constraint.residual), axis=None, initial=0.0))


def _solved(reading: Reading, x: Array | None, tol: float) -> Run:
    """The default start goes first: from a point far out on a ray, no ray would be seen."""
    options = Options(tol=_SHARPER * min(tol, Options.tol))

    first = _uninterrupted(run(reading, options, np.zeros(reading.layout.n), time.perf_counter()))
    claim, compiled = first.claim, first.work.compiled
    narrow = claim.upper - claim.bound <= _NARROW * options.tol * abs(claim.upper) < math.inf
    is_open = claim.status in (Status.INACCURATE, Status.LIMIT) and not narrow
    if x is None or compiled.reduction or not is_open:
        return first
    # The first run's bound is kept, so only the point is left to choose.
    work = Workspace(compiled, options, time.perf_counter())
    work.progress = first.work.progress
    second = _uninterrupted(solved(work, x))
    if first.work.best is None or second.claim.upper <= claim.upper:
        return second
    return replace(first, claim=work.progress.claim(claim.x, first.work.best.ending))


def _uninterrupted(done: Run) -> Run:
    if done.is_interrupted:
        raise KeyboardInterrupt
    return done


def _with_extra_variables(
    reading: Reading, done: Run, x: Array, extra: Array, tol: float
) -> tuple[Array, Finding, Claim]:
    """They take the values of our answer if that will do, or else their best beside the point."""

    def filled(claim: Claim) -> tuple[Array, Finding]:
        point = x if claim.x is None else np.where(extra, claim.x, x)
        return point, _judged(reading, done, point, tol, False)

    point, found = filled(done.claim)
    if found.verdict == Verdict.OPTIMAL:
        return point, found, done.claim
    # A point may miss a constraint by tol, so only a failure all around it counts.
    for room in (0.0, tol):
        pinned = _solved(_pinned(reading, x, ~extra, room), None, tol).claim
        if pinned.x is not None:
            break
    point, found = filled(pinned)
    return point, *about_every_filling(found, done.claim, pinned, tol)


def _pinned(reading: Reading, x: Array, given: Array, room: float) -> Reading:
    """The problem with the given entries held within a share `room` of x."""
    columns = Affine.of_columns(np.flatnonzero(given))
    moves, radius = Affine(columns.terms, -x[given]), room * np.maximum(np.abs(x[given]), 1.0)
    sides = [moves, moves.scaled(np.full(moves.size, -1.0))]
    box = [Domain(Affine(s.terms, s.offset + radius), False, "the point") for s in sides]
    held = box if room else [Domain(moves, True, "the point")]
    return replace(reading, psi=reading.psi.with_domains(held))


def _message(found: Finding, violation: float, claim: Claim, ending: str) -> str:
    """`ending` is the message of the solve behind the claim."""
    broken = f"the point is outside {found.culprit}"
    broken += f" (the largest violation is {violation:.2e})" if violation else ""
    if claim.status == Status.INFEASIBLE:
        return f"{broken}; {ending}" if found.culprit else ending
    if found.undercuts:
        return f"{broken}, by enough to beat every feasible point"
    if found.verdict == Verdict.INFEASIBLE:
        unattained = claim.status in (Status.NO_MINIMIZER, Status.UNBOUNDED)
        return f"{broken}; besides, {ending}" if unattained else broken
    if found.verdict == Verdict.NO_MINIMIZER:
        return ending
    if found.value == math.inf:
        return "the objective overflows at this point"
    if found.verdict == Verdict.SUBOPTIMAL:
        return f"a feasible point is better by {found.value - claim.upper:.2e}"
    return found.reason or (
        "the bound is too weak to show that the point is within tol, and no point was found "
        f"that is better by more than tol; the solve for the bound ended {claim.status}"
    )


def _about_reference(answer: Reference, sense: int, claim: Claim, tol: float) -> str:
    alone = ", so the certificate stands on its own bound"
    if answer.status == claim.status and claim.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return "the reference agrees"
    if answer.status != Status.OPTIMAL:
        return f"the reference is inaccurate or failed (its status is {answer.status})" + alone
    value = sense * answer.value
    error = max(claim.bound - value, value - claim.upper)
    if not error <= max(tol * abs(value), EPS):
        return f"the reference is inaccurate, by at least {error:.2e}" + alone
    return "the reference is consistent with the bound"
