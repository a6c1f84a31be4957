"""Small facts about CVXPY's trees: their leaves, constant values, and readable names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.expressions.leaf import Leaf

from .._base import Array, ModelError

_NAME_LENGTH = 100


def leaves(roots: Iterable[Any]) -> list[Any]:
    """The distinct leaves, left to right, with those in atoms' and variables' attributes."""
    found, seen, stack = [], set(), list(roots)[::-1]
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, Leaf):
            found.append(node)
            hidden = node.attributes.get("bounds") or ()
        else:
            hidden = [getattr(node, name, None) for name in ("M", "p", "alpha")]
        stack += [item for item in hidden if isinstance(item, cp.Expression)] + node.args[::-1]
    return found


def flat(value: Any, shape: tuple[int, ...]) -> Array:
    """A value broadcast to a shape, as floats in column-major order."""
    array = np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)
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


class Label:
    """A term's name, worked out only if a message needs it."""

    def __init__(self, node: Any, others: int = 0) -> None:
        self.node, self.others = node, others

    def __str__(self) -> str:
        return describe(self.node) + (f" and {self.others} more like it" if self.others else "")


def describe(node: Any) -> str:
    """CVXPY's name for an expression or constraint, with arrays shown by their shapes."""
    stand_ins = {
        id(leaf): cp.Parameter(leaf.shape, name=f"[{'x'.join(map(str, leaf.shape))} data]")
        for leaf in leaves([node])
        if isinstance(leaf, cp.Constant) and leaf.size > 1
    }
    try:
        text = str(node.tree_copy(stand_ins))
    except (ValueError, TypeError, RecursionError):
        text = type(node).__name__
    text = " ".join(text.replace("PowerApprox", "power").replace("PnormApprox", "pnorm").split())
    return text if len(text) <= _NAME_LENGTH else text[: _NAME_LENGTH - 3] + "..."


def not_convex(node: Any, reason: str) -> ModelError:
    return ModelError(f"the term {describe(node)} is not convex here: {reason}")
