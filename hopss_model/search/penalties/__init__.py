"""The protocol for ψ, and the ψ that need no conic solver."""

from .penalty import NEWCOMERS, Minorant, Penalty, QuadraticModel
from .structured import Equalities, Smooth, Structured, StructuredMinorant

__all__ = [
    "NEWCOMERS",
    "Equalities",
    "Minorant",
    "Penalty",
    "QuadraticModel",
    "Smooth",
    "Structured",
    "StructuredMinorant",
]
