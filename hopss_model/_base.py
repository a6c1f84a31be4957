"""What every layer shares: array types, the unit roundoff, the error and optional imports."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a SciPy sparse array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


class ModelError(ValueError):
    """A model, its data or an option cannot be solved as given."""


class SubproblemError(ArithmeticError):
    """A subproblem was not solved, even after retries."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.split(".")[0]}: run pip install "hopss_model[{extra}]", '
            f'or pip install ".[{extra}]" in a clone'
        ) from error


def largest(values: Array) -> float:
    """The largest magnitude; 0 for an empty array."""
    return float(np.abs(values).max(initial=0.0))
