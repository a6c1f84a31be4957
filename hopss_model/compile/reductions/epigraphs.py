"""Variables that are pressed against a smooth atom, by an inequality or by exponential cones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...base import Array
from ...form import atoms
from ..read.affine import Affine
from ..read.describe import describe
from ..read.extended import Extended
from ..read.gathering import values_of
from ..read.names import name_of
from ..read.reader import Declined, Reader
from ..read.rules import Match, match
from .draft import Answer, Draft, DraftTerm, coefficients_in, split
from .slacks import Pressure, pressures

# From the point, each row's multiplier, and the slope φ′ of its first atom.
Duals = Callable[[Array, Array, Array], dict[int, Any]]


class Curved(NamedTuple):
    """rows + the atoms ≤ 0, entry by entry. It stands for these constraints."""

    constraints: list[Any]
    rows: Affine
    atoms: list[Match]
    duals: Duals
    inner: Callable[[Array], None] | None = None  # sets the variables that only they held


def shaped(constraint: Any, values: Array) -> Any:
    return values.reshape(constraint.shape, order="F") if constraint.shape else float(values[0])


def of_inequality(reader: Reader, constraint: Any, expression: cp.Expression) -> Curved:
    """For expression ≤ 0. Raises Declined."""
    parts = list(
        _summands(reader, expression, Extended(np.ones(expression.size)), expression.shape)
    )
    rows = Affine.sum(
        [Affine([], np.zeros(expression.size)), *(p for p in parts if isinstance(p, Affine))]
    )
    found = [part for part in parts if isinstance(part, Match)]
    return Curved(
        [constraint], rows, found, lambda _, z, __: {constraint.id: shaped(constraint, z)}
    )


def _summands(
    reader: Reader, node: cp.Expression, w: Extended, shape: tuple[int, ...]
) -> Iterator[Affine | Match]:
    if node.is_affine():
        yield reader.affine(node, shape).scaled(w)
        return
    kind = reader.kind(node) if node.shape == shape else ""
    if kind in ("AddExpression", "NegExpression"):
        for arg in node.args:
            yield from _summands(reader, arg, w if kind == "AddExpression" else w.negated(), shape)
    elif kind == "scale":
        operand, values, divides = reader.scaling(node)
        own = w.over(Extended(values)) if divides else w.times(Extended(values))
        yield from _summands(reader, operand, own, shape)
    elif kind == "other" and (found := match(reader, node, w.high)):
        if not _is_entrywise(found, w.high.size):
            raise Declined("the atom does not act entry by entry on its whole domain")
        yield found.rounded(w.roundings)
    else:
        raise Declined("the constraint is no sum of atoms and affine terms")


def _is_entrywise(found: Match, size: int) -> bool:
    """Its row k is entry k."""
    return (
        isinstance(found.kind, atoms.Atom) and found.argument.size == size and not found.has_domain
    )


def of_cone(reader: Reader, cone: Any) -> Iterator[Curved]:
    """y·exp(x/y) ≤ z with a constant z, or a constant or common y, solved for each side that
    could be a variable."""
    x, y, z = (reader.affine(arg, cone.args[0].shape) for arg in cone.args)

    def on_z(point: Array, force: Array, _: Array) -> dict[int, Any]:
        ratio = x.value(point) / y.value(point)
        return {cone.id: _normal(force * np.exp(ratio), ratio, force)}

    def on_x(ratio: Array, force: Array) -> dict[int, Any]:
        return {cone.id: _normal(force, ratio, force * np.exp(-ratio))}

    def by_logarithm(point: Array, force: Array, _: Array) -> dict[int, Any]:
        return on_x(x.value(point) / y.offset, force)

    def by_entropy(_: Array, force: Array, slope: Array) -> dict[int, Any]:
        return on_x(1 - slope, force)  # x/y itself may be 0/0

    if not y.terms and y.offset.min() > 0:
        c = y.constant
        growth = Match.weighted(atoms.Exp(), x.divided(c), c)
        yield Curved([cone], z.times(-1.0), [growth], on_z)
        yield Curved([cone], x, [Match.weighted(atoms.NegLog(), z.divided(c), c)], by_logarithm)
    elif not z.terms and z.offset.min() > 0:
        entropy = Match.weighted(atoms.Entropy(), y.divided(z.constant), z.constant)
        yield Curved([cone], x, [entropy], by_entropy)
    elif _is_common(y, reader.layout.n):
        rows = Affine.stack([x, y.gathered(np.zeros(1, int))])
        growth = Match(atoms.Scaled(atoms.Exp()), rows, np.ones(x.size))
        yield Curved([cone], z.times(-1.0), [growth], on_z)


def _is_common(rows: Affine, n: int) -> bool:
    """Whether all rows are the same, and vary."""
    M = rows.explicit(n)
    return bool(M.nnz and np.ptp(rows.offset) == 0 and not (M[1:] != M[:-1]).nnz)


def _normal(size: Array, ratio: Array, last: Array) -> Array:
    """The dual vectors at the points with x/y = ratio, one cone after the other."""
    return np.column_stack([-size, size * (ratio - 1), last]).ravel()


def of_two_cones(reader: Reader, cones: list[Any], total: Any, span: slice) -> Curved:
    """exp(a) ≤ u, exp(b) ≤ v and u + v ≤ 1 are b + logistic(a − b) ≤ 0. Raises Declined.

    The variable of `span` must enter a and b alike.
    """
    layout, shape = reader.layout, total.shape
    sides = [[reader.affine(arg, shape) for arg in cone.args[:2]] for cone in cones]
    spans = [layout.span(cone.args[2]) for cone in cones]
    rest, ones = reader.affine(total.expr), np.ones(total.size)
    for own in spans:
        rest, V = split(rest, own)
        if V.nnz != ones.size or not np.array_equal(V.diagonal(), ones):
            raise Declined("the inequality does not hold the plain sum of the two variables")
    (a, V), (b, W) = (split(x, span) for x, _ in sides)
    unit = all(not y.terms and np.array_equal(y.offset, ones) for _, y in sides)
    if rest.terms or not (unit and np.array_equal(rest.offset, -ones)) or (V != W).nnz:
        raise Declined("the cones do not add up to a logistic loss")

    def inner(point: Array) -> None:
        for own, (x, _) in zip(spans, sides, strict=True):
            point[own] = np.exp(x.value(point))

    def duals(point: Array, z: Array, _: Array) -> dict[int, Any]:
        ratios = [x.value(point) for x, _ in sides]
        found = {c.id: _normal(z * np.exp(r), r, z) for c, r in zip(cones, ratios, strict=True)}
        return found | {total.id: shaped(total, z)}

    # The side without data stays outside, so that no linear term needs rows of its own.
    if b.entries > a.entries:
        a, b, sides, spans, cones = b, a, sides[::-1], spans[::-1], cones[::-1]
    logistic = Match(
        atoms.Logistic(), Affine.sum([a, b.times(-1.0)]), ones, added=float(np.abs(b.offset).sum())
    )
    return Curved([*cones, total], sides[1][0], [logistic], duals, inner)


@dataclass(frozen=True)
class Epigraph:
    """sign·x[span]·sizes = rest + the atoms."""

    note: str
    span: slice
    sign: Array
    sizes: Array
    rest: Affine
    curved: Curved
    paid: list[Pressure]
    terms: list[tuple[DraftTerm, Match]]  # the first atom's, in each sum that pays for it

    def fill_value(self, x: Array) -> None:
        heights = sum((values_of(one, x) for one in self.curved.atoms), self.rest.value(x))
        x[self.span] = self.sign * heights / self.sizes
        if self.curved.inner:
            self.curved.inner(x)

    def fill_duals(self, answer: Answer) -> None:
        force = sum(answer.prices[id(one.total)] * one.cost.high for one in self.paid)
        slopes = sum(answer.slope(*term)[: self.sizes.size] for term in self.terms)
        weights = sum(match.weights for _, match in self.terms)
        unit = np.divide(slopes, weights, out=0 * self.sizes, where=np.greater(weights, 0))
        answer.duals |= self.curved.duals(answer.x, force / self.sizes, unit)


def lower_onto(draft: Draft, variable: cp.Variable, curved: Curved) -> bool:
    """False, with nothing changed, unless `curved` is the only bound that can hold the variable."""
    span, stack = draft.reader.layout.span(variable), draft.inequalities
    rest, V = split(curved.rows, span)
    if V.shape[0] != variable.size or not V.nnz == np.count_nonzero(V.diagonal()) == variable.size:
        return False
    sign, sizes = -np.sign(V.diagonal()), np.abs(V.diagonal())
    others, bounds = split(stack.rows, span)
    at = np.flatnonzero(np.diff(bounds.indptr) * stack.alive)
    used = (
        split(rows, span)[1].nnz
        for rows in (draft.equalities.rows, *(one.argument for one in curved.atoms))
    )
    if any(used) or not _are_implied(others.gathered(at), bounds[at] * sign, rest, curved):
        return False
    found = pressures(draft, span, sign)
    # An entry that costs nothing would take its atom's domain with it.
    if (
        found is None
        or any(one.terms for one in found)
        or not np.all(sum(p.cost.high for p in found))
    ):
        return False
    source, terms = curved.constraints[0], []
    exact_sizes = coefficients_in(curved.rows, span).times(Extended(-sign))
    for one in (one for one in found if not one.cost.is_zero):
        share = one.cost.over(exact_sizes)
        one.total.add_linear(source, rest, share)
        for atom in curved.atoms:
            own = atom.times(share)
            rows = one.total.add(source, own)
            if atom is curved.atoms[0]:
                terms.append((rows, own))
    stack.alive[at] = False
    note = f"{variable.name()} is put in from {describe(source)}"
    draft.eliminations.append(Epigraph(note, span, sign, sizes, rest, curved, found, terms))
    return True


_NEVER_NEGATIVE = (atoms.AbsPower, atoms.Exp, atoms.Huber, atoms.Logistic, atoms.Scaled)


def _are_implied(others: Affine, V: Any, rest: Affine, curved: Curved) -> bool:
    """Whether the linear bounds only ask for sign·v ≥ 0, and the atoms are never below that."""
    if not others.size:
        return True
    bare = all(one.linear_term is None and one.constant is None for one in curved.atoms)
    positive = bare and all(isinstance(one.kind, _NEVER_NEGATIVE) for one in curved.atoms)
    positive = positive and not rest.terms and rest.offset.min() >= 0
    return bool(positive and not others.terms and others.offset.max() <= 0 and V.max() <= 0)


def is_cone(constraint: Any) -> bool:
    return name_of(constraint) == "ExpCone"
