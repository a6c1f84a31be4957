"""The memory that there is, and the refusal of what Clarabel could not hold in it."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

from cvxpy.error import SolverError

from ..base import ModelError

BYTES_PER_PAIR = 64  # of rows in one semidefinite cone: Clarabel holds several dense copies
SURELY_THERE = 2**28  # bytes
_OWN_USE = "/proc/self/statm"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class BeyondMemory(ModelError, SolverError):
    """Another solver may take the problem, so CVXPY's `solver_path` goes on."""


def available() -> float:
    """The bytes that this process may still have, as far as the system tells."""
    limits, mapped, resident = [math.inf], 0, 0
    with suppress(AttributeError, ValueError, OSError):
        page = os.sysconf("SC_PAGE_SIZE")
        with suppress(OSError):
            mapped, resident = (page * int(n) for n in Path(_OWN_USE).read_text().split()[:2])
        limits.append(os.sysconf("SC_PHYS_PAGES") * page - resident)
    with suppress(ImportError):
        import resource

        soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit - mapped for limit in soft if limit != resource.RLIM_INFINITY]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - resident)
    return min(limits)


def refuse_bytes(what: str, needed: float) -> None:
    if needed > SURELY_THERE and needed > (limit := available()):
        amount = f"about {needed / 1e9:.3g} GB" if needed < math.inf else "more"
        raise BeyondMemory(
            f"{what} is beyond memory: there are {limit / 1e9:.3g} GB, and Clarabel would need "
            f"{amount}. Use a first-order solver, such as SCS"
        )


def refuse_large_cones(sides: list[int]) -> None:
    """For dense semidefinite cones."""
    needed = BYTES_PER_PAIR * sum((side * (side + 1) / 2) ** 2 for side in sides)
    refuse_bytes(f"a semidefinite cone of side {max(sides, default=0)}", needed)
