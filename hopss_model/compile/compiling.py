"""CVXPY's compilation for Clarabel, steered past everything that it would warn about.

Those warnings are about problems that the user did not write. Filters are no cure, since they
belong to the whole process.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .compat import MAX_NODES, AddExpression, Cone, cone_program, wraps
from .quadratic_forms import QuadraticForms

_LARGE_TREE = MAX_NODES // 2  # CVXPY warns at MAX_NODES, and its rewriting can add nodes
_PIECE = MAX_NODES // 5  # the nodes in each piece of a large tree


class ProblemData(NamedTuple):
    """What `Problem.get_problem_data` returns, and what it assumes."""

    data: dict[str, Any]
    chain: Any
    inverse: list[Any]
    singular: list[int]  # the sides of the quadratic forms that are taken as semidefinite


def compiled(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    last_step: Callable[[cp.Problem], cp.Problem] | None = None,
) -> ProblemData:
    """The cone program that minimises the objective. x has columns even if nothing mentions it."""
    x.save_value(None)  # given a value, CVXPY fails on a sum_largest whose k is a fraction
    cutter, constraints = _Cutter(), [_seen(constraint, x) for constraint in constraints]
    objective, *constraints = map(cutter.cut, [objective + np.zeros(x.size) @ x, *constraints])
    problem = cp.Problem(cp.Minimize(objective), [*constraints, *cutter.links])
    forms = QuadraticForms()
    with np.errstate(all="ignore"):
        data, chain, inverse = cone_program(problem, forms.in_cones, last_step)
    return ProblemData(data, chain, inverse, forms.singular)


def _seen(constraint: Any, x: cp.Variable) -> Any:
    """CVXPY overlooks a cone of constants when it plans, and then leaves it in the wrong form."""
    if isinstance(constraint, Cone) and all(arg.is_constant() for arg in constraint.args):
        first, *others = constraint.args
        return constraint.copy([first + 0 * cp.sum(x), *others])
    return constraint


@cache
def _associative() -> set[type]:
    """The atoms that may be applied to their arguments in batches."""
    pair = [cp.Variable(2), cp.Variable(2)]
    return set(map(type, (cp.hstack(pair), cp.vstack(pair), cp.maximum(*pair), cp.minimum(*pair))))


class _Cutter:
    """Cuts large trees into pieces, which new variables stand for. `links` ties the two."""

    def __init__(self) -> None:
        self.links: list[Any] = []
        self._counts: dict[int, tuple[Any, int]] = {}
        self._pieces: dict[int, Any] = {}

    def cut(self, root: Any) -> Any:
        return self._piece(root) if self._count(root) >= _LARGE_TREE else root

    def _count(self, node: Any) -> int:
        """As CVXPY counts: a shared node once for each use."""
        if id(node) not in self._counts:
            self._counts[id(node)] = node, 1 + sum(map(self._count, node.args))
        return self._counts[id(node)][1]

    def _piece(self, node: Any) -> Any:
        if self._count(node) <= _PIECE or isinstance(node, cp.transforms.indicator):
            return node
        if id(node) not in self._pieces:
            self._pieces[id(node)] = self._joined(node, list(map(self._piece, node.args)))
        return self._pieces[id(node)]

    def _joined(self, node: Any, args: list[cp.Expression]) -> Any:
        if sum(map(self._count, args)) < _PIECE:
            return node.copy(args)
        if isinstance(node, AddExpression):
            return AddExpression([self._named(AddExpression(part)) for part in self._batches(args)])
        if type(node) in _associative():
            parts = [type(node)(*part) if part[1:] else part[0] for part in self._batches(args)]
            if parts[1:]:
                return type(node)(*map(self._named, parts))
        return node.copy(list(map(self._named, args)))

    def _batches(self, args: list[cp.Expression]) -> Iterator[list[cp.Expression]]:
        batch: list[cp.Expression] = []
        count = 0
        for arg in args:
            if batch and count + self._count(arg) > _PIECE:
                yield batch
                batch, count = [], 0
            batch.append(arg)
            count += self._count(arg)
        yield batch

    def _named(self, part: cp.Expression) -> cp.Expression:
        """By the DCP rules, a bound on the side of its curvature can stand for an expression."""
        if not part.args:
            return part
        if part.is_constant():
            return cp.Constant(part.value)
        name = cp.Variable(part.shape, complex=part.is_complex())
        if part.is_affine():
            self.links.append(part == name)
        else:
            self.links.append(part <= name if part.is_convex() else part >= name)
        if part.is_nonneg():
            return wraps.nonneg_wrap(name)
        return wraps.nonpos_wrap(name) if part.is_nonpos() else name
