"""Clarabel's multipliers, with its noise taken out. The rows must be scaled."""

from __future__ import annotations

import numpy as np

from ...base import Array, Matrix, largest
from .cone_product import Cones

_PLAUSIBLE = 1e-6  # of the margin, that the residual may be
_NOISES = (1e-11, 1e-9, 1e-7, 1e-5)
_CANCELLING = 1e-9


def is_plausible(A: Matrix, b: Array, z: Array) -> bool:
    """Whether z rules out the points nearby. Only a proof can speak for those far away."""
    return largest(A.T @ z) <= -_PLAUSIBLE * float(b @ z)


def cleaned(cones: Cones, z: Array) -> list[Array]:
    """z without its small entries, in ways that keep it in the dual cone."""
    block = np.zeros(z.size)
    np.maximum.at(block, cones.label, np.abs(z))
    block, place = block[cones.label], np.arange(z.size) - cones.label
    tail = cones.rows_of("soc") & (place > 0)
    # Where the first two entries cancel, as for a hyperbola, the rest is beyond their rounding.
    second = np.abs(z[np.minimum(cones.label + 1, z.size - 1)])
    lost = tail & (place > 1) & (z[cones.label] - second <= _CANCELLING * block)
    optional = tail | cones.rows_of("psd") | (cones.rows_of("exp") & (place == 0))
    versions: list[Array] = []
    for noise in _NOISES:
        small = optional & (np.abs(z) <= noise * block)
        clean = np.where(lost | small | (block <= noise * largest(z)), 0.0, z)
        if not (versions and np.array_equal(clean, versions[-1])):
            versions.append(clean)
    return versions
