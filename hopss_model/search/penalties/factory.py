"""The search's penalty for a ψ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...base import Array
from ...form.psi import Psi
from .conic import ConicPenalty, Valuer
from .penalty import Minorant, Penalty
from .structured import Structured

if TYPE_CHECKING:
    from ...compile.read.written_psi import WrittenPsi


def penalty_of(form: Psi, rest: Valuer | None = None) -> Penalty:
    """A new one. `rest` values `form.cones`, as the reader's `WrittenPsi` does."""
    return Structured(form) if form.closed else ConicPenalty(form, rest)


def duals_at(psi: WrittenPsi, minorant: Minorant, slope: Array) -> dict[int, Any]:
    """The user's dual values by constraint id, where f has this slope."""
    return psi.duals(minorant.psi.form, minorant.z, slope, minorant.all_multipliers())
