"""f over blocks of rows: value, gradient, curvature and higher derivatives."""

from .block import Block
from .curvature import Columns, Curvature, Dense, Diagonal, Factored, Operator, Sparse
from .oracle import Oracle, Point

__all__ = [
    "Block",
    "Columns",
    "Curvature",
    "Dense",
    "Diagonal",
    "Factored",
    "Operator",
    "Oracle",
    "Point",
    "Sparse",
]
