"""One kink in each entry: absolute values, hinges and the pinball loss."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...base import Array
from ...kernels import UP, Ball, summing_error
from ..builder import ConeBuilder, Triplets
from .term import SimpleFunction


@dataclass(frozen=True, eq=False)
class Kinks(SimpleFunction):
    """Output i is max(left·tᵢ, right·tᵢ), with left ≤ right."""

    left: float = -1.0
    right: float = 1.0

    def outputs(self, t: Array) -> Array:
        return np.maximum(self.left * t, self.right * t)

    def enclosed_outputs(self, t: Ball) -> Ball:
        mid = self.outputs(t.mid)
        # Only a slope that the ball reaches counts.
        slope = np.maximum(
            abs(self.left) * (t.mid < t.radius), abs(self.right) * (t.mid > -t.radius)
        )
        return Ball(mid, UP * slope * t.radius + summing_error(1) * np.abs(mid))

    def epigraph(self, builder: ConeBuilder) -> Triplets:
        size, slopes = self.argument.size, (self.right, self.left)
        tops = Triplets.picking(builder.variables(size))
        if set(slopes) <= {-1, 0, 1}:
            for slope in slopes:
                self.argument.require(builder, "nonneg", int(slope), tops.times(-1))
            return tops
        # Any other slope would round the data. So t = tops − bottoms, and neither is negative.
        bottoms = Triplets.picking(builder.variables(size))
        self.argument.require(builder, "zero", 1, tops.times(-1), bottoms)
        for part in (tops, bottoms):
            builder.require("nonneg", np.zeros(size), part.times(-1))
        return Triplets.joined([tops.times(self.right), bottoms.times(-self.left)])

    def some(self, outputs: Array) -> Self:
        return replace(self, argument=self.argument.some(outputs), weights=self.weights[outputs])
