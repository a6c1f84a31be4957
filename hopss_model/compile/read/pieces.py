"""Piecewise linear expressions, however spelled, as maxima of affine pieces and as hinges."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ...base import EPS, Array
from ...form.atoms import Hinge
from .affine import Affine, Term
from .names import name_of
from .reader import NotAffine, Reader
from .rules import Match
from .twins import are_equal, fingerprint

MOST_PIECES = 16
_ROUNDED = 4 * EPS  # two pieces that agree to this share were written as multiples of one row


def pieces(reader: Reader, node: cp.Expression, sign: float = 1.0) -> list[Affine]:
    """sign·node as the largest of these, entry by entry. Raises NotAffine."""
    try:
        return [reader.affine(node).times(sign)]
    except NotAffine:
        found = _of_operation(reader, node, sign)
    if len(found) > MOST_PIECES:
        raise NotAffine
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
            raise NotAffine
        return list(map(Affine.sum, itertools.product(*parts)))
    if kind == "scale":
        operand, values, divides = reader.scaling(node)
        if values.min() < 0 < values.max():
            raise NotAffine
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
    raise NotAffine


def magnitudes(reader: Reader, node: cp.Expression) -> list[Affine]:
    """The pieces of |node|."""
    signs = [1.0, -1.0] if node.is_affine() else [1.0] if node.is_nonneg() else [-1.0]
    if not (node.is_affine() or node.is_nonneg() or node.is_nonpos()):
        raise NotAffine
    return [piece for sign in signs for piece in pieces(reader, node, sign)]


def as_multiple(piece: Affine, base: Affine) -> tuple[Array, Array] | None:
    """κ and c with piece = κ·base + c, if it is written so."""
    if not piece.terms:
        return np.zeros(piece.size), piece.offset
    if (piece.size, len(piece.terms)) != (base.size, len(base.terms)):
        return None
    ratio = None
    for own, other in zip(
        *(sorted(a.terms, key=lambda term: term.used[0]) for a in (piece, base)), strict=True
    ):
        if not (own.at.size == piece.size and other.scale.all() and _same_rows(own, other)):
            return None
        ratio = own.scale / other.scale if ratio is None else ratio
        if np.any(np.abs(own.scale - ratio * other.scale) > _ROUNDED * np.abs(own.scale)):
            return None
    assert ratio is not None
    rest = piece.offset - ratio * base.offset
    return ratio, np.where(np.abs(rest) <= _ROUNDED * np.abs(piece.offset), 0.0, rest)


def _same_rows(a: Term, b: Term) -> bool:
    if not (np.array_equal(a.at, b.at) and np.array_equal(a.rows, b.rows)):
        return False
    if a.data is None or b.data is None:
        return a.data is b.data
    twins = a.data is b.data or (
        fingerprint(a.data) == fingerprint(b.data) and are_equal(a.data, b.data)
    )
    return twins and np.array_equal(a.columns, b.columns)


@dataclass(frozen=True)
class Lines:
    """The largest of some pieces, as `beside` + max_k (slopes[k]·base + intercepts[k])."""

    base: Affine
    slopes: Array
    intercepts: Array
    beside: Affine | None = None

    @staticmethod
    def of(pieces: list[Affine]) -> Lines:
        """Raises NotAffine for more than two pieces that are not functions of one row."""
        base = next((piece for piece in pieces if piece.terms), pieces[0])
        found = [line for piece in pieces if (line := as_multiple(piece, base))]
        if len(found) == len(pieces):
            slopes, intercepts = map(np.array, zip(*found, strict=True))
            return Lines(base, slopes, intercepts)
        if len(pieces) > 2:
            raise NotAffine
        zeros = np.zeros(base.size)
        difference = Affine.sum([pieces[0], pieces[1].times(-1.0)])
        return Lines(difference, np.array([zeros + 1, zeros]), np.array([zeros, zeros]), pieces[1])

    def hinges(self, weights: Array) -> list[Match]:
        """Their sum is ⟨weights, the maximum⟩, but for `beside`. The first has the lowest line."""
        order = np.argsort(self.slopes, axis=0)
        s, c = (np.take_along_axis(part, order, 0) for part in (self.slopes, self.intercepts))
        c = np.where(s[:, None] == s[None], c[None], -np.inf).max(axis=1)  # of parallel lines
        found = []
        for j in range(1, len(s)):
            # Where the lines from j on overtake those before it.
            crossings = (c[:j, None] - c[None, j:]) / (s[None, j:] - s[:j, None])
            kink = np.where(s[j] > s[j - 1], crossings.max(axis=0).min(axis=0), 0.0)
            argument = self.base.shifted(-kink)
            found.append(Match(Hinge(), argument, weights * (s[j] - s[j - 1])))
            if j == 1:
                tilt, height = weights * s[0], c[0] + s[0] * kink
                found[0] = replace(
                    found[0], tilt=tilt if tilt.any() else None, constant=(weights, height)
                )
        return found

    def shares(self, t: Array, duals: list[Array]) -> Array:
        """Each piece's part in the subgradient that the hinges' dual values stand for."""
        s, rows = np.sort(self.slopes, axis=0), np.arange(t.size)
        slope = s[0] + sum(v * rise for v, rise in zip(duals, np.diff(s, axis=0), strict=True))
        heights, shares = self.slopes * t + self.intercepts, np.zeros(self.slopes.shape)
        # It lies between the highest of the flatter lines and the highest of the steeper ones.
        low = np.where(self.slopes <= np.maximum(slope, s[0]), heights, -np.inf).argmax(axis=0)
        high = np.where(self.slopes >= np.minimum(slope, s[-1]), heights, -np.inf).argmax(axis=0)
        rise = self.slopes[high, rows] - self.slopes[low, rows]
        steep = np.clip((slope - self.slopes[low, rows]) / np.where(rise > 0, rise, np.inf), 0, 1)
        shares[high, rows] += steep
        shares[low, rows] += 1 - steep
        return shares
