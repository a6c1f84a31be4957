"""How many threads the kernels may use, and keeping those of BLAS out of their way."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from .choice import native

_MOST = 256
_COUNT: ContextVar[int] = ContextVar("threads", default=1)
thread_count = _COUNT.get


def allowed_threads() -> int:
    """The cores that the process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores or 1, _quota(), int(asked) or _MOST if asked.isdecimal() else _MOST)


@cache
def _quota(root: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores' worth of time that a container is given."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / name).read_text() for name in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return _MOST


class _Blas:
    """Its idle threads spin, and NumPy and SciPy each bring their own. The first solve to start
    limits them, and the last to end gives them back."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def hold(self, threads: int) -> None:
        with self._lock:
            self._users += 1
            for library in _libraries() if self._users == 1 else ():
                limit = threads if not native and "scipy.libs" not in library.filepath else 1
                if (count := library.num_threads or 0) > limit:
                    self._before.append((library, count))
                    library.set_num_threads(limit)

    def release(self) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            while self._before and not self._users:
                library, count = self._before.pop()
                library.set_num_threads(count)

    def after_fork(self) -> None:
        """The solves of other threads do not go on in the child."""
        self._lock, self._users = threading.Lock(), 0
        self.release()


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


_BLAS = _Blas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.after_fork)


@contextmanager
def counting(threads: int) -> Iterator[None]:
    """This thread's kernels use so many."""
    token = _COUNT.set(min(threads, _MOST))
    try:
        yield
    finally:
        _COUNT.reset(token)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """The compiled kernels call BLAS from their own threads. The twins leave the threads to
    NumPy's."""
    threads = int(threads or allowed_threads())
    try:
        _BLAS.hold(threads)
        with counting(threads):
            yield
    finally:
        _BLAS.release()
