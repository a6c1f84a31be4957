"""Weighted sums of sorted entries: max, norm_inf, sum_largest, CVaR and dotsort."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...base import Array
from ...kernels import UP, Ball, summing_error
from ..builder import ConeBuilder, Triplets
from .term import SimpleFunction


@dataclass(frozen=True, eq=False)
class SortedSums(SimpleFunction):
    """t is cut into as many equal runs as there are weights. Each output is Σ cₖ·(the k-th largest
    entry of its run), or of the run's magnitudes if it is `absolute`.

    The `coefficients` c fall, and there is one for each entry. If `absolute`, none is negative.
    """

    coefficients: Array
    absolute: bool = False

    def _runs(self, t: Array) -> Array:
        return t.reshape(self.weights.size, -1)

    def _falling(self, t: Array) -> Array:
        return np.sort(self._runs(t), axis=1)[:, ::-1]

    def outputs(self, t: Array) -> Array:
        return self._falling(np.abs(t) if self.absolute else t) @ self.coefficients

    def enclosed_outputs(self, t: Ball) -> Ball:
        """The k-th largest entry is a rising function of the entries."""
        entries, c = np.abs(t.mid) if self.absolute else t.mid, self.coefficients
        mid, radius = self._falling(entries), np.zeros(1)
        for sign in (-1, 1):
            end = np.nextafter(entries + sign * t.radius, sign * np.inf)
            end = self._falling(np.where(t.radius == 0, entries, end))
            radius = np.maximum(radius, np.abs(end - mid))
        radius = UP * radius + summing_error(np.count_nonzero(c)) * np.abs(mid)
        return Ball(mid @ c, radius @ np.abs(c))

    def epigraph(self, builder: ConeBuilder) -> Triplets:
        c, count = self.coefficients, self.weights.size
        run = np.arange(self.argument.size) // c.size
        if c[0] == 1 and not c[1:].any():  # the largest entry
            tops = builder.variables(count)
            for sign in (1, -1) if self.absolute else (1,):
                self.argument.require(builder, "nonneg", sign, Triplets.picking(tops[run], -1))
            return Triplets.picking(tops)
        fractions = c[c < 1]
        if fractions.size and c[0] <= 1 and fractions[0] >= 0 and not fractions[1:].any():
            return self._sum_of_largest(builder, run)
        return self._assignment(builder, run)

    def _entries(self, builder: ConeBuilder) -> Array:
        """New variables that are t, or that are at least |t|."""
        entries = builder.variables(self.argument.size)
        for kind, sign in [("nonneg", 1), ("nonneg", -1)] if self.absolute else [("zero", 1)]:
            self.argument.require(builder, kind, sign, Triplets.picking(entries, -1))
        return entries

    def _sum_of_largest(self, builder: ConeBuilder, run: Array) -> Triplets:
        """The least k·level + Σ (tᵢ − level)₊, where k = Σc is below the number of entries."""
        levels, above = builder.variables(self.weights.size), builder.variables(run.size)
        cover = Triplets.picking(above, -1), Triplets.picking(levels[run], -1)
        for sign in (1, -1) if self.absolute else (1,):
            self.argument.require(builder, "nonneg", sign, *cover)
        builder.require("nonneg", np.zeros(run.size), cover[0])
        k = float(self.coefficients.sum())
        return Triplets.joined([Triplets.picking(above).in_rows(run), Triplets.picking(levels, k)])

    def _assignment(self, builder: ConeBuilder, run: Array) -> Triplets:
        """The dual of the best assignment of coefficients to entries: the least Σ aᵢ + Σ nⱼ·lⱼ with
        aᵢ + lⱼ ≥ vⱼ·tᵢ, where the value vⱼ occurs nⱼ times. The level l of one value may be 0."""
        values, counts = np.unique(self.coefficients, return_counts=True)
        entries, shares = self._entries(builder), builder.variables(run.size)
        outputs, anchor = [Triplets.picking(shares).in_rows(run)], np.abs(values).argmin()
        for j, value in enumerate(values):
            parts = [Triplets.picking(entries, value), Triplets.picking(shares, -1)]
            if j != anchor:
                levels = builder.variables(self.weights.size)
                parts.append(Triplets.picking(levels[run], -1))
                outputs.append(Triplets.picking(levels, float(counts[j])))
            builder.require("nonneg", np.zeros(run.size), *parts)
        return Triplets.joined(outputs)

    def some(self, outputs: Array) -> Self:
        rows = self._runs(np.arange(self.argument.size))[outputs].ravel()
        return replace(self, argument=self.argument.some(rows), weights=self.weights[outputs])
