"""The user's names for the terms and the unknowns of a form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import Array
from ..base.sealing import Sealed


@dataclass(frozen=True, eq=False)
class Name:
    """Of one term. Two terms may print alike, and still have different names."""

    text: str

    def __str__(self) -> str:
        return self.text


class Unknown(NamedTuple):
    """A variable, whose entries follow `start` in column-major order."""

    name: str
    shape: tuple[int, ...]
    start: int
    count: int  # type: ignore[assignment]  # a complex variable has as many imaginary parts
    pattern: Array | None  # which of its entries these are, if not all


@dataclass(frozen=True, eq=False)
class Unknowns(Sealed):
    variables: tuple[Unknown, ...]

    def marked(self, mask: Array, most: int = 6) -> str:
        """The entries of x that a mask marks, as in "w[2], w[3], b"."""
        at = np.flatnonzero(mask)
        more = f" and {at.size - most} more entries" if at.size > most else ""
        return ", ".join(map(self._name, at[:most])) + more

    def largest(self, d: Array, most: int = 4) -> str:
        """The largest entries of d by name, as in "w[2] +1, b -0.5"."""
        order = np.argsort(-np.abs(d), kind="stable")[: min(most, np.count_nonzero(d))]
        names = [f"{self._name(j)} {d[j]:+.3g}" for j in order]
        return ", ".join(names) + (", ..." if np.count_nonzero(d) > most else "")

    def _name(self, j: int) -> str:
        own = next(variable for variable in reversed(self.variables) if variable.start <= j)
        at = (j - own.start) % own.count
        at = at if own.pattern is None else own.pattern[at]
        index = np.unravel_index(at, own.shape, order="F") if own.shape else ()
        return own.name + (f"[{', '.join(map(str, index))}]" if index else "")
