"""A point measured against the user's constraints, the variables' attributes and the domains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..base import Array, dense, largest
from ..check.feasibility import ROUNDING, TOLERANCE
from ..form.measured import Violation
from .distances import distance, size, size_where_missed
from .evaluation import Evaluator, Point
from .read.describe import describe
from .read.layout import Layout
from .read.names import name_of
from .read.reader import NotAffine
from .read.tree import flat, leaves, value_of
from .read.written_psi import WrittenPsi

PROBES = 4  # evaluations from which the size of some terms is estimated
_PROBE = 2.0**-26  # the share by which x is moved to learn a constraint's terms


class Miss(NamedTuple):
    """A constraint that a point misses, by however little."""

    constraint: Any
    source: Any  # the constraint itself, or the term or constraint whose domain it is
    sides: list[Array]
    excess: Array

    def violation(self, terms: Array) -> Violation:
        kind = "the constraint " if self.source is self.constraint else "the domain of "
        sides = size_where_missed(self.constraint, self.sides)
        return Violation(kind + describe(self.source), self.excess, sides, terms)


class Measured(NamedTuple):
    terms: list[Array | None]  # their values
    misses: list[Miss]
    unvalued: list[Any]  # the constraints with a side that has no value


def point_of(layout: Layout, x: Array) -> dict[int, Array]:
    return {id(variable): value for variable, value in layout.unpack(x).items()}


def measured(
    terms: Sequence[cp.Expression], constraints: Sequence[Any], point: Point, lenient: bool
) -> Measured:
    """The values of the terms, and what is missed of the constraints and of all domains."""
    sources = [*terms, *(constraint for constraint in constraints for _ in constraint.args)]
    sides = [side for constraint in constraints for side in constraint.args]
    roots, conditions = Evaluator([*terms, *sides]).at(point, lenient)
    found, values = Measured(roots[: len(terms)], [], []), iter(roots[len(terms) :])

    def compare(constraint: Any, source: Any, sides: list[Any], pole: bool = False) -> None:
        if any(side is None for side in sides):
            found.unvalued.append(source)
        elif not ((excess := distance(constraint, sides)) <= 0).all():
            excess = np.where(excess > 0, np.inf, excess) if pole else excess
            found.misses.append(Miss(constraint, source, sides, excess))

    for constraint in constraints:
        compare(constraint, constraint, [next(values) for _ in constraint.args])
    for constraint, root, pole in conditions:
        sides = Evaluator(constraint.args).at(point, lenient).roots
        compare(constraint, sources[root], sides, pole and not lenient)
    return found


def violations(psi: WrittenPsi, x: Array) -> list[Violation]:
    """Of the constraints of ψ that x misses at all."""
    layout = psi.reader.layout
    point, terms = point_of(layout, x), [node for node, _ in psi.terms.nodes]
    with np.errstate(all="ignore"):
        _, misses, unvalued = measured(terms, psi.constraints, point, lenient=False)
        found = [miss.violation(beside_noise(psi, miss, _terms(psi, miss, x))) for miss in misses]
        for source in unvalued:
            name, zero = f"the domain of {describe(source)}", np.zeros(())
            found.append(Violation(name, np.array(np.inf), zero, zero))
        return [*found, *_of_domains(psi, x), *of_attributes(layout, point)]


def holds(constraint: Any) -> bool:
    """Whether a constraint on constants is met, to the tolerance that points have."""
    sides = [np.asarray(dense(value_of(side))) for side in constraint.args]
    data = (leaf for leaf in leaves([constraint], bounds=False) if leaf.is_constant())
    terms = max((largest(dense(value_of(leaf))) for leaf in data), default=0.0)
    allowed = TOLERANCE * size(constraint, sides) + min(ROUNDING * terms, TOLERANCE)
    return bool(np.all(distance(constraint, sides) <= allowed))


def beside_noise(psi: WrittenPsi, miss: Miss, terms: Array) -> Array:
    """Rows that were set aside have no terms to speak of, so they are measured against 1."""
    if name_of(miss.constraint) in ("Equality", "Zero"):
        for constraint, rows in psi.noise_rows:
            if constraint is miss.constraint:
                floor = np.zeros(miss.excess.size)
                floor[rows] = 1.0
                return np.maximum(terms, floor.reshape(miss.excess.shape, order="F"))
    return terms


def _terms(psi: WrittenPsi, miss: Miss, x: Array) -> Array:
    constraint = miss.constraint
    if constraint is miss.source and name_of(constraint) in ("Equality", "Inequality"):
        try:
            A = psi.reader.affine(constraint.expr).explicit(x.size)
            return (abs(A) @ np.abs(x)).reshape(constraint.shape, order="F")
        except NotAffine:
            pass
    terms, evaluator = np.zeros(()), Evaluator(constraint.args)
    for move in np.random.default_rng(0).uniform(-_PROBE, _PROBE, (PROBES, x.size)):
        moved = evaluator.at(point_of(psi.reader.layout, x + move * x)).roots
        terms = np.maximum(terms, change(miss, moved) / _PROBE)
    return terms


def change(miss: Miss, moved: list[Array | None]) -> Array:
    """How far these values of the sides are from those that miss."""
    pairs = zip(moved, miss.sides, strict=True)
    return size(miss.constraint, [0 * old if new is None else new - old for new, old in pairs])


def _of_domains(psi: WrittenPsi, x: Array) -> Iterator[Violation]:
    """The rows of f whose domain ψ enforces."""
    for rows, equal, name in psi.domains:
        A = rows.explicit(x.size)
        left = A @ x
        excess = np.abs(left + rows.offset) if equal else -(left + rows.offset)
        if not np.all(excess <= 0):
            title = describe(name) if hasattr(name, "args") else str(name)
            sides = np.maximum(np.abs(left), np.abs(rows.offset))
            yield Violation(f"the domain of {title}", excess, sides, abs(A) @ np.abs(x))


def of_attributes(layout: Layout, point: Point) -> Iterator[Violation]:
    for variable in layout.variables:
        value = point[id(variable)]
        for excess, sides, terms in _attributes(variable, value, variable.id in layout.patterns):
            if not np.all(excess <= 0):
                yield Violation(f"the attributes of {variable.name()}", excess, sides, terms)


def _attributes(variable: cp.Variable, x: Array, compact: bool) -> Iterator[tuple[Any, Any, Any]]:
    """For each: the excess, the size of its sides, and that of its terms."""
    has = variable.attributes
    if all(given is None or given is False for given in has.values()):
        return
    own = np.abs(x)
    if has["nonneg"] or has["pos"]:
        yield -x.real, own, own
    if has["nonpos"] or has["neg"]:
        yield x.real, own, own
    for sign, bound in zip((1, -1), has["bounds"] or (), strict=False):
        if bound is not None:
            limit = flat(bound, x.shape).reshape(x.shape, order="F")
            yield sign * (limit - x.real), np.maximum(own, np.nan_to_num(abs(limit), posinf=0)), own
    if has["imag"]:
        yield np.abs(x.real), np.abs(x.real), np.abs(x.real)
    if (has["diag"] or variable.sparse_idx is not None) and not compact:
        outside = own.copy()
        outside[np.diag_indices(len(x)) if has["diag"] else tuple(variable.sparse_idx)] = 0.0
        yield outside, outside, outside
    if has["symmetric"] or has["PSD"] or has["NSD"] or has["hermitian"]:
        apart = np.abs(x - np.swapaxes(x, -1, -2).conj())
        yield apart, apart, own + np.swapaxes(own, -1, -2)
    if has["PSD"] or has["NSD"]:
        cone, sides = cp.PSD(variable), [x if has["PSD"] else -x]
        if not np.all((excess := distance(cone, sides)) <= 0):
            yield excess, size_where_missed(cone, sides), size(cone, sides)
