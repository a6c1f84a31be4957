"""What every layer shares: array types, machine constants, errors and optional imports."""

from .arrays import EPS, FAINT, TINY, Array, Matrix, dense, largest
from .errors import ModelError, SubproblemError, import_extra
from .vectors import filled, frozen, is_filled, is_uniform, is_zero, key_of, picked, stored, times

__all__ = [
    "EPS",
    "FAINT",
    "TINY",
    "Array",
    "Matrix",
    "ModelError",
    "SubproblemError",
    "dense",
    "filled",
    "frozen",
    "import_extra",
    "is_filled",
    "is_uniform",
    "is_zero",
    "key_of",
    "largest",
    "picked",
    "stored",
    "times",
]
