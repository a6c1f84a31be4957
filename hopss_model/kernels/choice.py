"""Which kernels are in use: the compiled ones of `c/`, or their NumPy twins."""

from __future__ import annotations

import importlib
import os
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.linalg import cython_blas


class Entries(IntEnum):
    """What stands for each entry of a matrix in a product."""

    PLAIN, SQUARES, MAGNITUDES = range(3)


class Formula(IntEnum):
    """The functions of a row that are compiled."""

    IDENTITY, LOGISTIC, EXP, SQUARE, HUBER, SQUARED_HINGE, NEG_LOG, PROBIT = range(8)
    LOGISTIC_CURVATURE, LOGISTIC_CONJUGATE = 8, 9


def _loaded() -> Any:
    wanted = os.environ.get("HOPSS_KERNELS") or "compiled"
    if wanted not in ("compiled", "numpy"):
        raise ValueError(f'HOPSS_KERNELS must be "compiled" or "numpy", not {wanted!r}')
    if wanted == "numpy":
        return None
    try:
        module = importlib.import_module("._native", __package__)
        module.use_blas(cython_blas.__pyx_capi__)
    except (ImportError, AttributeError, ValueError):
        return None
    module.choose_instructions(True)
    return module


native = _loaded()


def readable(v: Any, dtype: Any = float) -> Any:
    """As compiled code takes it: a float, or an aligned array without gaps."""
    if isinstance(v, float):
        return v
    v = np.ascontiguousarray(v, dtype)
    return v if v.flags.aligned else v.copy()  # as Dask may deliver it


def kernels() -> str:
    """Which loops over the data are in use: "compiled", or "numpy" where none could be built.

    `HOPSS_KERNELS=numpy` in the environment, before the import, forces the second.
    """
    return "compiled" if native else "numpy"
