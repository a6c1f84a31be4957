"""Small facts about CVXPY's trees: their leaves, constant values, and copies."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.expressions.leaf import Leaf

from ...base import Array, ModelError, dense
from .describe import POWERS, describe

# What an atom holds outside its arguments.
_HIDDEN = {
    **dict.fromkeys(POWERS, ("p",)),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox", "PowConeND"), ("alpha",)),
    "huber": ("M",),
}
# These hold problems or variables of their own, which a copy of the tree would lose.
_UNSUPPORTED = {
    "PartialProblem": "partial_optimize is not supported; put its objective, variables and "
    "constraints in the problem itself",
    "SuppFuncAtom": "suppfunc is not supported; write the support function itself, such as a norm",
    "perspective": "perspective is not supported; write it with quad_over_lin, rel_entr or a cone",
}


def leaves(roots: Iterable[Any], bounds: bool = True) -> list[Any]:
    """The distinct leaves, left to right, with those in atoms' attributes and in `bounds`."""
    found, seen, stack = [], set(), list(roots)[::-1]
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        name = type(node).__name__
        if isinstance(node, Leaf):
            found.append(node)
            hidden = (bounds and node.attributes.get("bounds")) or ()
        elif name in _UNSUPPORTED:
            raise ModelError(_UNSUPPORTED[name])
        else:
            hidden = [getattr(node, attribute) for attribute in _HIDDEN.get(name, ())]
        stack += [item for item in hidden if isinstance(item, cp.Expression)] + node.args[::-1]
    return found


def value_of(node: cp.Expression) -> Any:
    """The value of a constant expression, which may be sparse.

    CVXPY's own is wrong or missing above x⁰ and empty slices, which are constant, and it can lose
    the shape of a sparse operand.
    """
    if isinstance(node, Leaf):
        return node.value
    name = type(node).__name__
    if 0 in node.shape or (name in POWERS and not node.args[0].is_constant()):
        return np.ones(node.shape)
    value = node.numeric([value_of(arg) for arg in node.args])
    if np.shape(value) != node.shape:
        value = np.reshape(dense(value), node.shape)
    if name not in ("Promote", "transpose") and has_nan(value):
        raise ModelError(f"the constant expression {describe(node)} has NaN entries")
    return value


def copied(node: Any, copies: dict[int, Any]) -> Any:
    """An expression or constraint with the nodes in `copies` replaced. It gains the new copies."""
    if id(node) not in copies:
        args = [_operand(arg, type(node).__name__, copies) for arg in node.args]
        copies[id(node)] = _rebuilt(node, args)
    return copies[id(node)]


def _rebuilt(node: Any, args: list[Any]) -> Any:
    name = type(node).__name__
    if name == "indicator":
        return type(node)(args)
    if name == "PowerApprox" and node.p.value % 1 and getattr(node, "approx_error", 0):
        # The cones must have the exponent that the value has, or the bound is of another problem.
        return cp.power(args[0], node.p, approx=False)
    if name in ("diag_mat", "upper_tri"):
        # CVXPY takes each of these as a vector in some places and as a column in others.
        return cp.reshape(node.copy(args), node.shape, order="F")
    return node.copy(args)


def _operand(arg: Any, parent: str, copies: dict[int, Any]) -> Any:
    if not (isinstance(arg, cp.Expression) and arg.is_constant()):
        return copied(arg, copies)
    value = value_of(arg)
    if sp.issparse(value) and parent in ("multiply", "AddExpression"):
        # A sparse result would derail the values of the atoms above it.
        return cp.Constant(value.toarray())
    # Any other stays as it is, with what the DCP rules know about it.
    return cp.Constant(value) if arg.size and arg.variables() else arg


def flat(value: Any, shape: tuple[int, ...]) -> Array:
    """A value or a constant expression broadcast to a shape, as floats in column-major order."""
    if 0 in shape:
        return np.zeros(0)
    value = value_of(value) if isinstance(value, cp.Expression) else value
    array = np.asarray(dense(value), dtype=float)
    return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel(order="F")


def summands(expression: cp.Expression) -> list[cp.Expression]:
    return expression.args if isinstance(expression, AddExpression) else [expression]


def is_finite(value: Any) -> bool:
    entries = np.asarray(value.data if sp.issparse(value) else value)
    if entries.size > 10_000 and entries.dtype == float and entries.flags.forc:
        # One BLAS pass with no temporary. Only an overflow needs the second look.
        entries = entries.ravel(order="K")
        with np.errstate(all="ignore"):
            if np.isfinite(entries @ entries):
                return True
    return bool(np.isfinite(entries).all())


def has_nan(value: Any) -> bool:
    return not is_finite(value) and bool(
        np.isnan(value.data if sp.issparse(value) else value).any()
    )


def not_convex(node: Any, reason: str) -> ModelError:
    return ModelError(f"the term {describe(node)} is not convex here: {reason}")


@contextmanager
def within_recursion_limit() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError(
            "the expression tree is too deep for CVXPY's recursion; build it from vector "
            "operations, or raise sys.setrecursionlimit"
        ) from None
