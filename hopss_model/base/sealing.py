"""Arrays that cannot be written to, so that the search cannot change what a proof is about."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

T = TypeVar("T")
Owner = TypeVar("Owner")
_SCALARS = (float, int, str, type(None))


def read_only(value: T) -> T:
    """A view of an array. A sparse matrix, or a record of arrays, is changed in place."""
    own: Any = value
    if isinstance(own, np.ndarray):
        if own.flags.writeable:
            own = own.view()
            own.flags.writeable = False
    elif isinstance(own, sp.csr_array | sp.csc_array):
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
    for name in record.__dataclass_fields__:
        if not isinstance(value := getattr(record, name), _SCALARS):
            object.__setattr__(record, name, read_only(value))


def seal_attributes(owner: object) -> None:
    own = vars(owner)
    own.update({name: read_only(one) for name, one in own.items() if not isinstance(one, _SCALARS)})


class Sealed:
    """A frozen dataclass whose arrays are read-only."""

    def __post_init__(self) -> None:
        _seal(self)


def fact(compute: Callable[[Any], T]) -> cached_property[T]:
    """A cached property of data that never change. It cannot be written to either."""
    return cached_property(wraps(compute)(lambda owner: read_only(compute(owner))))


def once(compute: Callable[[Owner], T]) -> Callable[[Owner], T]:
    """The same for a function of one object, which keeps the value."""
    key = f"{compute.__module__}.{compute.__name__}"

    @wraps(compute)
    def remembered(owner: Owner) -> T:
        known = vars(owner)
        if key not in known:
            known[key] = read_only(compute(owner))
        return known[key]

    return remembered
