"""Checking a proof of infeasibility."""

from __future__ import annotations

import numpy as np

from ..base import Array, Matrix, largest
from .cones import Cones


def refutes(A: Matrix, b: Array, cones: Cones, z: Array) -> bool:
    """Whether z, which is in the dual cone, has Aᵀz = 0 and ⟨b, z⟩ < 0. The rows must be scaled.

    A residual that is merely small rules out only the points nearby, and log x ≥ 30 has none
    there. So each entry of Aᵀz must vanish against its own terms, once the solver's noise is taken
    out of z in ways that keep it in the cone.
    """
    if not 1e6 * largest(A.T @ z) <= -float(b @ z):
        return False
    block = np.zeros(b.size)
    np.maximum.at(block, cones.label, np.abs(z))
    block, place = block[cones.label], np.arange(b.size) - cones.label
    tail = cones.rows_of("soc") & (place > 0)
    # Where the first two entries cancel, as for a hyperbola, the rest is beyond their rounding.
    second = np.abs(z[np.minimum(cones.label + 1, b.size - 1)])
    lost = tail & (place > 1) & (z[cones.label] - second <= 1e-9 * block)
    for noise in (1e-11, 1e-9, 1e-7, 1e-5):
        small = (tail | cones.rows_of("psd")) & (np.abs(z) <= noise * block)
        clean = np.where(lost | small | (block <= noise * largest(z)), 0.0, z)
        balanced = np.all(np.abs(A.T @ clean) <= 1e-8 * (abs(A).T @ np.abs(clean)))
        margin = -float(b @ clean)
        if balanced and margin > max(1e-11 * float(np.abs(b) @ np.abs(clean)), -float(b @ z) / 2):
            return True
    return False
