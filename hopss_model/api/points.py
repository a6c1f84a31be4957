"""Points as the user gives and gets them, and as the search has them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..base import Array, ModelError
from ..compile import Reading
from ..search.method.options import Options
from .result import Result


def starting_guess(reading: Reading, options: Options) -> Array:
    shown = reading.shown
    if isinstance(options.x0, dict):
        x = shown.pack(options.x0, 0.0)
    elif options.x0 is not None:
        x = flat_point(options.x0, shown.n, "the option x0")
    elif options.warm_start:
        x = shown.pack(shown.present(), 0.0)
    else:
        return np.zeros(reading.layout.n)
    x = shown.moved(x, reading.layout)
    return np.log(np.where(x > 0, x, 1.0)) if reading.logarithmic else x


def as_shown(reading: Reading, result: Result) -> Result:
    """With flat arrays that hold every entry of the user's variables, and nothing else."""
    layout, shown = reading.layout, reading.shown
    if layout is shown:
        return result

    def moved(x: Array | None, absent: float = 0.0) -> Array | None:
        return x if x is None or x.ndim > 1 else layout.moved(x, shown, absent)

    def point(x: Array | None) -> Array | None:
        x = moved(x)
        with np.errstate(all="ignore"):
            return np.exp(x) if reading.logarithmic and x is not None else x

    return replace(
        result,
        x=point(result.x),
        x0=point(result.x0),
        direction=moved(result.direction),
        norm=moved(result.norm, 1.0),
        variables=[(variable.name(), variable.shape) for variable in shown.variables],
    )


def flat_point(values: Any, n: int, name: str) -> Array:
    try:
        x = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be an array of {n} numbers") from error
    if x.shape != (n,):
        raise ModelError(f"{name} must be a flat array of {n} numbers, not of shape {x.shape}")
    if not np.isfinite(x).all():
        raise ModelError(f"{name} holds NaN or infinity")
    return x
