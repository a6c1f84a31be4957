"""What the search may offer as proof. It is arrays only, and any of it may be wrong."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..base import Array
from .blocks import Blocks
from .description import Multipliers


class Radius(NamedTuple):
    """The user's word that a minimiser lies within `radius` of `centre`, in the norm B."""

    centre: Array
    radius: float
    B: Array  # a vector if it is diagonal
    normal: Array  # of that ball, where it holds the lower model back


@dataclass(frozen=True, eq=False)
class Dual:
    """For a lower bound. Without `rows` it leaves the objective out, and is for a proof that no
    point keeps within the budgets."""

    x: Array  # where the Lagrangian is evaluated
    rows: Blocks[Array] | None  # a dual point for each term of f
    subgradient: Array  # of ψ's l1, group and box terms
    multipliers: Multipliers = field(default_factory=Multipliers)
    prices: Array = field(default_factory=lambda: np.zeros(0))  # the budgets' multipliers
    budget_rows: tuple[Blocks[Array], ...] = ()  # and the dual points of their terms
    precise: bool = False  # compute in extended precision
    radius: Radius | None = None


class Farkas(NamedTuple):
    """For a proof that the constraints conflict.

    z is for the rows of ψ's conic description, and then for the rows of f that `edges` names by
    term, each as a constraint that it stay in its atom's domain.
    """

    z: Array
    edges: Mapping[Hashable, Array]


class Ray(NamedTuple):
    """For a proof that F never stops falling."""

    direction: Array
    auxiliary: Array | None = None  # its other entries, if it is for ψ's conic description


class Basis(NamedTuple):
    """A change of basis for some columns, by position among them.

    The columns `kept` stay. Each of the `others` is replaced by a column of V, in that order, and
    V[others] is upper triangular. The last `flat` of these move no row that can be corrected,
    and none of them involves the column that another replaces.
    """

    kept: Array
    others: Array
    V: Array
    flat: int


class Moves(Enum):
    """How a correction may move the constraints' multipliers. An equality's may move freely."""

    NONE = "not at all"
    SCALED = "each cone's by a factor"
    INSIDE = "any way, within their distance from their cone's boundary"
    ROUNDING = "any way, by no more than rounding"


@dataclass(frozen=True, eq=False)
class Correction:
    """Amends the last `Dual` or `Farkas`: a dual point nearby has no slope in these columns."""

    columns: Array  # a mask
    reach: float  # ρ₀, for which the rows' metric is made
    limit: float  # the distance ρ is at most this
    moves: Moves = Moves.NONE
    weights: Array | None = None  # how readily each multiplier moves
    cancelled: Array | None = None  # those columns whose slope is rounding, and assumed to be zero
    sample: int | None = None  # so many rows are enough to show the curvature
    sparse: bool = False  # the columns' Gram matrix is
    basis: Basis | None = None


Witness = Dual | Farkas | Correction | Ray
