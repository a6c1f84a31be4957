"""Array types, and the constants of float64."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a SciPy sparse array

EPS = float(np.finfo(float).eps)  # 2⁻⁵², twice the relative error of one rounding
TINY = float(np.finfo(float).tiny)
FAINT = 1e-140  # products of smaller numbers come near underflow


def largest(values: Array | float) -> float:
    """The largest magnitude; 0 for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def dense(M: Matrix) -> Array:
    return M.toarray() if sp.issparse(M) else M
