"""`reference`: the whole problem as Clarabel solves it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp

from ._base import ModelError
from .conic.reference import Reference, solve_tightly
from .model import Model, as_model


def reference(problem: cp.Problem | Model) -> Reference:
    """Solve with CVXPY and Clarabel alone, tightly and with retries. The variables are untouched.

    `.status` is "optimal", "inaccurate", "infeasible", "unbounded" or "failed". `.value` is in the
    problem's own sense, `.accuracy` estimates its error, and `.x` is flat, or None.
    """
    model = as_model(problem)[0]
    return solve_tightly(*conic_problem(model)).times(model.sense)


def conic_problem(model: Model) -> tuple[cp.Variable, cp.Expression, list[Any]]:
    """A stand-in for the flat point, the user's F on it, to be minimised, and the constraints."""
    if model._rows is not None:
        raise ModelError(
            "a model from chunks has no CVXPY form of f, so Clarabel cannot solve it; "
            "build a model in memory from some of the rows"
        )
    # CVXPY imposes the atoms' domains itself, so nothing here rests on our reading of f.
    psi = replace(model._split().psi, domains=[])
    x, views = psi.stand_in
    F = model.sense * cp.sum([cp.sum(term.tree_copy(views)) for term in model._terms])
    return x, F, [constraint for constraint, _ in psi.named_constraints]
