"""Euclidean norms of groups of entries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...base import Array
from ...kernels import UP, Ball, summing_error
from ..builder import ConeBuilder, Triplets
from ..cones import Cone
from .term import SimpleFunction


def lengths(groups: Array) -> Array:
    """The norm of each row, to within its size plus four roundings. No square underflows."""
    unit = np.ldexp(1.0, np.frexp(np.abs(groups).max(axis=1, initial=0.0))[1] - 1)
    return unit * np.sqrt(np.square(groups / unit[:, None]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class GroupNorms(SimpleFunction):
    """t is cut into as many equal runs as there are weights. Each output is the norm of one."""

    def _runs(self, t: Array) -> Array:
        return t.reshape(self.weights.size, -1)

    def outputs(self, t: Array) -> Array:
        return lengths(self._runs(t))

    def enclosed_outputs(self, t: Ball) -> Ball:
        mid, roundings = self.outputs(t.mid), self.argument.size / self.weights.size + 4
        return Ball(mid, UP * self.outputs(t.radius) + summing_error(roundings) * mid)

    def epigraph(self, builder: ConeBuilder) -> Triplets:
        own, count = self.argument, self.weights.size
        tops = Triplets.picking(builder.variables(count))
        places = np.arange(count + own.size).reshape(count, -1)
        heads, tails = places[:, 0], places[:, 1:].ravel()
        b, error = np.zeros(places.size), np.zeros(places.size)
        b[tails], error[tails] = own.d, own.error
        parts = tops.in_rows(heads).times(-1), Triplets.of(own.M).in_rows(tails).times(-1)
        rows = builder.require([Cone("soc", places.shape[1])] * count, b, *parts, error=error)
        builder.widen(rows, own.M_error, tails)
        return tops

    def some(self, outputs: Array) -> Self:
        rows = self._runs(np.arange(self.argument.size))[outputs].ravel()
        return replace(self, argument=self.argument.some(rows), weights=self.weights[outputs])
