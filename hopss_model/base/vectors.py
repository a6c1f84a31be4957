"""Long vectors that need not be stored twice, or at all. Neither kind can be written to."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array


def filled(size: int, value: Any) -> Array:
    """One number, seen `size` times."""
    one = np.array([value])
    one.flags.writeable = False
    return np.ndarray(size, one.dtype, one, strides=(0,))


def is_filled(v: Array) -> bool:
    return v.strides == (0,) and v.size > 0


def stored(v: Array) -> Array:
    """All that `any`, `min` and their like need to see of a vector."""
    return v[:1] if is_filled(v) else v


def is_zero(v: Array | float) -> bool:
    return not (stored(v).any() if isinstance(v, np.ndarray) else v)


def is_uniform(v: Array) -> bool:
    return is_filled(v) or bool((v == v[:1]).all())


def times(v: Array, factor: Array | float) -> Array:
    if is_filled(v) and (not isinstance(factor, np.ndarray) or is_filled(factor)):
        return filled(v.size, v[0] * np.ravel(stored(np.asarray(factor)))[0])
    return v * factor


def picked(v: Array, index: Array) -> Array:
    return filled(index.size, v[0]) if v.size == 1 or is_filled(v) else v[index]


def frozen(x: Array) -> Array:
    """A copy that carries its own `key_of`, for a point that will be looked up many times."""
    return np.frombuffer(key_of(np.asarray(x, float)))


def key_of(x: Array) -> bytes:
    """Equal for equal vectors of floats."""
    own = x.base
    whole = isinstance(own, bytes) and len(own) == x.nbytes and x.flags.c_contiguous
    return own if whole else x.tobytes()  # type: ignore[return-value]
