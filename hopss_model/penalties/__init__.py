"""The protocol for ψ, and the ψ that need no conic solver."""

from .description import Description, Multipliers
from .penalty import NEWCOMERS, Minorant, Penalty, QuadraticModel
from .simple import Box, Groups, Simple
from .structured import Equalities, Smooth, Structured, StructuredMinorant

__all__ = [
    "NEWCOMERS",
    "Box",
    "Description",
    "Equalities",
    "Groups",
    "Minorant",
    "Multipliers",
    "Penalty",
    "QuadraticModel",
    "Simple",
    "Smooth",
    "Structured",
    "StructuredMinorant",
]
