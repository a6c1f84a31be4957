"""The linear operators of a tree: read upwards into affine maps, or downwards on weights."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, ModelError, dense, filled, is_uniform, picked, stored, times
from ...form.maps import Data
from ..compat import AffAtom, MulExpression, wraps
from .affine import Affine
from .copies import rebuilt
from .describe import describe
from .extended import Extended
from .layout import Layout
from .names import GATHERS, POWERS, name_of
from .tree import applied, flat, is_finite, leaves, value_of

# CVXPY's form of a cumsum has three entries in each row, and its matrix has half its length.
_LONG_CUMSUM, _CUMSUM_ENTRIES = 100, 1e6
_POWER_ROUNDINGS = 4
_AGREEMENT = 1e-10  # far above the rounding of a product, and far below a wrong derivative
R = TypeVar("R", bound="Reader")


class Declined(Exception):
    """A way of reading or of rewriting does not apply. The message says why."""


class NotAffine(Declined):
    """The expression is not a real affine function of the variables."""


class Inexact(cp.Constant):
    """A factor of 1, which says that what it multiplies is off by so many roundings."""

    def __init__(self, size: int, roundings: float) -> None:
        super().__init__(np.ones(size))
        self.roundings = roundings


class Reader:
    """Reads trees at the Parameters' present values. `data` lasts from one reading to the next.

    If it is `choosy`, it leaves to ψ the operators whose matrices would dwarf their operands.
    """

    def __init__(
        self, layout: Layout, data: dict[tuple[int, bool], Data], real: bool, choosy: bool = False
    ) -> None:
        self.layout, self._data, self.real, self._choosy = layout, data, real, choosy
        self._affine: dict[int, tuple[cp.Expression, Affine]] = {}
        self._forgotten: list[cp.Expression] = []  # kept alive, since their ids are keys here
        self._matrices: dict[tuple[int, bool], Data] = {}  # of this reading
        self._indices: dict[tuple[int, ...], Array] = {}
        self._jacobians: dict[int, tuple[list[Matrix], Array] | None] = {}
        self._roundings: dict[int, tuple[cp.Expression, float]] = {}

    def note_roundings(self, node: cp.Expression, roundings: float) -> None:
        if roundings > self.roundings_of(node):
            self._roundings[id(node)] = node, roundings

    def roundings_of(self, node: cp.Expression) -> float:
        """The most roundings in a weight that has been carried down to a non-affine node."""
        return self._roundings.get(id(node), (node, 0.0))[1]

    def for_layout(self, layout: Layout) -> Reader:
        reader = Reader(layout, self._data, self.real, self._choosy)
        reader._roundings = self._roundings
        return reader

    def choosy(self, kind: type[R]) -> R:
        """A choosy reader of the same data: this one, if it is such."""
        if self._choosy and isinstance(self, kind):
            return self
        return kind(self.layout, self._data, self.real, choosy=True)

    def kind(self, node: cp.Expression) -> str:
        name = name_of(node)
        if node.is_constant():
            return "constant"
        if not self.real and any(part.is_complex() for part in (node, *node.args)):
            return "other"
        if isinstance(node, cp.Variable):
            return "variable"
        if (
            name in GATHERS
            or isinstance(node, wraps.Wrap)
            or (name in POWERS and node.p.value == 1)
        ):
            return "gather"
        if name in ("AddExpression", "NegExpression", "Sum"):
            return name
        if name in ("multiply", "MulExpression", "DivExpression"):
            left, right = node.args
            if not (right.is_constant() or (left.is_constant() and name != "DivExpression")):
                return "other"
            if name != "MulExpression" or not (left.ndim and right.ndim):
                return "scale"
            if max(left.ndim, right.ndim) <= 2:
                return "product"
        if name == "cumsum" and self._choosy and _is_long(node):
            return "other"
        return "linear" if isinstance(node, AffAtom) and self.jacobian(node) else "other"

    # What each operator does to flat entries

    def _index(self, shape: tuple[int, ...]) -> Array:
        if shape not in self._indices:
            self._indices[shape] = np.arange(math.prod(shape)).reshape(shape, order="F")
        return self._indices[shape]

    def broadcast(self, shape: tuple[int, ...], to: tuple[int, ...]) -> Array:
        """For each entry of the shape `to`, the entry of `shape` that is broadcast to it."""
        if math.prod(shape) == 1:
            return filled(math.prod(to), 0)
        return np.broadcast_to(self._index(shape), to).ravel(order="F")

    def sources(self, node: cp.Expression) -> Array:
        """For each entry of a gather, its place among the arguments' entries laid end to end."""
        if len(node.args) == 1 and node.args[0].size == 1:
            return filled(node.size, 0)
        starts = np.cumsum([0] + [arg.size for arg in node.args[:-1]])
        indices = [self._index(node.args[0].shape)]
        indices += [
            self._index(a.shape) + s for a, s in zip(node.args[1:], starts[1:], strict=True)
        ]
        return np.asarray(applied(node, indices)).ravel(order="F").astype(int, copy=False)

    def destinations(self, node: cp.Expression) -> Array:
        """For each entry of a reduction's argument, the entry of the result that it goes to."""
        shape, axis = node.args[0].shape, getattr(node, "axis", None)
        axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
        return self.broadcast(tuple(1 if k in axes else m for k, m in enumerate(shape)), shape)

    def scaling(self, node: cp.Expression) -> tuple[cp.Expression, Array, bool]:
        """The operand, the constant, and whether that divides it."""
        left, right = node.args
        operand, constant = (left, right) if right.is_constant() else (right, left)
        values, divides = flat(constant, node.shape), name_of(node) == "DivExpression"
        if values.size and is_uniform(values):
            values = filled(values.size, values[0])
        if not is_finite(1 / stored(values) if divides else stored(values)):
            raise ModelError(f"{describe(node)} divides by zero or has an infinite factor")
        return operand, values, divides

    def product(self, node: cp.Expression) -> tuple[cp.Expression, Data, bool]:
        """The operand and C of C @ operand, or of (operand @ Cᵀ), which is told by the flag."""
        left, right = node.args
        flipped = right.is_constant()
        operand, constant = (left, right) if flipped else (right, left)
        key = id(constant), flipped
        if (data := self._matrices.get(key) or self._data.get(key)) is None:
            C = value_of(constant)
            if constant.args and name_of(constant) != "transpose" and not is_finite(C):
                raise ModelError(f"{describe(node)} has a matrix with infinite entries")
            C = C.astype(float, copy=False) if sp.issparse(C) else np.asarray(C, dtype=float)
            data = Data(C.reshape(1, -1) if C.ndim == 1 else C.T if flipped else C)
            if not any(isinstance(leaf, cp.Parameter) for leaf in leaves([constant])):
                self._data[key] = data
        self._matrices[key] = data
        return operand, data, flipped

    def jacobian(self, node: cp.Expression) -> tuple[list[Matrix], Array] | None:
        if id(node) not in self._jacobians:
            try:
                self._jacobians[id(node)] = _differentiated(node)
            except (KeyError, IndexError, ValueError, TypeError, NotImplementedError):
                self._jacobians[id(node)] = None
        return self._jacobians[id(node)]

    # Up

    def affine(self, node: cp.Expression, shape: tuple[int, ...] | None = None) -> Affine:
        """The node as an affine map, broadcast to `shape`. Raises NotAffine."""
        if id(node) not in self._affine:
            for inner, kind in self.children_first(node, self._affine):
                self._affine[id(inner)] = (inner, self._build(inner, kind))
        affine = self._affine[id(node)][1]
        if shape is None or shape == node.shape:
            return affine
        return affine.gathered(self.broadcast(node.shape, shape))

    def forget(self) -> None:
        """Let go of the maps of inner nodes, each of which may hold vectors as long as the data."""
        self._forgotten += [node for node, _ in self._affine.values()]
        self._affine.clear()
        self._indices.clear()

    def has_read(self, node: cp.Expression) -> bool:
        return id(node) in self._affine

    def matrices_read(self) -> list[Data]:
        """The matrices of the products that have been read as affine maps."""
        nodes = (node for node, _ in self._affine.values() if isinstance(node, MulExpression))
        return [self.product(node)[1] for node in nodes if self.kind(node) == "product"]

    def children_first(self, root: cp.Expression, known: Any) -> list[tuple[cp.Expression, str]]:
        """Without recursion, and each shared node once."""
        order, seen = [], set()
        stack: list[tuple[cp.Expression, str | None]] = [(root, None)]
        while stack:
            node, kind = stack.pop()
            if kind is not None:
                order.append((node, kind))
            elif id(node) not in seen and id(node) not in known:
                seen.add(id(node))
                stack.append((node, kind := self.kind(node)))
                if kind not in ("constant", "other"):
                    operands = (arg for arg in node.args[::-1] if not arg.is_constant())
                    stack += [(arg, None) for arg in operands]
        return order

    def _build(self, node: cp.Expression, kind: str) -> Affine:
        if kind == "other" or (not self.real and node.is_complex()):
            raise NotAffine
        if kind == "constant":
            return Affine([], flat(node, node.shape))
        if kind == "variable" and (at := self.layout.patterns.get(node.id)) is not None:
            return Affine.of_pattern(self.layout.columns(node), at, node.size)
        if kind == "variable":
            return Affine.of_columns(self.layout.columns(node))
        if kind == "AddExpression":
            return Affine.sum([self.affine(arg, node.shape) for arg in node.args])
        if kind == "NegExpression":
            return self.affine(node.args[0]).times(-1.0)
        if kind == "gather":
            parts = [self.affine(arg) for arg in node.args]
            return (Affine.stack(parts) if parts[1:] else parts[0]).gathered(self.sources(node))
        if kind == "scale":
            operand, values, divides = self.scaling(node)
            inner = self.affine(operand, node.shape)
            if isinstance(node.args[0], Inexact):
                inner = inner.rounded(node.args[0].roundings)
            return inner.divided(values) if divides else inner.scaled(values)
        if kind == "Sum":
            to = self.destinations(node)
            L = sp.csr_array((np.ones(to.size), (to, np.arange(to.size))), (node.size, to.size))
            return self.affine(node.args[0]).premultiplied(L)
        if kind == "product":
            operand, data, flipped = self.product(node)
            (height, width), inner = data.shape, self.affine(operand)
            count = operand.size // width
            if not flipped or count == 1:
                return inner.left_product(data, count)
            product = inner.gathered(self._index((count, width)).ravel()).left_product(data, count)
            return product.gathered(self._index((height, count)).ravel())
        matrices, offset = self._jacobians[id(node)]  # type: ignore[misc]
        operands = (arg for arg in node.args if not arg.is_constant())
        parts = [self.affine(a).premultiplied(J) for a, J in zip(operands, matrices, strict=True)]
        return Affine.sum([*parts, Affine([], offset)])

    # Down

    def through_scaling(
        self, node: cp.Expression, w: Array, q: float
    ) -> tuple[cp.Expression, Extended]:
        """The operand g and weights v with ⟨w, |node|^q⟩ = ⟨v, |g|^q⟩. Raises Declined."""
        kind = self.kind(node)
        if kind == "NegExpression":
            return node.args[0], Extended(w)
        if kind == "gather" and len(node.args) == 1:
            return node.args[0], Extended(w).summed(self.sources(node), node.args[0].size)
        if kind != "scale":
            raise Declined("the base of the power is no multiple of a magnitude")
        operand, values, divides = self.scaling(node)
        powers = Extended.within(np.abs(values) ** q, _POWER_ROUNDINGS)
        weights = Extended(w).over(powers) if divides else Extended(w).times(powers)
        if operand.shape != node.shape:
            weights = weights.summed(self.broadcast(operand.shape, node.shape), operand.size)
        return operand, weights

    def pull_back(
        self, node: cp.Expression, kind: str, w: Array
    ) -> Iterator[tuple[cp.Expression, Array | None, Array]]:
        """(argument, its entries or None for all of them, their weights), through an operator
        that only moves weights about: an addition, a negation, a gather or a sum."""

        def spread(arg: cp.Expression) -> Array | None:
            return None if arg.shape == node.shape else self.broadcast(arg.shape, node.shape)

        if kind == "AddExpression":
            yield from ((arg, spread(arg), w) for arg in node.args)
        elif kind == "NegExpression":
            yield node.args[0], None, times(w, -1.0)
        elif kind == "gather" and len(node.args) == 1:
            yield node.args[0], self.sources(node), w
        elif kind == "gather":
            # A stack takes each entry once, so this adds nothing up.
            sizes = [arg.size for arg in node.args]
            shares = np.split(np.bincount(self.sources(node), w, sum(sizes)), np.cumsum(sizes)[:-1])
            yield from ((a, None, s) for a, s in zip(node.args, shares, strict=True) if a.size)
        else:
            yield node.args[0], None, picked(w, self.destinations(node))


def _is_long(cumsum: cp.Expression) -> bool:
    length = cumsum.shape[cumsum.axis] if cumsum.ndim > 1 else cumsum.size
    return length > _LONG_CUMSUM and cumsum.size * length / 2 > _CUMSUM_ENTRIES


def _differentiated(node: cp.Expression) -> tuple[list[Matrix], Array] | None:
    """Any other affine operator's matrices and offset, from CVXPY's derivative of a small copy."""
    args = [
        cp.Constant(value_of(a)) if a.is_constant() else cp.Variable(a.shape) for a in node.args
    ]
    fresh, copy = [arg for arg in args if isinstance(arg, cp.Variable)], rebuilt(node, args)
    if not copy.is_affine():
        return None
    for variable in fresh:
        variable.value = np.zeros(variable.shape)
    grad, offset = copy.grad, _entries(copy)
    matrices = [
        sp.csr_array((grad[v] if sp.issparse(grad[v]) else np.atleast_2d(grad[v])).T) for v in fresh
    ]
    # Some of CVXPY's derivatives are wrong, so they are held against its value at one point.
    predicted, size, random = offset, np.abs(offset), np.random.default_rng(0)
    for variable, J in zip(fresh, matrices, strict=True):
        probe = 1 + random.random(variable.size)
        variable.value = probe.reshape(variable.shape, order="F")
        predicted, size = predicted + J @ probe, size + abs(J) @ probe
    agrees = np.all(np.abs(predicted - _entries(copy)) <= _AGREEMENT * size.max())
    return (matrices, offset) if agrees else None


def _entries(expression: cp.Expression) -> Array:
    return np.ravel(dense(expression.value), order="F")
