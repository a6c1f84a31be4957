"""The walk down a tree: a weight is pushed to the non-affine nodes, the variables and constants."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...base import Array, is_zero
from ...form.maps import Data
from ...form.quadratic import Folding
from ...kernels import Ball
from .extended import Extended, magnitudes_of
from .reader import Reader
from .tally import Tally, folded, scaled
from .tree import flat, is_finite, value_of

Weighted = tuple[cp.Expression, Array]


class Summands(NamedTuple):
    """An expression as ⟨linear, x⟩ + constant + Σ ⟨weights, node⟩ over its non-affine nodes."""

    linear: Array
    constant: float
    nodes: list[Weighted]
    folding: Folding

    @staticmethod
    def of(linear: Ball, constant: Ball, nodes: list[Weighted]) -> Summands:
        errors = 0.0 if is_zero(linear.radius) else linear.radius
        folding = Folding(errors, float(np.sum(constant.radius)))
        return Summands(linear.mid, float(np.sum(constant.mid)), nodes, folding)

    @property
    def finite(self) -> bool:
        return is_finite(self.linear) and is_finite(self.constant)


class SumWalk:
    """The walk, in two stages. It first finds `nodes`; the affine subtrees wait for `push_down`.

    Every rounding on the way is bounded. The reader keeps those in the weights of `nodes`.
    """

    def __init__(self, reader: Reader, root: cp.Expression | None, sign: float = 1.0) -> None:
        self.reader, self.nodes = reader, list[Weighted]()
        self.linear, self.constant = Tally(reader.layout.n), Tally(1)
        self._waiting: dict[int, Tally] = {}
        self._affine: dict[int, tuple[cp.Expression, str]] = {}  # children first
        if root is not None:
            self._find_nodes(root, np.full(root.size, float(sign)))

    def _find_nodes(self, root: cp.Expression, weight: Array) -> None:
        if root.is_constant():
            self.constant.add_dot(
                Extended(weight), Extended(flat(np.real(value_of(root)), root.shape))
            )
            return
        above = []
        for node, kind in self.reader.children_first(root, ()):
            if kind != "other" and all(map(self._is_affine, node.args)):
                self._affine[id(node)] = node, kind
            else:
                above.append((node, kind))
        if not above:
            self._send(root, None, weight)
        weights = {id(node): Tally(node.size) for node, _ in above}
        if above:
            weights[id(root)].add(None, weight)
        for node, kind in reversed(above):
            w = weights.pop(id(node)).total()
            if kind == "other":
                self.nodes.append((node, w.mid))
                self.reader.note_roundings(node, Extended(w.mid, 0.0, w.radius).roundings)
                continue
            for arg, at, share in self._pulled_back(node, kind, w):
                if self._is_affine(arg):
                    self._send(arg, at, share.mid, share.radius)
                else:
                    weights[id(arg)].add(at, share.mid, share.radius)
        self.nodes.reverse()

    def _is_affine(self, node: cp.Expression) -> bool:
        return id(node) in self._affine or node.is_constant()

    def push_down(self, taken: Callable[[cp.Expression, str, Ball], bool] | None = None) -> None:
        """Carry the weights on to x, but for the nodes that are `taken` on the way."""
        for node, kind in reversed(self._affine.values()):
            if id(node) not in self._waiting:
                continue
            w = self._waiting.pop(id(node)).total()
            if not (taken and taken(node, kind, w)):
                for arg, at, share in self._pulled_back(node, kind, w):
                    self._send(arg, at, share.mid, share.radius)

    def summands(self) -> Summands:
        self.push_down()
        return Summands.of(self.linear.total(), self.constant.total(), self.nodes)

    def _send(
        self, node: cp.Expression, at: Array | None, share: Array, radius: Array | float = 0.0
    ) -> None:
        if node.is_constant():
            values = flat(node, node.shape)
            values = values if at is None else values[at]
            self.constant.add_dot(Extended(share, 0.0, radius), Extended(values))
        elif isinstance(node, cp.Variable) and node.id in self.reader.layout.patterns:
            self._send_selection(node, at, share, radius)
        elif isinstance(node, cp.Variable):
            start = self.reader.layout.start[node.id]
            self.linear.add(start + (np.arange(node.size) if at is None else at), share, radius)
        elif at is not None and self._is_selection(node):
            # An intercept such as w[0] gets its shares one by one, since they may cancel later.
            self._send_selection(node, at, share, radius)
        else:
            if id(node) not in self._waiting:
                self._waiting[id(node)] = Tally(node.size)
            self._waiting[id(node)].add(at, share, radius)

    def _send_selection(
        self, node: cp.Expression, at: Array | None, share: Array, radius: Array | float
    ) -> None:
        """An entry outside a pattern has no column."""
        rows = self.reader.affine(node)
        for term in (rows if at is None else rows.gathered(at)).terms:
            own = np.asarray(radius)[term.at] if np.ndim(radius) else radius
            self.linear.add(term.rows, share[term.at], own)

    def _is_selection(self, node: cp.Expression) -> bool:
        while self._affine[id(node)][1] == "gather" and len(node.args) == 1 and node.size:
            [node] = node.args
        return isinstance(node, cp.Variable)

    def _pulled_back(
        self, node: cp.Expression, kind: str, w: Ball
    ) -> Iterator[tuple[cp.Expression, Array | None, Ball]]:
        if kind == "product":
            operand, data, flipped = self.reader.product(node)
            yield operand, None, _through_product(data, w, "C" if flipped else "F")
        elif kind == "scale":
            operand, values, divides = self.reader.scaling(node)
            same = operand.shape == node.shape
            at = None if same else self.reader.broadcast(operand.shape, node.shape)
            yield operand, at, scaled(w, values, divides)
        elif kind == "linear":
            matrices, offset = self.reader.jacobian(node)  # type: ignore[misc]
            operands = (arg for arg in node.args if not arg.is_constant())
            for arg, J in zip(operands, matrices, strict=True):
                yield arg, None, folded(Data(J), w.mid, w.radius)
            yield cp.Constant(offset), None, w
        else:
            # These operators add nothing up, so they carry a radius as they carry a weight.
            radii = self.reader.pull_back(node, kind, w.radius) if np.ndim(w.radius) else None
            for arg, at, share in self.reader.pull_back(node, kind, w.mid):
                yield arg, at, Ball(share, magnitudes_of(next(radii)[2]) if radii else 0.0)


def _through_product(data: Data, w: Ball, order: Any) -> Ball:
    """The weights of a product's operand, which may have several columns."""
    height = data.shape[0]
    if w.mid.size == height:
        return folded(data, w.mid, w.radius)
    W, R = (np.broadcast_to(part, w.mid.shape) for part in (w.mid, w.radius))
    share = folded(data, W.reshape((height, -1), order=order), R.reshape((height, -1), order=order))
    radius = share.radius.ravel(order=order) if np.ndim(share.radius) else 0.0
    return Ball(share.mid.ravel(order=order), radius)
