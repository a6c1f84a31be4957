"""A point held against the user's constraints and the atoms' domains."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..base import EPS, Array, dense, largest
from .read.describe import describe
from .read.psi import Psi
from .read.reader import NotAffine
from .reading import Reading


def worst_violation(psi: Psi, x: Array) -> tuple[float, str]:
    """The largest violation, relative to the size of the constraint's sides, and whose it is."""
    psi.stand_in[0].save_value(x)
    with np.errstate(all="ignore"):
        worst, kind, source = max(_violations(psi, x), key=lambda v: v[0], default=(0.0, "", ""))
    if not worst:
        return 0.0, ""
    return worst, kind + (describe(source) if hasattr(source, "args") else str(source))


def _violations(psi: Psi, x: Array) -> Iterator[tuple[float, str, Any]]:
    for index, (constraint, source) in enumerate(psi.named_constraints):
        own = index < len(psi.constraints)
        domain = len(psi.constraints) <= index < len(psi.constraints) + len(psi.domains)
        kind = "the constraint " if own else "the domain of " if domain else ""
        violation = _relative(constraint)
        if violation and own:
            violation = _relative(constraint, _rounding(psi, source, x))
        yield violation, kind, source
        for part in (side for side in constraint.args if own and not side.is_affine()):
            yield from ((_relative(inner), "the domain of ", source) for inner in part.domain)
    for (copy, _), (node, _) in zip(psi.copied_terms, psi.terms.nodes, strict=True):
        yield from ((_relative(inner), "the domain of ", node) for inner in copy.domain)


def _rounding(psi: Psi, constraint: Any, x: Array) -> Array | float:
    """What rounding x can do to a linear constraint, whose sides may be far smaller than x."""
    if type(constraint).__name__ not in ("Equality", "Inequality"):
        return 0.0
    try:
        A = psi.reader.affine(constraint.expr).explicit(x.size)
    except NotAffine:
        return 0.0
    return 64 * EPS * (abs(A) @ np.abs(x)).reshape(constraint.shape, order="F")


def _relative(constraint: Any, rounding: Array | float = 0.0) -> float:
    sides = [np.asarray(dense(side.value)) for side in constraint.args]
    sizes = [np.abs(np.where(np.isfinite(side), side, 0.0)) for side in sides]
    if type(constraint).__name__ in ("Equality", "Inequality"):
        size = np.maximum(np.maximum(*sizes), 1.0)
    else:
        size = np.array(max(1.0, *map(largest, sizes)))
    worst = np.max((_distance(constraint, sides) - rounding) / size, initial=0.0)
    return float(worst) if worst == worst else np.inf


def _distance(constraint: Any, sides: list[Array]) -> Any:
    """CVXPY measures these cones by solving a problem, whose own error would count as violation."""
    name = type(constraint).__name__
    if name == "ExpCone":
        x, y, z = sides
        safe = np.maximum(y, EPS * np.maximum(np.abs(x), EPS))
        by_z, by_x = safe * np.exp(x / safe) - z, x - safe * np.log(np.maximum(z, 0) / safe)
        return np.maximum(np.fmin(by_z, by_x), np.maximum(-y, -z))
    if name == "PowCone3D":
        (x, y, z), alpha = sides, constraint.alpha.value
        mean = np.maximum(x, 0) ** alpha * np.maximum(y, 0) ** (1 - alpha)
        return np.maximum(np.abs(z) - mean, np.maximum(-x, -y))
    if name == "PowConeND":
        W, z = sides
        mean = np.prod(np.maximum(W, 0) ** constraint.alpha.value, axis=constraint.axis)
        return max(np.max(np.abs(z) - mean), -W.min())
    return dense(constraint.violation())


def nudge_inside(reading: Reading, psi: Psi, x: Array) -> Array:
    """Move x by a few roundings, so that rows on the edge of a domain evaluate inside it.

    CVXPY's value is NaN at −1e-17 under a root, and at 0 under a logarithm of weight zero.
    """
    if not (psi.domains and reading.terms) or np.isfinite(_own_value(reading, psi, x)):
        return x
    A = sp.vstack([domain.rows.explicit(x.size) for domain in psi.domains], "csr")
    b = np.concatenate([domain.rows.offset for domain in psi.domains])
    room, noise = A @ x + b, EPS * (abs(A) @ np.abs(x) + np.abs(b)) + 1e-100
    near = room <= 1e6 * noise
    for margin in 4.0 ** np.arange(8):
        wanted = np.maximum(margin * noise[near] - room[near], 0.0)
        size = largest(wanted) or 1.0
        moved = x + size * lsqr(A[near], wanted / size, atol=1e-12, btol=1e-12)[0]
        if np.isfinite(_own_value(reading, psi, moved)):
            return moved
    return x


def _own_value(reading: Reading, psi: Psi, x: Array) -> float:
    """The objective as CVXPY evaluates it."""
    psi.stand_in[0].save_value(x)
    return sum(float(np.sum(term.value)) for term in psi.on_stand_in(reading.terms or ()))
