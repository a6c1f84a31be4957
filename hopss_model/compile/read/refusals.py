"""What a model must satisfy before it is read. Each error names the culprit and the cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import ModelError
from ..compat import Constraint
from ..exceptions import NotDCP, UnsetParameter, Unsupported
from .describe import describe
from .names import name_of
from .tree import flat, has_nan, is_finite, leaves, stored_value, summands


def check_variables(variables: Sequence[cp.Variable]) -> None:
    by_id: dict[int, cp.Variable] = {}
    for variable in variables:
        other = by_id.setdefault(variable.id, variable)
        if other is not variable and (other.name(), other.shape) != (
            variable.name(),
            variable.shape,
        ):
            raise ModelError(
                f"the variables {other.name()} and {variable.name()} have the same id, so CVXPY "
                "takes them for one; create all variables of a problem in one process"
            )
        for kind in ("integer", "boolean"):
            if variable.attributes[kind] is not False:
                raise Unsupported(
                    f"the variable {variable.name()} is {kind}; only continuous problems are solved"
                )


def check_constraints(constraints: Sequence[Any], convex: bool = True) -> None:
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise ModelError(f"a {type(constraint).__name__} is not a CVXPY constraint")
        if name_of(constraint) == "FiniteSet":
            raise Unsupported(
                "a FiniteSet constraint is integer; only continuous problems are solved"
            )
        if convex and not constraint.is_dcp():
            raise NotDCP(
                f"the constraint {describe(constraint)} is not convex by CVXPY's DCP rules"
            )


def check_values(data: Sequence[Any], terms: Sequence[Any], constraints: Sequence[Any]) -> None:
    """The leaves `data` must be set and finite, but for the infinite sides of inequalities."""
    for leaf in data:
        if stored_value(leaf) is None:
            raise UnsetParameter(f"the Parameter {leaf.name()} has no value")
    suspects = {id(leaf) for leaf in data if not is_finite(stored_value(leaf))}
    if not suspects:
        return
    places = [("term", term) for root in terms for term in summands(root)]
    for kind, place in places + [("constraint", constraint) for constraint in constraints]:
        limits = _constant_sides(place)
        for side in place.args if limits else [place]:
            for leaf in leaves([side], bounds=False):
                if id(leaf) not in suspects:
                    continue
                nan = has_nan(stored_value(leaf))
                if nan or not any(side is limit for limit in limits):
                    named = isinstance(leaf, cp.Parameter)
                    raise ModelError(
                        f"the {kind} {describe(place)} has "
                        + (f"the Parameter {leaf.name()}" if named else "data")
                        + (" with NaN entries" if nan else " with infinite entries")
                    )


def check_limits(constraint: Any) -> None:
    """An infinite side of an inequality must be one that no point can violate."""
    for side in _constant_sides(constraint):
        if np.any(flat(side, side.shape) == (np.inf if side is constraint.args[0] else -np.inf)):
            raise ModelError(
                f"the constraint {describe(constraint)} has an infinite limit that no point meets"
            )


def _constant_sides(place: Any) -> list[cp.Expression]:
    sides = place.args if name_of(place) == "Inequality" else []
    return [side for side in sides if side.is_constant()]


def as_scalar(term: Any, name: str) -> cp.Expression:
    if isinstance(term, int | float | np.number):
        return cp.Constant(term)
    if not isinstance(term, cp.Expression) or term.size != 1 or term.is_complex():
        raise ModelError(f"{name} must be a real scalar CVXPY expression")
    return term
