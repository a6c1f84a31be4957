"""Piecewise linear expressions, however spelled, as maxima of affine pieces and as hinges."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...base import Array, filled, is_zero, largest, stored
from ...form.atoms import Hinge
from .affine import Affine, Term
from .extended import Extended
from .names import name_of
from .reader import Declined, Reader
from .rules import Match
from .twins import are_equal, fingerprint, have_same_rounding

MOST_PIECES = 16


def pieces(reader: Reader, node: cp.Expression, sign: float = 1.0) -> list[Affine]:
    """sign·node as the largest of these, entry by entry. Raises Declined."""
    try:
        return [reader.affine(node).times(sign)]
    except Declined:
        found = _of_operation(reader, node, sign)
    if len(found) > MOST_PIECES:
        raise Declined("there are too many pieces")
    return found


def _of_operation(reader: Reader, node: cp.Expression, sign: float) -> list[Affine]:
    def of(arg: cp.Expression, sign: float) -> list[Affine]:
        own = pieces(reader, arg, sign)
        if arg.shape == node.shape:
            return own
        return [piece.gathered(reader.broadcast(arg.shape, node.shape)) for piece in own]

    kind, name = reader.kind(node), name_of(node)
    if kind == "NegExpression":
        return of(node.args[0], -sign)
    if kind == "AddExpression":
        parts = [of(arg, sign) for arg in node.args]
        if np.prod(list(map(len, parts)), dtype=float) > MOST_PIECES:
            raise Declined("the sum has too many pieces")
        return list(map(Affine.sum, itertools.product(*parts)))
    if kind == "scale":
        operand, values, divides = reader.scaling(node)
        if values.min() < 0 < values.max():
            raise Declined("the factors have both signs")
        inner, sizes = of(operand, sign * np.copysign(1, values.sum())), np.abs(values)
        return [one.divided(sizes) if divides else one.scaled(sizes) for one in inner]
    if kind == "gather" and len(node.args) == 1:
        return [one.gathered(reader.sources(node)) for one in pieces(reader, node.args[0], sign)]
    if name == ("maximum" if sign > 0 else "minimum"):
        return [piece for arg in node.args for piece in of(arg, sign)]
    if name == "abs" and sign > 0:
        return magnitudes(reader, node.args[0])
    if name == ("max" if sign > 0 else "min") and node.args[0].size <= MOST_PIECES * node.size:
        lanes = np.argsort(reader.destinations(node), kind="stable").reshape(node.size, -1).T
        return [one.gathered(lane) for one in pieces(reader, node.args[0], sign) for lane in lanes]
    raise Declined("the operation is no maximum of affine pieces")


def magnitudes(reader: Reader, node: cp.Expression) -> list[Affine]:
    """The pieces of |node|."""
    if node.is_affine():
        return pieces(reader, node) + pieces(reader, node, -1.0)
    if not (node.is_nonneg() or node.is_nonpos()):
        raise Declined("the argument of the magnitude has no known sign")
    return pieces(reader, node, 1.0 if node.is_nonneg() else -1.0)


class Multiple(NamedTuple):
    """slope·base + intercept, with roundings in the base's scales and a radius on its offset."""

    slope: Extended
    intercept: Extended
    roundings: float = 0.0
    radius: Array | float = 0.0


def as_multiple(piece: Affine, base: Affine) -> Multiple | None:
    """The piece as a line in the base, if it is that in twice the digits."""
    if not piece.terms:
        return Multiple(Extended(filled(piece.size, 0.0)), piece.constant)
    if piece is base:
        return Multiple(Extended(filled(piece.size, 1.0)), Extended(filled(piece.size, 0.0)))
    if (piece.size, len(piece.terms)) != (base.size, len(base.terms)):
        return None
    slope, roundings = None, 0.0
    for own, other in zip(
        *(sorted(a.terms, key=lambda term: term.used[0]) for a in (piece, base)), strict=True
    ):
        if not (own.at.size == piece.size and other.scale.all() and _same_rows(own, other)):
            return None
        ratio = own.factor.over(other.factor)
        if slope is None:
            slope = ratio
        elif not (miss := ratio.minus(slope)).is_zero:
            if np.any(np.abs(miss.high) > miss.radius):
                return None
            roundings = max(roundings, Extended(slope.high, 0.0, 2 * miss.error).roundings)
    assert slope is not None
    rest = piece.constant.minus(base.constant.times(slope))
    if rest.exact or np.any(np.abs(rest.high) > rest.radius) or not stored(slope.high).all():
        return Multiple(slope, rest, roundings)
    radius = 3 * rest.radius / np.abs(slope.high)
    return Multiple(slope, Extended(filled(piece.size, 0.0)), roundings, radius)


def _same_rows(a: Term, b: Term) -> bool:
    if not (np.array_equal(a.at, b.at) and np.array_equal(a.rows, b.rows)):
        return False
    if a.data is None or b.data is None:
        return a.data is b.data
    twins = a.data is b.data or (
        have_same_rounding(a, b)
        and fingerprint(a.data) == fingerprint(b.data)
        and are_equal(a.data, b.data)
    )
    return twins and np.array_equal(a.columns, b.columns)


@dataclass(frozen=True)
class Lines:
    """The largest of some pieces, as `beside` + the largest of some lines in `base`."""

    base: Affine
    lines: list[Multiple]
    beside: Affine | None = None

    @staticmethod
    def of(pieces: list[Affine]) -> Lines:
        """Raises Declined for more than two pieces that are not functions of one row."""
        base = min((piece for piece in pieces if piece.terms), key=_shift, default=pieces[0])
        found = [line for piece in pieces if (line := as_multiple(piece, base))]
        if len(found) == len(pieces):
            constant = base.constant.widened(sum(line.radius for line in found))
            linear = Affine(base.terms, filled(base.size, 0.0))
            terms = linear.rounded(max(line.roundings for line in found)).terms
            return Lines(Affine(terms, *constant), found)
        if len(pieces) > 2:
            raise Declined("the pieces are not functions of one row")
        zero, one = (Extended(filled(base.size, value)) for value in (0.0, 1.0))
        difference = Affine.sum([pieces[0], pieces[1].times(-1.0)])
        return Lines(difference, [Multiple(one, zero), Multiple(zero, zero)], pieces[1])

    @cached_property
    def slopes(self) -> Array:
        return np.array([line.slope.high for line in self.lines])

    def _by_slope(self) -> tuple[list[Extended], list[Extended]]:
        """The slopes, rising in each row, and the intercepts. Parallel lines get the highest."""
        s, c = [line.slope for line in self.lines], [line.intercept for line in self.lines]
        for end in range(len(s), 1, -1):
            for k in range(1, end):
                kept = s[k - 1].high <= s[k].high
                for part in (s, c):
                    a, b = part[k - 1 : k + 1]
                    part[k - 1 : k + 1] = a.where(kept, b), b.where(kept, a)
        for j, k in itertools.permutations(range(len(s)), 2):
            if (parallel := s[j].high == s[k].high).any():
                c[j] = c[j].larger(c[k]).where(parallel, c[j])
        return s, c

    def _flattest(self) -> Array:
        """In each row, the place of that line in the order of the slopes."""
        slopes = np.array(np.broadcast_arrays(*(stored(line.slope.high) for line in self.lines)))
        return np.broadcast_to(np.abs(np.sort(slopes, axis=0)).argmin(axis=0), self.base.size)

    def hinges(self, weights: Extended) -> list[Match]:
        """Their sum is ⟨weights, the maximum⟩, but for `beside`.

        They open away from the flattest line, so that no steep slope has to cancel. That line is a
        linear term and a constant on the hinge beside it.
        """
        (s, c), flattest = self._by_slope(), self._flattest()
        zero = Extended(filled(self.base.size, 0.0))
        slope, intercept, found, kinks = s[0], c[0], [], []
        for j in range(1, len(s)):
            steeper, mirrored = s[j].high > s[j - 1].high, j <= flattest
            kink, rise = (
                _kink(s, c, j).where(steeper, zero),
                s[j].minus(s[j - 1]).where(steeper, zero),
            )
            argument = self.base.shifted(kink.negated())
            if mirrored.any():  # max(t, 0) = max(−t, 0) + t
                argument = (
                    argument.times(-1.0) if mirrored.all() else argument.scaled(1 - 2.0 * mirrored)
                )
                slope = s[j].where(mirrored, slope)
                intercept = intercept.minus(kink.times(rise).where(mirrored, zero))
            found.append(Match.weighted(Hinge(), argument, weights.times(rise)))
            kinks.append(kink)
        for j, (hinge, kink) in enumerate(zip(found, kinks, strict=True), 1):
            own = weights.where(np.maximum(flattest, 1) == j, zero)
            linear_term = own.times(slope.negated().where(j <= flattest, slope))
            constant = own.times(intercept.plus(kink.times(slope)))
            found[j - 1] = replace(
                hinge,
                linear_term=None if is_zero(linear_term.high) else linear_term.high,
                constant=constant,
                roundings=max(hinge.roundings, linear_term.roundings),
                added=0.0 if constant.is_zero else float(np.abs(constant.high).sum()),
            )
        if self.beside and found:
            added = float(np.abs(weights.high) @ np.abs(self.beside.offset))
            found[0] = replace(found[0], added=added)
        return found

    def shares(self, t: Array, duals: list[Array]) -> Array:
        """Each piece's part in the subgradient that the hinges' dual values stand for."""
        s, rows = np.sort(self.slopes, axis=0), np.arange(t.size)
        mirrored = np.arange(1, len(s))[:, None] <= self._flattest()
        slope = s[0] + (np.where(mirrored, 1 - np.array(duals), duals) * np.diff(s, axis=0)).sum(
            axis=0
        )
        intercepts = np.array([line.intercept.high for line in self.lines])
        heights, shares = self.slopes * t + intercepts, np.zeros(self.slopes.shape)
        # It lies between the highest of the flatter lines and the highest of the steeper ones.
        low = np.where(self.slopes <= np.maximum(slope, s[0]), heights, -np.inf).argmax(axis=0)
        high = np.where(self.slopes >= np.minimum(slope, s[-1]), heights, -np.inf).argmax(axis=0)
        rise = self.slopes[high, rows] - self.slopes[low, rows]
        steep = np.clip((slope - self.slopes[low, rows]) / np.where(rise > 0, rise, np.inf), 0, 1)
        shares[high, rows] += steep
        shares[low, rows] += 1 - steep
        return shares


def _shift(piece: Affine) -> float:
    """Its offset in units of its scale. A base that is far off would cost the others digits."""
    return largest(stored(piece.offset)) / (
        max(largest(stored(t.scale)) for t in piece.terms) or 1.0
    )


def _kink(s: list[Extended], c: list[Extended], j: int) -> Extended:
    """Where the lines from j on overtake those before it, if line j is steeper than those."""
    lasts = []
    for k in range(j, len(s)):
        crossings = (c[i].minus(c[k]).over(s[k].minus(s[i])) for i in range(j))
        lasts.append(reduce(Extended.larger, crossings).negated())
    return reduce(Extended.larger, lasts).negated()
