"""The user's own expressions, valued node by node. No variable's value is touched.

The values are CVXPY's, but for the atoms whose own are wrong beyond a pole, lose their digits, or
are slow. Nothing here depends on how the model was read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from operator import add, matmul, mul, neg
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, dense, largest
from .compat import AffAtom, Atom, Leaf, own_domain
from .read.names import NESTED, NORMS, POWERS, known_types, name_of
from .read.tree import applied, flat, is_finite, is_on_whole_line, stored_value, widened

Point = Mapping[int, Any]  # the values of leaves, by their identity
JITTER = 256 * EPS  # the share by which a disturbed evaluation moves each result

# The arguments that have a least value, with that value.
_EDGES: dict[str, tuple[tuple[int, float], ...]] = {
    **dict.fromkeys(("log", "entr", "xexp"), ((0, 0.0),)),
    **dict.fromkeys(("kl_div", "rel_entr"), ((0, 0.0), (1, 0.0))),
    "log1p": ((0, -1.0),),
    "quad_over_lin": ((1, 0.0),),
}
_EVERYWHERE = {"abs", "exp", "huber", "logistic", "log_sum_exp", "maximum", "minimum", "norm1"}
_OTHER_OPERANDS = {"huber", *POWERS, "log", "log1p", "indicator", "partial_optimize"}
_FAILURES = (AssertionError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_ARITHMETIC: dict[str, Any] = {"multiply": mul, "MulExpression": matmul, "NegExpression": neg}
_APEX = 1e-8  # below this scale, CVXPY does not value a perspective by its formula either


class DomainCondition(NamedTuple):
    """A part of an atom's domain that a point may miss."""

    constraint: Any
    root: int  # the first of the expressions that holds the atom
    pole: bool = False  # it is missed, and the atom is infinite at its edge


class Values(NamedTuple):
    roots: list[Array | None]  # None where there is no value, short of running a solver
    conditions: list[DomainCondition]


class Evaluator:
    """Some expressions, in the order in which their nodes are valued."""

    def __init__(self, roots: Iterable[cp.Expression]) -> None:
        # A loop over rows has many nodes. A record for each would keep the garbage collector busy.
        self._leaves: list[Any] = []
        self._nodes: list[Any] = []  # each after its operands
        self._operands: dict[int, list[Any]] = {}
        self._holders: list[int] = []  # for each node, the first of the roots that holds it
        self._last_use: dict[int, Any] = {}
        self._roots, names = list(roots), known_types()
        for index, root in enumerate(self._roots):
            stack = [root]
            while stack:
                if (node := stack.pop()) is None:  # the operands of the next are done
                    self._nodes.append(node := stack.pop())
                    self._holders.append(index)
                    for operand in self._operands[id(node)]:
                        self._last_use[id(operand)] = node
                elif id(node) not in self._operands:
                    name = names.get(type(node), "")
                    args = _operands(node, name) if name in _OTHER_OPERANDS else node.args
                    self._operands[id(node)] = args
                    if not args and isinstance(node, Leaf):
                        self._leaves.append(node)
                    else:
                        stack += (node, None, *args)
        self._last_use.update(dict.fromkeys(map(id, self._roots)))

    def at(
        self, point: Point, lenient: bool = False, rng: np.random.Generator | None = None
    ) -> Values:
        """An argument beyond a pole is taken at the pole; if `lenient`, so it is at any edge.

        With `rng`, each result is moved by a random share of `JITTER`, as rounding would move it.
        """
        current, last_use, names = _Pass(point, lenient, rng), self._last_use, known_types()
        values = {id(leaf): current.leaf(leaf) for leaf in self._leaves}
        with np.errstate(all="ignore"):
            for node, root in zip(self._nodes, self._holders, strict=True):
                keys = list(map(id, self._operands[id(node)]))
                args = list(map(values.__getitem__, keys))
                for key in keys:
                    if last_use[key] is node:
                        values[key] = None  # it may be as long as the data
                values[id(node)] = current.step(node, names.get(type(node), ""), args, root)
        roots = [values[id(root)] for root in self._roots]
        return Values([v if v is None else current.array(v) for v in roots], current.conditions)


def _operands(node: Any, name: str) -> list[Any]:
    """The expressions from whose values the node's is worked out."""
    if name == "huber":
        return [node.args[0], node.M]
    if name in POWERS:
        return [] if node.is_constant() and not node.args[0].is_constant() else [*node.args, node.p]
    if name in ("log", "log1p"):
        exponent = _under_one_minus_exp(node)
        return node.args if exponent is None else [*node.args, exponent]
    return []


def _under_one_minus_exp(node: cp.Expression) -> cp.Expression | None:
    """The t of log(1 − exp(t))."""
    [inner] = node.args
    if name_of(node) == "log":
        if name_of(inner) != "AddExpression" or len(inner.args) != 2 or inner.is_affine():
            return None
        one, inner = inner.args if inner.args[0].is_constant() else inner.args[::-1]
        if one.parameters() or not one.is_constant() or np.any(flat(one, one.shape) != 1):
            return None
    if name_of(inner) != "NegExpression" or name_of(inner.args[0]) != "exp":
        return None
    return inner.args[0].args[0] if inner.shape == node.shape else None


class _Pass:
    def __init__(self, point: Point, lenient: bool, rng: np.random.Generator | None) -> None:
        self._point, self._lenient, self._rng = point, lenient, rng
        # What has come up so far. Until then, plain arithmetic will do.
        self._infinite = self._sparse = self._unknown = False
        self.conditions: list[DomainCondition] = []

    def array(self, value: Any) -> Array:
        return np.asarray(dense(value) if self._sparse else value)

    def leaf(self, leaf: Leaf) -> Any:
        value = self._point.get(id(leaf))
        if value is None:
            value = stored_value(leaf)
        if type(value) is not np.ndarray or value.dtype != float:
            value = widened(value)
            self._sparse |= (sparse := not isinstance(value, float) and sp.issparse(value))
            value = value if sparse else np.asarray(value)
        return self._jittered(value) if self._rng and isinstance(leaf, cp.Variable) else value

    def _jittered(self, value: Any) -> Any:
        if self._rng is None or sp.issparse(value):
            return value
        return value * (1 + self._rng.uniform(-JITTER, JITTER, np.shape(value)))

    def step(self, node: Any, name: str, args: list[Any], root: int) -> Any:
        if self._unknown and any(arg is None for arg in args):
            return None
        if 0 in (shape := node.shape):
            return np.zeros(shape)
        try:
            if name in _ARITHMETIC and not (self._sparse or self._infinite):
                value = _ARITHMETIC[name](*args)
            elif name == "AddExpression" and not (self._sparse or self._rng):
                value = reduce(add, args)
            elif isinstance(node, AffAtom):
                value = self._affine(node, name, args)
            else:
                value = self._curved(node, name, args, root)
                self._infinite |= value is not None and not _is_finite(value)
            if value is not None and getattr(value, "shape", None) != shape:
                value = np.reshape(dense(value), shape)
        except _FAILURES:
            value = None
        if value is None:
            self._unknown = True
            return None
        return self._jittered(value) if self._rng and not node.is_constant() else value

    def _affine(self, node: Any, name: str, args: list[Any]) -> Any:
        if name == "AddExpression" and not node.is_constant():
            return reduce(add, (self._jittered(dense(arg)) for arg in args))
        if name == "Promote":
            return np.full(node.shape, self.array(args[0]).item())
        if name in ("MulExpression", "multiply"):
            value = _product(node, args) if self._infinite else _multiplied(node, args)
            return dense(value) if sp.issparse(value) and not node.is_constant() else value
        if self._sparse and not node.is_constant():
            args = list(map(dense, args))  # many atoms misread a sparse argument
        self._sparse |= sp.issparse(value := applied(node, args))
        return value

    def _curved(self, node: Any, name: str, args: list[Any], root: int) -> Any:
        if name in _EVERYWHERE:
            return _RULES.get(name, applied)(node, list(map(self.array, args)))
        if name == "indicator":
            self.conditions += [DomainCondition(constraint, root) for constraint in node.args]
            return np.zeros(node.shape)
        if name in POWERS and not args:
            return np.ones(node.shape)
        if name == "perspective":
            return self._perspective(node, args)
        if name in NESTED:
            return None
        if name == "QuadForm":
            return self._quadratic_form(node, args)
        args = list(map(self.array, args))
        if name in NORMS:
            # CVXPY values a nearby fraction, while a power of the norm is read as typed.
            args.append(getattr(node, "original_p", node.p) if self._rng else node.p)
        edges = () if node.is_constant() else _edges(node, name, args)
        missed = [(k, edge) for k, edge in edges or () if args[k].min() < edge]
        has_pole = name == "quad_over_lin" or (name in POWERS and args[1] < 0)
        for k, edge in missed if self._lenient or has_pole else ():
            args[k] = np.maximum(args[k], edge)
        if edges is None and isinstance(node, Atom):
            self.conditions += [
                DomainCondition(constraint, root) for constraint in own_domain(node)
            ]
            if self._lenient and name == "geo_mean":
                args[0] = np.maximum(args[0], 0.0)
        value = _RULES.get(name, applied)(node, args)
        pole = bool(missed) and has_pole and not is_finite(value)
        self.conditions += [DomainCondition(node.args[k] >= edge, root, pole) for k, edge in missed]
        return value

    def _quadratic_form(self, node: Any, args: list[Any]) -> Any:
        x, P = np.ravel(dense(args[0])), args[1]
        value = np.real(np.conj(x) @ (P @ x))
        if self._rng is None:
            return value
        # The products in Px may cancel, which no change of x would show.
        return value + JITTER * (np.sqrt(np.abs(P.diagonal())) @ np.abs(x)) ** 2

    def _perspective(self, node: Any, args: list[Any]) -> Any:
        scale = args[0].item()
        if not scale > _APEX:
            # Given a recession function, CVXPY's value here is 0, and the user will see that one.
            return None if node.f_recession is None else np.zeros(node.shape)
        inner = {id(v): value / scale for v, value in zip(node.args[1:], args[1:], strict=True)}
        [value] = Evaluator([node.f]).at({**self._point, **inner}, self._lenient).roots
        return None if value is None else scale * value


def _is_finite(value: Any) -> bool:
    return math.isfinite(value) if isinstance(value, float) else is_finite(value)


def _edges(node: Any, name: str, args: list[Any]) -> tuple[tuple[int, float], ...] | None:
    """None if CVXPY must be asked for the domain."""
    if name in POWERS:
        return () if is_on_whole_line(node, float(args[1])) else ((0, 0.0),)
    if name in NORMS:
        return ((0, 0.0),) if node.p < 1 else ()
    if name == "applied":
        return ((0, node.atom.edge),)
    return _EDGES.get(name)


def _multiplied(node: Any, args: list[Any]) -> Any:
    """An old CVXPY multiplies a sparse array entry by entry, where a matrix product is meant."""
    return matmul(*args) if name_of(node) == "MulExpression" else node.numeric(args)


def _product(node: Any, args: list[Any]) -> Any:
    """An entry of weight zero adds nothing, even if it is infinite."""
    k = int(node.args[0].is_constant())
    entries, weights = dense(args[k]), args[1 - k]

    def times(factor: Any, part: Array) -> Array:
        return dense(_multiplied(node, [factor, part] if k else [part, factor]))

    value = times(weights, np.where(np.isfinite(entries), entries, 0.0))
    for special in (math.inf, -math.inf, math.nan):
        marked = np.isnan(entries) if math.isnan(special) else entries == special
        for sign in (1.0, -1.0) if marked.any() else ():
            reached = times(1.0 * (sign * weights > 0), 1.0 * marked) > 0
            value = value + np.where(reached, sign * special, 0.0)
    return value


def _logistic(_: Any, args: list[Array]) -> Array:
    """On long vectors, this is a few times as fast as `logaddexp`."""
    if not args[0].shape:
        return np.logaddexp(0.0, args[0])
    value = np.abs(args[0], out=np.empty(args[0].shape))
    np.log1p(np.exp(np.negative(value, out=value), out=value), out=value)
    value += np.maximum(args[0], 0.0)
    return value


def _logarithm(node: Any, args: list[Array]) -> Array:
    if len(args) == 1:
        return np.log(args[0]) if name_of(node) == "log" else np.log1p(args[0])
    t = args[1]
    return np.where(t < -1, np.log1p(-np.exp(t)), np.log(-np.expm1(t)))


def _huber(_: Any, args: list[Array]) -> Array:
    size = np.abs(args[0])
    within = np.minimum(size, args[1])
    return within * (2 * size - within)


def _norm(node: Any, args: list[Any]) -> Array | float:
    """In units of the entry that counts most, so that a high power does not overflow."""
    x, p = args[0], float(args[1])
    if p == 2 or x.min() < 0 < 1 - p:
        return node.numeric([x])
    unit = largest(x) if p > 0 else x.min()
    return unit * np.sum((np.abs(x) / unit) ** p) ** (1 / p) if 0 < unit < math.inf else unit


def _quad_over_lin(node: Any, args: list[Array]) -> Array:
    x, axis = args[0], getattr(node, "axis", None)
    total = np.vdot(x, x).real if axis is None else np.square(np.abs(x)).sum(axis=axis)
    return np.where(total == 0, 0.0, total / np.abs(args[1].item()))


def _largest(node: Any, args: list[Array]) -> Array:
    """An old CVXPY fails unless there are more entries than k."""
    [x] = args
    if name_of(node) == "lambda_sum_largest":
        return np.trace(x, 0, -2, -1).real if node.k >= x.shape[-1] else node.numeric(args)
    every = node.k * node.size >= x.size
    return x.sum(axis=getattr(node, "axis", None)) if every else node.numeric(args)


def _matrix_frac(node: Any, args: list[Array]) -> Array:
    """An eigenvalue that is not positive is taken as one rounding."""
    X, P = args
    try:
        np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(P)
        parts = np.square(np.abs(vectors.conj().T @ X)).reshape(len(P), -1).sum(axis=1)
        return np.sum(parts / np.maximum(values, EPS * largest(values)), where=parts > 0)
    return np.real(node.numeric(args))


_RULES: dict[str, Callable[[Any, list[Any]], Any]] = {
    "exp": lambda _, args: np.exp(args[0]),
    "logistic": _logistic,
    "norm1": lambda node, args: np.abs(args[0]).sum(axis=node.axis),
    **dict.fromkeys(("log", "log1p"), _logarithm),
    "huber": _huber,
    # Adding zero turns −0 into 0, whose negative powers are +∞.
    **dict.fromkeys(POWERS, lambda _, args: (args[0] + 0.0) ** float(args[1])),
    **dict.fromkeys(NORMS, _norm),
    "quad_over_lin": _quad_over_lin,
    **dict.fromkeys(("sum_largest", "lambda_sum_largest"), _largest),
    "MatrixFrac": _matrix_frac,
}
