"""Points that the user gives, as flat arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Array, ModelError
from ..model.read.layout import Layout
from ..solver.options import Options


def starting_guess(layout: Layout, options: Options) -> Array:
    if options.x0 is None:
        return layout.pack(layout.present(), 0.0) if options.warm_start else np.zeros(layout.n)
    if isinstance(options.x0, dict):
        return layout.pack(options.x0, 0.0)
    return flat_point(options.x0, layout.n, "the option x0")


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
