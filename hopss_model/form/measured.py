"""What the user's own objective and constraints give at a point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..base import Array


class Violation(NamedTuple):
    """By how much a point misses one of the user's constraints, entry by entry."""

    name: str
    excess: Array
    sides: Array  # the larger side's size
    terms: Array  # the size of the terms behind the sides: moving x by a share moves them by it


@dataclass(frozen=True)
class AsWritten:
    """The model at one point, valued on the user's own expressions."""

    objective: float  # in the sense of minimisation; NaN if it has no value to compare
    error: float  # about the most that rounding has moved it by
    violations: tuple[Violation, ...] = ()  # of the constraints that are missed beyond rounding
