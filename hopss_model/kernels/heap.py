"""Keeping NumPy's temporaries from being mapped afresh each time."""

import numpy as np

_BYTES = 2**24


def settle_heap() -> None:
    """glibc hands memory back to the system until it has seen one large block freed, and mapping
    a vector's pages again can cost ten times the arithmetic on it. This block is never touched."""
    np.empty(_BYTES, np.uint8)
