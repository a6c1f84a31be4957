"""The library's errors."""

from __future__ import annotations

import importlib
from types import ModuleType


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
