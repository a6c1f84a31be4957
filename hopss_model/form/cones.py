"""A product of cones, laid out over the rows of a program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..base import Array
from ..base.sealing import Sealed, fact, read_only

LINEAR = ("zero", "nonneg")


class Cone(NamedTuple):
    kind: str  # zero, nonneg, soc, psd, exp or power
    size: int  # rows
    parameter: Any = None  # the side of a psd cone; the first exponent of a power cone


@dataclass(frozen=True)
class ConeLayout(Sealed):
    parts: tuple[Cone, ...] = ()

    def __post_init__(self) -> None:
        """Its parts hold no arrays."""

    def __add__(self, other: ConeLayout) -> Self:
        return type(self)(self.parts + other.parts)

    @fact
    def _sizes(self) -> Array:
        return np.array([cone.size for cone in self.parts], int)

    @fact
    def _starts(self) -> Array:
        return np.cumsum(self._sizes) - self._sizes

    def rows_of(self, *kinds: str) -> Array:
        return np.repeat(np.array([cone.kind in kinds for cone in self.parts], bool), self._sizes)

    @fact
    def equal(self) -> Array:
        return read_only(self.rows_of("zero"))

    @fact
    def nonneg(self) -> Array:
        return read_only(self.rows_of("nonneg"))

    @fact
    def linear(self) -> Array:
        return read_only(self.equal | self.nonneg)

    @fact
    def label(self) -> Array:
        """The first row of each row's cone. Every linear row is a cone of its own."""
        own = np.arange(self.linear.size)
        return read_only(np.where(self.linear, own, np.repeat(self._starts, self._sizes)))

    @property
    def polyhedral(self) -> bool:
        return not self.curved

    @fact
    def curved(self) -> list[tuple[Cone, Array]]:
        """Equal curved cones together, with their rows as a matrix."""
        starts: dict[Cone, list[int]] = {}
        for cone, start in zip(self.parts, self._starts, strict=True):
            if cone.kind not in LINEAR:
                starts.setdefault(cone, []).append(start)
        rows = (read_only(np.add.outer(at, np.arange(cone.size))) for cone, at in starts.items())
        return list(zip(starts, rows, strict=True))


def symmetric(triangles: Array, side: int) -> Array:
    """The matrices whose upper triangles are given by columns, off-diagonal entries times √2."""
    j, i = np.tril_indices(side)
    matrices = np.zeros((*triangles.shape[:-1], side, side))
    matrices[..., i, j] = matrices[..., j, i] = triangles / np.where(i == j, 1.0, np.sqrt(2))
    return matrices
