"""A point measured against the user's constraints and the atoms' domains."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ..base import EPS, Array, dense, largest
from ..check.feasibility import ROUNDING, TOLERANCE
from ..form.measured import Violation
from .read.copies import copied
from .read.describe import describe
from .read.names import name_of
from .read.reader import NotAffine
from .read.tree import domain_of, leaves, value_of
from .read.written_psi import WrittenPsi

_ENTRYWISE = ("Equality", "Inequality")
_NEIGHBOURING = 1e3  # times the entries that a miss involves, that the others may count for
_PROBE, _PROBES = 2.0**-26, 4  # the share by which x is moved to learn a constraint's terms


def violations(psi: WrittenPsi, x: Array) -> list[Violation]:
    """Of the constraints that x misses at all."""
    found = []
    with np.errstate(all="ignore"):
        for constraint, kind, source in _conditions(psi):
            sides = _sides(psi, constraint, x)
            excess = np.asarray(_distance(constraint, sides), dtype=float)
            if not np.all(excess <= 0):
                name = kind + (describe(source) if hasattr(source, "args") else str(source))
                terms = _linear_terms(psi, source, x) if kind == "the constraint " else None
                terms = _probed_terms(psi, constraint, x, sides) if terms is None else terms
                excess = np.where(np.isnan(excess), np.inf, excess)
                found.append(Violation(name, excess, _size_where_missed(constraint, sides), terms))
        return found + list(_of_noise_rows(psi, x))


def holds(constraint: Any) -> bool:
    """Whether a constraint on constants is met, to the tolerance that points have."""
    copy = copied(constraint, {})
    sides = [np.asarray(dense(value_of(side))) for side in copy.args]
    terms = max(largest(np.abs(dense(value_of(leaf)))) for leaf in leaves([copy], bounds=False))
    allowed = TOLERANCE * _size(copy, sides) + min(ROUNDING * terms, TOLERANCE)
    return bool(np.all(_distance(copy, sides) <= allowed))


def _of_noise_rows(psi: WrittenPsi, x: Array) -> Iterator[Violation]:
    """Rows that were set aside have no terms to speak of, so they are measured against 1."""
    for source, rows in psi.noise_rows:
        [constraint] = psi.on_stand_in([source])
        psi.stand_in[0].save_value(x)
        excess = np.abs(np.ravel(dense(constraint.expr.value), order="F")[rows])
        if excess.any():
            name = f"the constraint {describe(source)}"
            yield Violation(name, excess, np.zeros(rows.size), np.ones(rows.size))


def _conditions(psi: WrittenPsi) -> Iterator[tuple[Any, str, Any]]:
    """Each constraint on the stand-in, with what it is and whose."""
    for index, (constraint, source) in enumerate(psi.named_constraints):
        own = index < len(psi.constraints)
        domain = len(psi.constraints) <= index < len(psi.constraints) + len(psi.domains)
        yield constraint, "the constraint " if own else "the domain of " if domain else "", source
        for part in (side for side in constraint.args if own and not side.is_affine()):
            yield from ((inner, "the domain of ", source) for inner in domain_of(part))
    for (copy, _), (node, _) in zip(psi.copied_terms, psi.terms.nodes, strict=True):
        yield from ((inner, "the domain of ", node) for inner in domain_of(copy))


def _sides(psi: WrittenPsi, constraint: Any, x: Array) -> list[Array]:
    psi.stand_in[0].save_value(x)
    return [np.asarray(dense(side.value)) for side in constraint.args]


def _size(constraint: Any, sides: list[Array]) -> Array:
    """Entry by entry, or of a whole cone."""
    sizes = [np.abs(np.where(np.isfinite(side), side, 0.0)) for side in sides]
    if name_of(constraint) in _ENTRYWISE:
        return np.maximum(*sizes)
    return np.array(max(map(largest, sizes)))


def _size_where_missed(constraint: Any, sides: list[Array]) -> Array:
    """A huge entry in one corner of a matrix is no excuse for a negative one in another."""
    size, M = _size(constraint, sides), sides[0]
    if name_of(constraint) != "PSD" or M.ndim != 2 or not np.isfinite(M).all():
        return size
    direction = np.abs(np.linalg.eigh(M + M.conj().T)[1][:, 0])
    return np.minimum(size, _NEIGHBOURING * max(float(direction @ np.abs(M) @ direction), 1.0))


def _linear_terms(psi: WrittenPsi, constraint: Any, x: Array) -> Array | None:
    if name_of(constraint) not in _ENTRYWISE:
        return None
    try:
        A = psi.reader.affine(constraint.expr).explicit(x.size)
    except NotAffine:
        return None
    return (abs(A) @ np.abs(x)).reshape(constraint.shape, order="F")


def _probed_terms(psi: WrittenPsi, constraint: Any, x: Array, sides: list[Array]) -> Array:
    terms = np.zeros(())
    for move in np.random.default_rng(0).uniform(-_PROBE, _PROBE, (_PROBES, x.size)):
        try:
            moved = _sides(psi, constraint, x + move * x)
        except (ValueError, np.linalg.LinAlgError):
            continue
        changes = [after - before for after, before in zip(moved, sides, strict=True)]
        terms = np.maximum(terms, _size(constraint, changes) / _PROBE)
    return terms


def _distance(constraint: Any, sides: list[Array]) -> Any:
    """CVXPY measures these cones by solving a problem, whose own error would count as violation."""
    name = name_of(constraint)
    if name in _ENTRYWISE:
        left, right = sides
        return (
            np.abs(left - right) if name == "Equality" else np.where(left <= right, 0, left - right)
        )
    if name == "NonNeg":
        return -sides[0]
    if name == "PSD":
        # CVXPY's own measure leaves out the imaginary part.
        hermitian = (sides[0] + np.swapaxes(sides[0], -1, -2).conj()) / 2
        finite = np.isfinite(hermitian).all()
        return -np.linalg.eigvalsh(hermitian).min(initial=0.0) if finite else np.inf
    if name == "SOC" and np.iscomplexobj(sides[1]):
        return cp.SOC(
            *map(cp.Constant, (sides[0].real, abs(sides[1]))), constraint.axis
        ).violation()
    if name == "ExpCone":
        x, y, z = sides
        safe = np.maximum(y, EPS * np.maximum(np.abs(x), EPS))
        by_z, by_x = safe * np.exp(x / safe) - z, x - safe * np.log(np.maximum(z, 0) / safe)
        on_the_face = np.maximum(x, y)  # y = 0 with x ≤ 0 is in the cone too
        return np.maximum(np.fmin(np.fmin(by_z, by_x), on_the_face), np.maximum(-y, -z))
    if name == "PowCone3D":
        (x, y, z), alpha = sides, constraint.alpha.value
        mean = np.maximum(x, 0) ** alpha * np.maximum(y, 0) ** (1 - alpha)
        return np.maximum(np.abs(z) - mean, np.maximum(-x, -y))
    if name == "PowConeND":
        W, z = sides
        mean = np.prod(np.maximum(W, 0) ** constraint.alpha.value, axis=constraint.axis)
        return max(np.max(np.abs(z) - mean), -W.min())
    return dense(constraint.violation())
