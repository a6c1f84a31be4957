"""A model at its Parameters' present values: all that the rest of the library knows of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from .read.applied import Applied
from .read.gathering import Gathered
from .read.layout import Layout
from .read.rules import Match
from .read.summands import Summands
from .read.written_psi import WrittenPsi
from .reductions.rewritten import Rewritten

LEAST_ROWS = 400  # with fewer in its cones, one conic solve is as quick as any reduced form


@dataclass(frozen=True, eq=False)
class Reading:
    """f + ψ is minimised. It is the user's objective times `sense`."""

    f: Gathered
    psi: WrittenPsi
    layout: Layout
    sense: int
    terms: list[cp.Expression] | None  # the objective as written; None if f is in chunks
    shown: Layout  # of the user's flat points; `layout` may add variables, and omit fixed zeros
    written: Rewritten  # the trees that were read, but for those in chunks
    logarithmic: bool = False  # all but `shown` is about the logarithms of the user's problem
    assumptions: tuple[str, ...] = ()  # that a rewriting made
    original: Rewritten | None = None  # the user's own, if they were rewritten first
    coneless: tuple[Applied, ...] = ()  # its atoms that have no conic form
    large: bool = False  # it may have many rows
    # What f was made of, for the reduced form.
    parts: tuple[list[tuple[cp.Expression, Match]], Summands] | None = None
    kept: dict[str, Any] = field(default_factory=dict, init=False)  # what was worked out from it

    @property
    def in_cones(self) -> bool:
        """Whether CVXPY can hand all of it to Clarabel."""
        return bool(self.terms) and not self.coneless
