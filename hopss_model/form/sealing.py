"""Arrays that cannot be written to, so that the search cannot change what a proof is about."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

T = TypeVar("T")


def read_only(value: T) -> T:
    """A view of an array. A CSR matrix, or a record of arrays, is changed in place."""
    own: Any = value
    if isinstance(own, np.ndarray):
        if own.flags.writeable:
            own = own.view()
            own.flags.writeable = False
    elif isinstance(own, sp.csr_array):
        own.sum_duplicates()  # which SciPy would otherwise do later, in place
        own.data, own.indices, own.indptr = map(read_only, (own.data, own.indices, own.indptr))
    elif isinstance(own, tuple) and hasattr(own, "_make"):
        own = own._make(map(read_only, own))
    elif isinstance(own, tuple):
        own = tuple(map(read_only, own))
    elif hasattr(own, "__dataclass_fields__") and not isinstance(own, Sealed):
        _seal(own)
    return own


def _seal(record: Any) -> None:
    fields = vars(record)
    for name in record.__dataclass_fields__:
        if not isinstance(value := fields[name], float | int | None):
            fields[name] = read_only(value)


class Sealed:
    """A frozen dataclass whose arrays are read-only."""

    def __post_init__(self) -> None:
        _seal(self)
