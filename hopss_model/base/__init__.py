"""What every layer shares: array types, machine constants, errors and optional imports."""

from .arrays import EPS, TINY, Array, Matrix, dense, largest
from .errors import ModelError, SubproblemError, import_extra

__all__ = [
    "EPS",
    "TINY",
    "Array",
    "Matrix",
    "ModelError",
    "SubproblemError",
    "dense",
    "import_extra",
    "largest",
]
