"""What every layer shares: array types, machine constants, errors and optional imports."""

from .arrays import EPS, FAINT, TINY, Array, Matrix, dense, largest
from .errors import ModelError, SubproblemError, import_extra

__all__ = [
    "EPS",
    "FAINT",
    "TINY",
    "Array",
    "Matrix",
    "ModelError",
    "SubproblemError",
    "dense",
    "import_extra",
    "largest",
]
