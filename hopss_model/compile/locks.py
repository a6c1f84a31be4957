"""Which calls take turns: those on one problem, or under an old CVXPY all of them."""

from __future__ import annotations

import threading
import weakref
from contextlib import AbstractContextManager

import cvxpy as cp

from .compat import COMPILES_IN_THREADS

Lock = AbstractContextManager[bool]

_ONLY_LOCK = None if COMPILES_IN_THREADS else threading.RLock()
_LOCKS: weakref.WeakKeyDictionary[cp.Problem, Lock] = weakref.WeakKeyDictionary()
_TABLE = threading.Lock()


def lock_for(problem: cp.Problem | None = None) -> Lock:
    """A re-entrant lock. All readings of a problem share one, as they write the same variables."""
    lock = _ONLY_LOCK or threading.RLock()
    if not isinstance(problem, cp.Problem):
        return lock
    with _TABLE:
        return _LOCKS.setdefault(problem, lock)
