"""Variables that are pressed against linear bounds, entry by entry: slacks and split parts."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ...base import Array
from ...form.atoms import PosPower, Square
from ..read.affine import Affine
from ..read.extended import Extended
from ..read.pieces import MOST_PIECES, Lines
from ..read.reader import Declined
from ..read.rules import Match
from .draft import Answer, Draft, DraftTerm, Sum, coefficients_in, split


@dataclass(frozen=True)
class Pressure:
    """What one sum pays for sign·v: a cost for each unit, and weights on its squares."""

    total: Sum
    cost: Extended
    squares: Extended
    terms: list[DraftTerm]  # those squares


def pressures(draft: Draft, span: slice, sign: Array) -> list[Pressure] | None:
    """None unless every sum rises with sign·v wherever that is positive, and only through these."""
    found = []
    for total in draft.sums():
        cost, squares, terms = total.costs(span), Extended(np.zeros(sign.size)), []
        if cost is None or np.any(sign * cost.high < 0):
            return None
        for rows in total.terms:
            rest, V = split(rows.match.argument, span)
            if V.nnz:
                own = isinstance(rows.match.kind, Square) and rows.match.linear_term is None
                counts = np.diff(V.indptr)
                rest = rest.gathered(np.flatnonzero(counts))
                if not own or rest.entries or rest.offset.any() or counts.max() > 1:
                    return None
                at, scale = np.flatnonzero(counts), coefficients_in(rows.match.argument, span)
                weights = Extended.within(rows.match.weights, rows.match.roundings)
                own_squares = weights.times(scale).times(scale).picked(at)
                squares = squares.plus(own_squares.summed(V.indices, sign.size))
                terms.append(rows)
        found.append(Pressure(total, cost.times(Extended(sign)), squares, terms))
    return found


@dataclass(frozen=True)
class Slack:
    """sign·x[span] is the largest of the pieces. Row k of `at` has piece k's inequalities."""

    note: str
    span: slice
    sign: Array
    pieces: list[Affine]
    lines: Lines
    at: Array
    coefficients: Array
    paid: list[tuple[Pressure, list[DraftTerm]]]  # with the hinges that took the place of each cost

    def fill_value(self, x: Array) -> None:
        x[self.span] = self.sign * np.max([piece.value(x) for piece in self.pieces], axis=0)

    def fill_duals(self, answer: Answer) -> None:
        x, forces = answer.x, np.zeros(self.at.shape)
        heights = np.array([piece.value(x) for piece in self.pieces])
        highest = np.arange(len(heights))[:, None] == heights.argmax(axis=0)
        for pressure, hinges in self.paid:
            shares = np.ones(self.at.shape)
            if hinges:
                shares = self.lines.shares(
                    self.lines.base.value(x), [answer.hinges[h] for h in hinges]
                )
            own = pressure.cost.high * shares + 2 * pressure.squares.high * heights * highest
            forces += answer.prices[id(pressure.total)] * own
        answer.inequalities[self.at] = forces / self.coefficients


def press(draft: Draft, variable: cp.Variable) -> bool:
    """False, with nothing changed, unless each entry has as many bounds, all on one side."""
    span, stack, size = draft.reader.layout.span(variable), draft.inequalities, variable.size
    if np.any(np.diff(split(draft.equalities.rows, span)[1].indptr) * draft.equalities.alive):
        return False
    rest, V = split(stack.rows, span)
    at = np.flatnonzero(np.diff(V.indptr) * stack.alive)
    V, count = V[at], at.size // size
    if (
        V.nnz != at.size
        or not 0 < count <= MOST_PIECES
        or np.any(np.bincount(V.indices, minlength=size) != count)
    ):
        return False
    order = np.argsort(V.indices, kind="stable").reshape(size, count).T
    at, coefficients = at[order], V.data[order]
    sign = -np.sign(coefficients[0])
    if np.any(sign * coefficients > 0) or (found := pressures(draft, span, sign)) is None:
        return False
    exact, flip = coefficients_in(stack.rows, span), Extended(-sign)
    pieces = [rest.gathered(at[k]).divided(exact.picked(at[k]).times(flip)) for k in range(count)]
    try:
        lines = Lines.of(pieces)
        squared = _squared(pieces) if any(one.terms for one in found) else None
    except Declined:
        return False
    source, paid = stack.sources[stack.owner[at[0, 0]]], []
    for one in found:
        hinges = [] if one.cost.is_zero else one.total.add_maximum(source, lines, one.cost)
        paid.append((one, hinges))
        if squared and one.terms:
            for rows in one.terms:
                _keep_others(one.total, rows, span)
            one.total.add(source, Match.weighted(PosPower(2.0), squared, one.squares))
    stack.alive[at] = False
    note = f"{variable.name()} is held at its bounds"
    draft.eliminations.append(
        Slack(note, span, sign, pieces, lines, at, np.abs(coefficients), paid)
    )
    return True


def _keep_others(total: Sum, rows: DraftTerm, span: slice) -> None:
    """The squares of several variables may share a term."""
    rest, V = split(rows.match.argument, span)
    if (at := np.flatnonzero(np.diff(V.indptr) == 0)).size:
        others = Match(Square(), rest.gathered(at), rows.match.weights[at])
        total.add(rows.label.node, others.rounded(rows.match.roundings))
    total.terms.remove(rows)


def _squared(pieces: list[Affine]) -> Affine:
    """The row, if the pieces are zero and a row. With no bound at zero, v would not be pressed."""
    moving = [piece for piece in pieces if piece.terms or piece.offset.any()]
    if len(moving) != 1 or len(pieces) == 1:
        raise Declined("the squared variable is not bounded by zero and one row")
    return moving[0]
