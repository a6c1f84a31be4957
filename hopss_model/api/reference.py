"""`reference`: the whole problem as Clarabel solves it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp

from ..base import ModelError
from ..compile import Reading
from ..search.conic.tight import Reference, solve_tightly
from .model import Model, source_of


def reference(problem: cp.Problem | Model) -> Reference:
    """Solve with CVXPY and Clarabel alone, tightly and with retries. The variables are untouched.

    `.status` is "optimal", "inaccurate", "infeasible", "unbounded" or "failed". `.value` is in the
    problem's own sense, `.accuracy` estimates its error, and `.x` is flat, or None.
    """
    source = source_of(problem)
    with source.lock:
        reading = source.read()
        if reading.coneless:
            return no_reference(reading)
        answer = solve_tightly(*conic_problem(reading)).times(reading.sense)
    x = None if answer.x is None else reading.layout.moved(answer.x, reading.shown)
    return replace(answer, x=x)


def no_reference(reading: Reading) -> Reference:
    """For a model that is not `in_cones`."""
    term = reading.coneless[0].title if reading.coneless else "f"
    lacks = "conic" if reading.coneless else "CVXPY"
    return Reference("failed", message=f"{term} has no {lacks} form")


def conic_problem(reading: Reading) -> tuple[cp.Variable, cp.Expression, list[Any]]:
    """A stand-in for the flat point, the user's F on it, to be minimised, and the constraints."""
    if reading.terms is None:
        raise ModelError(
            "a model from chunks has no CVXPY form of f, so Clarabel cannot solve it; "
            "build a model in memory from some of the rows"
        )
    # CVXPY imposes the atoms' domains itself, so nothing here rests on our reading of f.
    psi = replace(reading.psi, domains=[])
    F = reading.sense * cp.sum([cp.sum(term) for term in psi.on_stand_in(reading.terms)])
    return psi.stand_in[0], F, [constraint for constraint, _ in psi.named_constraints]
