"""f over blocks of rows: value, gradient, curvature and higher derivatives."""

from .band import Band, Panel
from .block import Block
from .curvature import Columns, Curvature, Dense, Diagonal, Factored, Operator, Sparse
from .data import Data
from .linear_map import LinearMap
from .oracle import EXACT, Folding, Oracle, Point, Ridge
from .rows import Rows

__all__ = [
    "EXACT",
    "Band",
    "Block",
    "Columns",
    "Curvature",
    "Data",
    "Dense",
    "Diagonal",
    "Factored",
    "Folding",
    "LinearMap",
    "Operator",
    "Oracle",
    "Panel",
    "Point",
    "Ridge",
    "Rows",
    "Sparse",
]
