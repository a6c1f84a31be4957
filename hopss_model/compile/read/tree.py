"""Small facts about CVXPY's trees: their leaves, and the values of constants."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, ModelError, dense
from ...check.feasibility import TOLERANCE
from ..compat import AddExpression, Atom, Leaf, own_domain, selected_entries
from ..exceptions import NotDCP
from .describe import describe
from .names import NESTED, POWERS, name_of

# What an atom holds outside its arguments.
_HIDDEN = {
    **dict.fromkeys(POWERS, ("p",)),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox", "PowConeND"), ("alpha",)),
    "huber": ("M",),
    "gmatmul": ("A",),
}
_LONG = 10_000  # entries, from which on a temporary array costs more than a call to BLAS


def leaves(roots: Iterable[Any], bounds: bool = True, nested: bool = True) -> list[Any]:
    """The distinct leaves, left to right, with those in atoms' attributes and in `bounds`.

    An atom that holds a problem is listed too. Unless `nested`, partial_optimize is not entered.
    """
    found, seen, stack = [], set(), list(roots)[::-1]
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        name = name_of(node)
        if isinstance(node, Leaf):
            found.append(node)
            hidden = (bounds and node.attributes.get("bounds")) or ()
        elif name in NESTED:
            found.append(node)
            if nested or name != "partial_optimize":
                stack += _held(node)[::-1]
            continue
        else:
            hidden = [getattr(node, attribute) for attribute in _HIDDEN.get(name, ())]
        stack += [item for item in hidden if isinstance(item, cp.Expression)] + node.args[::-1]
    return found


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Each distinct node of the trees. A constant is not entered."""
    seen, stack = set(), list(roots)
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            yield node
            stack += [] if isinstance(node, cp.Expression) and node.is_constant() else node.args


def domain_of(expression: cp.Expression) -> list[Any]:
    """The constraints under which it has a value. CVXPY's `domain` fails on an indicator."""
    found = []
    for node in nodes([expression]):
        if name_of(node) == "indicator":
            found += node.args
        elif isinstance(node, Atom) and not node.is_constant():
            found += own_domain(node)
    return found


def is_on_whole_line(power: cp.Expression, p: float) -> bool:
    """CVXPY takes tᵖ for t < 0 only if p is 0, 1, 2, 4, 8, …, or any even p if it is exact."""
    if p <= 1:
        return p in (0, 1)
    return p % 2 == 0 if name_of(power) == "Power" else math.frexp(p)[0] == 0.5


def all_nodes(roots: Iterable[Any]) -> list[Any]:
    """Each distinct node of the trees, and of those that constants and nested atoms hold."""
    found, stack = {}, list(roots)
    while stack:
        if id(node := stack.pop()) not in found:
            found[id(node)] = node
            stack += _held(node) if node.args else ()
    return list(found.values())


def has_varying_sign(node: Any) -> bool:
    """CVXPY's sign of xᵖ depends on the value of a Parameter p, and is cached."""
    return name_of(node) in POWERS and isinstance(node.p, cp.Parameter)


def emptied(every: Iterable[Any]) -> list[cp.Expression]:
    """The curved arguments of those nodes that have no entries. They still have their domains."""
    empty = (node for node in every if node.args and 0 in getattr(node, "shape", ()))
    return [arg for node in empty for arg in node.args if arg.size and not arg.is_affine()]


def has_true_signs(roots: Iterable[cp.Expression]) -> bool:
    """Whether its constants have the signs that CVXPY gives them. It calls (−2)³ positive."""
    for node in nodes(roots):
        if isinstance(node, cp.Expression) and node.is_constant() and not node.is_complex():
            value = value_of(node)
            entries = np.asarray(value.data if sp.issparse(value) else value)
            if (node.is_nonneg() and np.any(entries < 0)) or (
                node.is_nonpos() and np.any(entries > 0)
            ):
                return False
    return True


def _held(node: Any) -> list[Any]:
    if name_of(node) == "partial_optimize":
        return [node.args[0].objective.expr, *node.args[0].constraints]
    return [node.args[0], node.f] if name_of(node) == "perspective" else node.args


def stored_value(leaf: Leaf) -> Any:
    """A leaf's value in the type that the user gave it, or None."""
    if leaf.sparse_idx is None:
        value = leaf.value
        # These two formats have no array of entries.
        return value.tocsr() if sp.issparse(value) and value.format in ("lil", "dok") else value
    value = leaf.value_sparse  # reading `.value` would warn
    return None if value is None else value.toarray()


def is_wide(value: Any) -> bool:
    """Whether arithmetic on this value is in double precision, so that it cannot wrap."""
    return isinstance(value, float) or getattr(value, "dtype", object) in (float, complex)


def widened(value: Any) -> Any:
    if is_wide(value):
        return value
    value = value if sp.issparse(value) else np.asarray(value)
    return value.astype(complex if np.iscomplexobj(value) else float)


def fixed_selection(node: cp.Expression) -> Array | None:
    """The flat entries that an index by arrays chose when it was built; None for other nodes.

    The conic form uses these. CVXPY's value and copies use the arrays, which may have changed.
    """
    name = name_of(node)
    if name == "special_index":
        return selected_entries(node)
    if name != "index" or not _has_array_ends(node.get_data()[1]):
        return None
    ranges = [np.arange(part.start, part.stop, part.step) for part in node.key]
    entries = np.ravel_multi_index(np.ix_(*ranges), node.args[0].shape, order="F")
    return np.reshape(entries, node.shape)


def _has_array_ends(key: Any) -> bool:
    if isinstance(key, tuple):
        return any(map(_has_array_ends, key))
    return isinstance(key, slice) and np.ndarray in map(type, (key.start, key.stop, key.step))


def applied(node: cp.Expression, values: list[Any]) -> Any:
    """The node's operation, on these values of its arguments."""
    if (entries := fixed_selection(node)) is None:
        return node.numeric(values)
    chosen = np.ravel(dense(values[0]), order="F")[entries]
    return sp.csr_array(chosen) if sp.issparse(values[0]) and node.ndim == 2 else chosen


def value_of(node: cp.Expression) -> Any:
    """The value of a constant expression in double precision. It may be sparse.

    CVXPY's own is wrong or missing above x⁰ and empty slices, which are constant, it can lose the
    shape of a sparse operand, and it computes in the type of a Parameter's value.
    """
    if isinstance(node, Leaf):
        return widened(stored_value(node))
    name = name_of(node)
    if name == "indicator":
        return 0.0 if all(constraint.value(TOLERANCE) for constraint in node.args) else np.inf
    if 0 in node.shape or (name in POWERS and not node.args[0].is_constant()):
        return np.ones(node.shape)
    value = applied(node, [value_of(arg) for arg in node.args])
    if np.shape(value) != node.shape:
        value = np.reshape(dense(value), node.shape)
    if name not in ("Promote", "transpose") and has_nan(value):
        raise ModelError(f"the constant expression {describe(node)} has NaN entries")
    return value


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
    if entries.size > _LONG and entries.dtype == float and entries.flags.forc:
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
    return NotDCP(f"the term {describe(node)} is not convex here: {reason}")


@contextmanager
def within_recursion_limit() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError(
            "the expression tree is too deep for CVXPY's recursion; build it from vector "
            "operations, or raise sys.setrecursionlimit"
        ) from None
