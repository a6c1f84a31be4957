"""Terms that are not smooth atoms, written with hinges, norms, extra variables and budgets.

Each function raises Declined for what it cannot write so.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import Array
from ...form.atoms import Hinge, NormOfRows, PosHuber, PosPower, Scaled, Square
from ..read.affine import Affine
from ..read.describe import describe
from ..read.extended import Extended, magnitudes_of
from ..read.gathering import SmoothPart, merged
from ..read.linear_terms import with_linear_terms
from ..read.names import NORMS, POWERS, name_of
from ..read.pieces import MOST_PIECES, Lines, as_multiple, magnitudes, pieces
from ..read.reader import Declined, Reader
from ..read.rules import Match, match
from ..read.summands import Summands, SumWalk
from ..read.tree import flat, value_of
from .draft import Allowance, Draft, DraftTerm, Sum


def add_expression(draft: Draft, total: Sum, expression: cp.Expression, sign: float = 1.0) -> None:
    walk, smooth, others = SumWalk(draft.reader, expression, sign), [], []
    for node, w in walk.nodes:
        found = match(draft.reader, node, w)
        smooth.append((node, found)) if found else others.append((node, w))
    add_smooth(total, with_linear_terms(walk, smooth), walk.summands())
    for node, w in others:
        add_node(draft, total, node, w)


def add_smooth(total: Sum, matches: list[tuple[cp.Expression, Match]], sums: Summands) -> None:
    """`sums` hold the matches' constants."""
    total.terms += [
        DraftTerm(label, replace(found, constant=None)) for label, found in merged(matches)
    ]
    total.add_summands(sums)


def add_node(draft: Draft, total: Sum, node: cp.Expression, w: Array) -> None:
    """⟨w, node⟩."""
    if w.min() < 0 < w.max() or not w.any():
        raise Declined("the weights have no common sign")
    reader, name, sign = draft.reader, name_of(node), math.copysign(1, w.sum())
    size = Extended.within(magnitudes_of(w), reader.roundings_of(node))
    rule = _RULES.get(name) if sign > 0 else {"min": _largest, "minimum": _greatest_loss}.get(name)
    if name == "norm1" and sign > 0:
        lines = Lines.of(magnitudes(reader, node.args[0]))
        total.add_maximum(node, lines, size.picked(reader.destinations(node)))
        return
    try:
        total.add_maximum(node, Lines.of(pieces(reader, node, sign)), size)
    except Declined:
        if rule is None:
            raise
        rule(draft, total, node, size, sign)


def _level(draft: Draft, total: Sum, cost: Extended, best: Callable[[Array], float]) -> int:
    """A new variable with this cost."""
    column = draft.extra(best)
    total.linear.add_extended(np.array([column]), cost)
    return column


def _less(rows: Affine, column: int) -> Affine:
    return Affine.sum([rows, Affine.of_columns(np.full(rows.size, column)).times(-1.0)])


def _largest(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    """The k largest of the t add up to the least kτ + Σ max(t − τ, 0)."""
    reader, name, inner = draft.reader, name_of(node), node.args[0]
    if node.size > 1:
        raise Declined("each of the maxima would need a level of its own")
    if inner.size <= MOST_PIECES:
        _greatest_loss(draft, total, node, w, sign)
        return
    found = magnitudes(reader, inner) if name == "norm_inf" else pieces(reader, inner, sign)
    count = _count(node)
    k = float(count.high[0])
    if not 0 < k < inner.size:
        raise Declined("it adds up none of the entries, or all")
    found = found if k == 1 else _disjoint(found)
    rank = math.ceil(k)

    def best(x: Array) -> float:
        t = np.max([piece.value(x) for piece in found], axis=0)
        return float(np.partition(t, -rank)[-rank])

    column = _level(draft, total, w.times(count), best)
    # For a maximum, any weight of 1 or more is exact. A larger one leaves its dual values room.
    weights = w.times(Extended(np.array([2.0 if k == 1 else 1.0]))).picked(
        np.zeros(inner.size, int)
    )
    for piece in found:
        total.add(node, Match.weighted(Hinge(rare=k == 1), _less(piece, column), weights))


def _count(node: Any) -> Extended:
    """Of the largest entries that it adds up. An old CVXPY writes `cvar` with `dotsort`."""
    if name_of(node) != "dotsort":
        return Extended(np.array([float(node.k) if name_of(node) == "sum_largest" else 1.0]))
    w = flat(node.args[1], node.args[1].shape)
    if w.min() < 0 or w.max() > 1 or np.count_nonzero(w % 1) > 1:
        raise Declined("the weights are not those of a sum of the largest entries")
    return Extended(w).summed(np.zeros(w.size, int), 1)


def _disjoint(found: list[Affine]) -> list[Affine]:
    """The pieces, if there is one; or if no two are positive at once, and their maximum is ≥ 0."""
    if len(found) == 1:
        return found
    moving, zero = [p for p in found if p.terms], any(not p.terms for p in found)
    if any(piece.offset.any() for piece in found if not piece.terms) or not 0 < len(moving) <= 2:
        raise Declined("the pieces are not zero and one or two rows")
    if len(moving) == 2:
        line = as_multiple(*moving)
        if not line or np.any(line.slope.high >= 0):
            raise Declined("the two rows are not opposite multiples")
        if np.any(line.intercept.high > 0 if zero else line.intercept.high != 0):
            raise Declined("both rows can be positive at once, or both negative")
    return found


def _greatest_loss(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    """The least τ that is above each of a few convex expressions."""
    if node.size > 1 or name_of(node) not in ("max", "min", "maximum", "minimum"):
        raise Declined("it is not a single maximum or minimum")
    losses = node.args if name_of(node) in ("maximum", "minimum") else _entries(node.args[0])
    sums = [Sum(draft.width) for _ in losses]
    values: list[Callable[[Array], float]] = []
    column = _level(draft, total, w, lambda x: max(value(x) for value in values))
    for loss, own in zip(losses, sums, strict=True):
        add_expression(draft, own, loss, sign)
        values.append(_evaluator(own))
        own.linear.add(np.array([column]), np.array([-1.0]))
        draft.allowances.append(Allowance(own, f"{describe(loss)} in {describe(node)}"))


def _entries(vector: cp.Expression) -> list[cp.Expression]:
    if name_of(vector) in ("Hstack", "Vstack") and all(arg.size == 1 for arg in vector.args):
        return list(vector.args)
    return [entry(vector, k) for k in range(vector.size)]


def entry(expression: cp.Expression, k: int) -> cp.Expression:
    return expression if expression.size == 1 else cp.vec(expression, order="F")[k]


def _evaluator(total: Sum) -> Callable[[Array], float]:
    """Of the sum as it is now."""
    sums = Summands.of(total.linear.total(), total.constant.total(), [])
    terms = [(rows.label, rows.match) for rows in total.terms]
    return lambda x: SmoothPart(terms, sums).gathered().smooth.value(x)


def _norm(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    if node.size > 1 or not 1 < float(node.p) < math.inf:
        raise Declined("it is not a single norm with 1 < p < ∞")
    total.add(node, Match.weighted(NormOfRows(float(node.p)), draft.reader.affine(node.args[0]), w))


def _quotient(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    rows = Affine.stack(list(map(draft.reader.affine, node.args)))
    total.add(
        node, Match.weighted(Scaled(Square()), rows, w.picked(draft.reader.destinations(node)))
    )


def _positive_parts(reader: Reader, inner: cp.Expression) -> list[Affine]:
    """t for which |inner| = Σ max(t, 0), with at most one of those positive."""
    return [piece for piece in _disjoint(magnitudes(reader, inner)) if piece.terms]


def _power(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    reader, (inner, *divisor) = draft.reader, node.args
    if divisor and not divisor[0].is_constant():
        _quotient(draft, total, node, w, sign)
        return
    q = 2.0 if divisor else float(node.p.value)
    if q <= 1 or not inner.is_nonneg():
        raise Declined("it is no convex power of a magnitude")
    if divisor:
        w = w.over(Extended(np.full(w.high.size, flat(divisor[0], ())[0])))
        w = w.picked(reader.destinations(node))
    for t in _positive_parts(reader, inner):
        total.add(node, Match.weighted(PosPower(q), t, w))


def _huber(draft: Draft, total: Sum, node: cp.Expression, w: Extended, sign: float) -> None:
    M = float(value_of(node.M))
    for t in _positive_parts(draft.reader, node.args[0]):
        total.add(node, Match.weighted(PosHuber(M), t, w))


_RULES: dict[str, Callable[[Draft, Sum, Any, Extended, float], None]] = {
    **dict.fromkeys(("max", "norm_inf", "sum_largest", "dotsort"), _largest),
    **dict.fromkeys(NORMS, _norm),
    **dict.fromkeys((*POWERS, "quad_over_lin"), _power),
    "maximum": _greatest_loss,
    "huber": _huber,
}
