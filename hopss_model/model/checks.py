"""What a model must satisfy before it is read. Each error names the culprit and the cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints.constraint import Constraint

from .._base import ModelError
from .tree import describe, is_finite, leaves, summands


def check_variables(variables: Sequence[cp.Variable]) -> None:
    if not variables:
        raise ModelError("the problem has no variables")
    for variable in variables:
        for kind in ("integer", "boolean"):
            if variable.attributes[kind] is not False:
                raise ModelError(
                    f"the variable {variable.name()} is {kind}; only continuous problems are solved"
                )


def check_constraints(constraints: Sequence[Any]) -> None:
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise ModelError(f"{constraint!r} is not a CVXPY constraint")
        if type(constraint).__name__ == "FiniteSet":
            raise ModelError(
                "a FiniteSet constraint is integer; only continuous problems are solved"
            )
        if not constraint.is_dcp():
            raise ModelError(
                f"the constraint {describe(constraint)} is not convex by CVXPY's DCP rules"
            )


def check_values(data: Sequence[Any], terms: Sequence[Any], constraints: Sequence[Any]) -> None:
    """The leaves `data` must be set and finite, but for the infinite sides of inequalities."""
    for leaf in data:
        if leaf.value is None:
            raise ModelError(f"the Parameter {leaf.name()} has no value")
        if is_finite(leaf.value):
            continue
        has_nan = np.isnan(leaf.value.data if sp.issparse(leaf.value) else leaf.value).any()
        places = [("term", term) for root in terms for term in summands(root)]
        for kind, place in places + [("constraint", constraint) for constraint in constraints]:
            if _holds(place, leaf) and (has_nan or not _is_limit(place, leaf)):
                source = (
                    f"the Parameter {leaf.name()}" if isinstance(leaf, cp.Parameter) else "data"
                )
                raise ModelError(
                    f"the {kind} {describe(place)} has {source} with "
                    + ("NaN entries" if has_nan else "infinite entries")
                )


def _holds(node: Any, leaf: Any) -> bool:
    return any(other is leaf for other in leaves([node]))


def _is_limit(place: Any, leaf: Any) -> bool:
    """Whether the leaf appears only in the constant side of an inequality."""
    sides = place.args if type(place).__name__ == "Inequality" else [place]
    return len(sides) == 2 and all(s.is_constant() or not _holds(s, leaf) for s in sides)
