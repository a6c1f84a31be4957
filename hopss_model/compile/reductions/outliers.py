"""Variables that take a part of each squared residual at a price: they make Huber's function."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ...base import Array, Matrix
from ...form.atoms import Hinge, Huber, Scaled, Square
from ..read.extended import Extended
from ..read.rules import Match
from .draft import Answer, Draft, DraftTerm, coefficients_in, split


@dataclass(frozen=True)
class Outliers:
    """coefficients·x[span] takes what the rows have beyond M, or beyond M times their last.

    `huber` stands for the squares, and `price` was the hinge on x[span].
    """

    note: str
    span: slice
    huber: DraftTerm
    match: Match  # of `huber`, before any later rewriting
    price: DraftTerm
    coefficients: Array
    M: float
    turn: Array  # 1 where the hinge's argument rises with the rows, and −1 where it falls

    def fill_value(self, x: Array) -> None:
        t, size = self.match.argument.value(x), self.coefficients.size
        reach = self.M * (t[-1] if t.size > size else 1.0)
        x[self.span] = (np.clip(t[:size], -reach, reach) - t[:size]) / self.coefficients

    def fill_duals(self, answer: Answer) -> None:
        """An earlier rewriting may ask for the hinge's dual values, which balance Huber's."""
        slope = answer.slope(self.huber, self.match)[: self.turn.size]
        share = self.turn * slope / (2 * self.M * self.match.weights)
        answer.hinges[self.price] = own = np.clip((1 - share) / 2, 0.0, 1.0)
        answer.slopes[self.price] = self.price.match.weights * own


def absorb(draft: Draft, variable: cp.Variable) -> bool:
    """The least w(t + cv)² + λ|v| is w·huber(t, λ/2w|c|). False, with nothing changed, unless that
    is all there is to the variable, and the thresholds are all the same."""
    span, size, total = draft.reader.layout.span(variable), variable.size, draft.objective
    for stack in (draft.equalities, draft.inequalities):
        if np.any(np.diff(split(stack.rows, span)[1].indptr) * stack.alive):
            return False
    if any((costs := own.costs(span)) is None or not costs.is_zero for own in draft.sums()):
        return False
    uses = [rows for own in draft.sums() for rows in own.terms if _holds(rows, span)]
    uses.sort(key=lambda rows: isinstance(rows.match.kind, Hinge))
    if len(uses) != 2 or not all(rows in total.terms for rows in uses):
        return False
    (rest, V), (nothing, W) = (split(rows.match.argument, span) for rows in uses)
    square, price = (rows.match for rows in uses)
    scaled = isinstance(square.kind, Scaled)
    if not isinstance(square.kind, Square | Scaled) or price.linear_term is None:
        return False
    if square.kind not in (Square(), Scaled(Square())) or price.kind != Hinge():
        return False
    if (
        not (_is_diagonal(V, size + scaled) and _is_diagonal(W, size))
        or square.linear_term is not None
    ):
        return False
    if (
        nothing.terms
        or nothing.offset.any()
        or not np.array_equal(price.linear_term, -price.weights / 2)
    ):
        return False
    slope, pull = (_weight_times_coefficient(one, span, size) for one in (price, square))
    threshold = slope.over(pull)
    M = np.abs(threshold.high) / 4
    if not 0 < M.min() == M.max() < np.inf:
        return False
    huber = Huber(float(M[0]))
    # Huber's function is concave in M and zero at M = 0, so it moves by no larger a share than M.
    match = replace(square, kind=Scaled(huber) if scaled else huber, argument=rest)
    uses[0].match = match.rounded(threshold.roundings)
    total.terms.remove(uses[1])
    note = f"{variable.name()} takes the outlying part of each row, which leaves Huber's function"
    turn = np.sign(V.diagonal() * W.diagonal())
    draft.eliminations.append(
        Outliers(note, span, uses[0], uses[0].match, uses[1], V.diagonal(), huber.M, turn)
    )
    return True


def _weight_times_coefficient(match: Match, span: slice, size: int) -> Extended:
    coefficients = coefficients_in(match.argument, span).picked(np.arange(size))
    return Extended.within(match.weights, match.roundings).times(coefficients)


def _holds(rows: DraftTerm, span: slice) -> bool:
    return bool(split(rows.match.argument, span)[1].nnz)


def _is_diagonal(V: Matrix, height: int) -> bool:
    return V.shape[0] == height and V.nnz == np.count_nonzero(V.diagonal()) == V.shape[1]
