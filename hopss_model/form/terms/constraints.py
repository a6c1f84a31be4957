"""Linear rows, level sets of simple functions, and second-order cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base import EPS, Array, Matrix
from ...kernels import UP
from ..builder import ConeBuilder, Triplets
from ..cones import Cone
from .euclidean import lengths
from .term import Restriction, SimpleFunction


@dataclass(frozen=True, eq=False)
class LinearRows(Restriction):
    """t = 0 if `equal`, and otherwise t ≤ 0."""

    equal: bool

    def excess(self, x: Array) -> tuple[Array, Array]:
        t = self.argument.at(x)
        return np.abs(t) if self.equal else t, self.argument.magnitudes(x)

    def add_to(self, builder: ConeBuilder) -> slice:
        return self.argument.require(builder, "zero" if self.equal else "nonneg", 1)


@dataclass(frozen=True, eq=False)
class LevelSet(Restriction):
    """t + Σ W·(the outputs of g) ≤ 0, over the `parts` (W, g). W ≥ 0 takes the place of weights.

    With a variable in t, it is an epigraph.
    """

    parts: tuple[tuple[Matrix, SimpleFunction], ...]
    share: float = 0.0  # that each entry of a W may be off by

    def excess(self, x: Array) -> tuple[Array, Array]:
        excess, size = self.argument.at(x), self.argument.magnitudes(x)
        for W, function in self.parts:
            outputs = function.outputs(function.argument.at(x))
            excess, size = excess + W @ outputs, size + W @ np.abs(outputs)
        return excess, size

    def add_to(self, builder: ConeBuilder) -> slice:
        sums, errors = [], []
        for W, function in self.parts:
            outputs = function.epigraph(builder).matrix(W.shape[1], builder.width)
            sums.append(Triplets.of(product := W @ outputs))
            if share := self.share + EPS * bool(np.any(np.abs(outputs.data) != 1)):
                errors.append(UP * share * abs(product))
        rows = self.argument.require(builder, "nonneg", 1, *sums)
        for own in errors:
            builder.widen(rows, own)
        return rows


@dataclass(frozen=True, eq=False)
class SecondOrderCones(Restriction):
    """t is cut into `count` equal runs. The first entry of each is at least the others' norm."""

    count: int

    def excess(self, x: Array) -> tuple[Array, Array]:
        runs = self.argument.at(x).reshape(self.count, -1)
        return lengths(runs[:, 1:]) - runs[:, 0], np.abs(runs[:, 0])

    def add_to(self, builder: ConeBuilder) -> slice:
        own = self.argument
        cones = [Cone("soc", own.size // self.count)] * self.count
        rows = builder.require(cones, own.d, Triplets.of(own.M).times(-1), error=own.error)
        return builder.widen(rows, own.M_error)
