"""What the search may propose. Any of it may be wrong."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base import Array
from ..form.description import Multipliers
from ..search.oracle import Block

if TYPE_CHECKING:
    from .columns import Columns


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


BasisFinder = Callable[["Columns", int], Basis | None]  # None if it would replace more than so many


class Radius(NamedTuple):
    """The user's word that a minimiser lies within `radius` of `centre`, in the norm B."""

    centre: Array
    radius: float
    B: Array  # a vector if it is diagonal
    normal: Array  # of that ball, where it holds the lower model back


@dataclass(frozen=True, eq=False)
class Dual:
    """A candidate for a lower bound."""

    x: Array  # where the Lagrangian is evaluated
    rows: Callable[[Block], Array]  # each block's dual point
    subgradient: Array  # of ψ's l1, group and box terms
    multipliers: Multipliers = field(default_factory=Multipliers)
    balanced: Array | None = None  # the columns that a correction may be worth finding for
    precise: bool = False  # compute in extended precision
    sample: int | None = None  # rows that should be enough to show the curvature
    find_basis: BasisFinder | None = None
    radius: Radius | None = None
    prices: Array = field(default_factory=lambda: np.zeros(0))  # of the budgets


class Ray(NamedTuple):
    """A candidate for a direction along which F never stops falling."""

    direction: Array
    auxiliary: Array | None = None  # its other entries, if it is for ψ's conic description


class Farkas(NamedTuple):
    """A candidate for multipliers that refute the constraints.

    z is for the rows of ψ's conic description, and then for the rows of f that `edges` names by
    block, each as a constraint that it stay in its atom's domain.
    """

    z: Array
    edges: Mapping[Hashable, Array]
    find_basis: BasisFinder | None = None
