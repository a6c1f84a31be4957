"""A geometric program in the logarithms of its variables and of its objective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import dense
from ..compat import LOGARITHM_RULES
from ..exceptions import NotDGP, Unsupported
from ..read.copies import rebuilt
from ..read.describe import describe
from ..read.names import GATHERS, name_of
from ..read.tree import flat, value_of
from .rewritten import Rewritten, standing_for

# These commute with the logarithm.
_KEPT = {*GATHERS, "diag_mat", "upper_tri", "max", "min", "maximum", "minimum"}


def check_geometric(objective: cp.Expression, constraints: Sequence[Any], sense: int) -> None:
    curved = objective.is_log_log_convex() if sense > 0 else objective.is_log_log_concave()
    culprits = [] if curved else [("objective", objective)]
    culprits += [("constraint", c) for c in constraints if not c.is_dgp()]
    for kind, culprit in culprits:
        raise NotDGP(
            f"the {kind} {describe(culprit)} does not follow CVXPY's DGP rules, which gp=True "
            "asks for; every variable needs pos=True, and every constant must be positive"
        )


def in_logarithms(model: Rewritten, variables: Sequence[cp.Variable]) -> Rewritten:
    """At the Parameters' present values."""
    walk = _Logarithms()
    terms = [walk.logarithm(term) for term in model.terms]
    constraints = [standing_for(c, list(map(walk.logarithm, c.args))) for c in model.constraints]
    for variable in variables:
        walk.logarithm(variable)  # one under x⁰ still has its bounds
    return Rewritten(terms, constraints + walk.definitions, model.assumptions)


class _Logarithms:
    """By the rules of CVXPY's Dgp2Dcp. Its own walk drops bounds in old versions, takes the
    zeros of diag(x) for ones, and splits sums into scalars, so the leaves and sums are done here.
    """

    def __init__(self) -> None:
        self.definitions: list[Any] = []
        self._done: dict[int, cp.Expression] = {}

    def logarithm(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self._done:
            self._done[id(node)] = self._of(node)
        return self._done[id(node)]

    def _of(self, node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Variable):
            return self._of_variable(node)
        if node.is_constant():
            return cp.Constant(np.log(dense(value_of(node))))
        name, args = name_of(node), list(map(self.logarithm, node.args))
        if name in _KEPT:
            return rebuilt(node, args)
        if name == "AddExpression":
            rows = [cp.vec(arg + np.zeros(node.shape), order="F") for arg in args]
            return cp.reshape(cp.log_sum_exp(cp.vstack(rows), axis=0), node.shape, order="F")
        if name == "Sum" and (node.size == 1 or args[0].ndim == 2):
            return self._of_sum(node, args[0])
        if type(node) not in LOGARITHM_RULES:
            raise Unsupported(f"{describe(node)} has no logarithm here; write it in another way")
        result, definitions = LOGARITHM_RULES[type(node)](node, args)
        self.definitions += definitions
        return result if result.shape == node.shape else cp.reshape(result, node.shape, order="F")

    def _of_sum(self, node: cp.Expression, arg: cp.Expression) -> cp.Expression:
        if node.size == 1:
            total = cp.log_sum_exp(cp.vec(arg, order="F"))
        else:
            total = cp.log_sum_exp(arg, axis=int(np.ravel(node.axis)[0]) % 2)
        return cp.reshape(total, node.shape, order="F")

    def _of_variable(self, variable: cp.Variable) -> cp.Variable:
        has = variable.attributes
        if variable.sparse_idx is not None or has["diag"] or has["PSD"] or has["NSD"]:
            raise NotDGP(f"the attributes of {variable.name()} cannot be used with gp=True")
        name = f"log({variable.name()})"
        u = cp.Variable(variable.shape, name, var_id=variable.id, symmetric=has["symmetric"])
        self.definitions += _limits(u, has["bounds"] or (None, None))
        return u


def _limits(u: cp.Variable, bounds: Sequence[Any]) -> Iterator[Any]:
    for upper, bound in enumerate(bounds):
        if bound is not None:
            limit = np.log(np.maximum(flat(bound, u.shape), 0.0)).reshape(u.shape, order="F")
            yield u <= limit if upper else u >= limit
