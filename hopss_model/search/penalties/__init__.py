"""The protocol for ψ, and its two implementations: in closed form, and through Clarabel."""

from .conic import ConicMinorant, ConicPenalty
from .factory import duals_at, penalty_of
from .penalty import NEWCOMERS, Minorant, Penalty, QuadraticModel
from .structured import Structured, StructuredMinorant

__all__ = [
    "NEWCOMERS",
    "ConicMinorant",
    "ConicPenalty",
    "Minorant",
    "Penalty",
    "QuadraticModel",
    "Structured",
    "StructuredMinorant",
    "duals_at",
    "penalty_of",
]
