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
from .read.copies import copied
from .read.names import NESTED, NORMS, name_of
from .read.tree import fixed_selection, is_wide, leaves, stored_value
from .reading import Reading

# Within these, the value costs a few percent of a solve.
_MOST_NODES = 300
_MOST_ENTRIES = 1e5  # in all the data, and in any one result
_BY_A_SOLVER = NESTED - {"perspective"}
_SLACK = 1e-5


def cvxpy_value(reading: Reading, x: Array) -> float | None:
    """The objective at x, in the sense of minimisation. No variable's value is touched.

    None if that would not be cheap, or if CVXPY's value cannot be relied on.
    """
    written = _value_of_terms(reading, reading.terms, x)
    original = _value_of_terms(reading, reading.original, x)
    if written is None or original is None:
        return written
    # An atom that was written out is bounded by a variable, which may lie a little above it.
    return written if math.isclose(written, original, rel_tol=_SLACK, abs_tol=_SLACK) else original


def _value_of_terms(reading: Reading, terms: list[cp.Expression] | None, x: Array) -> float | None:
    nodes = _children_first(terms) if terms else None
    if nodes is None or not _cheap(nodes) or not all(map(_reliable, nodes)):
        return None
    values = {id(variable): value for variable, value in reading.layout.unpack(x).items()}
    with np.errstate(all="ignore"):
        for node in nodes:
            if id(node) not in values:
                values[id(node)] = _value(node, [values[id(arg)] for arg in node.args])
            if values[id(node)] is None:
                return None
        total = sum(float(np.real(dense(values[id(term)])).sum()) for term in terms or ())
    return reading.sense * total if math.isfinite(total) else None


def _children_first(roots: list[cp.Expression]) -> list[cp.Expression] | None:
    """Each node once; None if there are too many, or if one would run a solver."""
    order, seen = [], set()
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            if max(len(seen), len(node.args)) > _MOST_NODES or name_of(node) in _BY_A_SOLVER:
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
    if name_of(node) == "perspective":
        return all(isinstance(leaf, Leaf) for leaf in leaves([node.f]))
    if not isinstance(node, Atom) or not node.size:
        return False
    if name_of(node) in NORMS:
        # The value is that of a nearby fraction, while a power of the norm is read as typed.
        return float(node.p) == float(getattr(node, "original_p", node.p))
    if name_of(node) == "log" and name_of(node.args[0]) == "AddExpression":
        return node.args[0].is_affine()  # 1 − exp(t) rounds a small exponential away
    if name_of(node) == "huber":
        return isinstance(node.M, Leaf) and _reliable(node.M)
    if (entries := fixed_selection(node)) is not None:
        [arg] = node.args
        if arg.size > _MOST_ENTRIES:
            return False
        places = np.arange(arg.size).reshape(arg.shape, order="F")
        return np.array_equal(_value(node, [places]), entries)
    return True


def _apart(node: cp.Expression) -> cp.Expression:
    """A perspective is valued by setting its variables, so it gets some of its own."""
    if name_of(node) != "perspective":
        return node
    own = {id(v): cp.Variable(v.shape) for v in node.f.variables()}
    for variable in own.values():
        variable.value = np.zeros(variable.shape)
    copy = object.__new__(type(node))  # CVXPY's own copy of it fails
    vars(copy).update(vars(node))
    copy.f = copied(node.f, own)
    copy.f_recession = None if node.f_recession is None else copied(node.f_recession, own)
    return copy


def _value(node: cp.Expression, arguments: list[Any]) -> Any:
    """None where CVXPY fails, or gives another shape than it has declared."""
    if isinstance(node, Leaf):
        value = stored_value(node)
        return np.float64(value) if isinstance(value, int | float) else value
    try:
        value = _apart(node).numeric(arguments)
    except (AssertionError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
    if not node.is_constant():
        value = np.asarray(dense(value))  # many atoms misread a sparse argument
    if node.size == 1 and np.size(dense(value)) == 1:
        return np.reshape(dense(value), node.shape)
    return value if np.shape(value) == node.shape else None
