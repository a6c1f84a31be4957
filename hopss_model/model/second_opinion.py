"""The objective as CVXPY values the user's own nodes: a check on our reading of them."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf

from ..base import Array, dense
from .read.names import NORMS, name_of
from .read.tree import fixed_selection, is_wide, stored_value
from .reading import Reading

# Within these, the value costs a few percent of a solve.
_MOST_NODES = 300
_MOST_ENTRIES = 1e5  # in all the data, and in any one result


def cvxpy_value(reading: Reading, x: Array) -> float | None:
    """The objective at x, in the sense of minimisation. No variable's value is touched.

    None if that would not be cheap, or if CVXPY's value cannot be relied on.
    """
    nodes = _children_first(reading.terms) if reading.terms else None
    if nodes is None or not _cheap(nodes) or not all(map(_reliable, nodes)):
        return None
    values = {id(variable): value for variable, value in reading.layout.unpack(x).items()}
    with np.errstate(all="ignore"):
        for node in nodes:
            if id(node) not in values:
                values[id(node)] = _value(node, [values[id(arg)] for arg in node.args])
            if values[id(node)] is None:
                return None
        total = sum(float(np.real(dense(values[id(term)])).sum()) for term in reading.terms or ())
    return reading.sense * total if math.isfinite(total) else None


def _children_first(roots: list[cp.Expression]) -> list[cp.Expression] | None:
    """Each node once; None if there are too many."""
    order, seen = [], set()
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            if max(len(seen), len(node.args)) > _MOST_NODES:
                return None
            stack += [(node, True), *((arg, False) for arg in node.args)]
    return order


def _cheap(nodes: list[cp.Expression]) -> bool:
    data = 0
    for node in nodes:
        if isinstance(node, cp.Constant | cp.Parameter):
            sparse = node.sparse_idx is None and sp.issparse(node.value)
            data += node.value.nnz if sparse else node.size
        elif node.size > _MOST_ENTRIES:
            return False
    return data <= _MOST_ENTRIES


def _reliable(node: cp.Expression) -> bool:
    if isinstance(node, Leaf):
        value = stored_value(node)
        return isinstance(node, cp.Variable) or isinstance(value, int) or is_wide(value)
    if not isinstance(node, Atom) or not node.size:
        return False
    if name_of(node) in NORMS:
        # The value is that of a nearby fraction, while a power of the norm is read as typed.
        return float(node.p) == float(getattr(node, "original_p", node.p))
    if name_of(node) == "huber":
        return isinstance(node.M, Leaf) and _reliable(node.M)
    if (entries := fixed_selection(node)) is not None:
        [arg] = node.args
        if arg.size > _MOST_ENTRIES:
            return False
        places = np.arange(arg.size).reshape(arg.shape, order="F")
        return np.array_equal(_value(node, [places]), entries)
    return True


def _value(node: cp.Expression, arguments: list[Any]) -> Any:
    """None where CVXPY fails, or gives another shape than it has declared."""
    if isinstance(node, Leaf):
        value = stored_value(node)
        return np.float64(value) if isinstance(value, int | float) else value
    try:
        value = node.numeric(arguments)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
    if not node.is_constant():
        value = np.asarray(dense(value))  # many atoms misread a sparse argument
    if node.size == 1 and np.size(dense(value)) == 1:
        return np.reshape(dense(value), node.shape)
    return value if np.shape(value) == node.shape else None
