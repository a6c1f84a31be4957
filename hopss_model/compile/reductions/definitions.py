"""Variables that an equality defines entry by entry, such as scores and residuals, are put in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ...base import Array, Matrix
from ..read.affine import Affine
from ..read.describe import describe
from ..read.rules import Match
from .draft import Answer, Draft, DraftTerm, Sum, coefficients_in, parted, split, substituted


@dataclass(frozen=True)
class _Use:
    """What pulled on the variable in one sum."""

    total: Sum
    linear: Array
    terms: list[tuple[DraftTerm, Match, Matrix]]  # as they were, with their matrices in its columns

    def slope(self, answer: Answer) -> Array:
        slope = self.linear.copy()
        for rows, before, V in self.terms:
            u = answer.slope(rows, before)
            slope += (u if before.linear_term is None else u + before.linear_term) @ V
        return answer.prices[id(self.total)] * slope


@dataclass(frozen=True)
class Definition:
    """The equalities `at` read coefficients·x[span] + rest = 0."""

    note: str
    span: slice
    value: Affine
    at: Array
    coefficients: Array
    uses: list[_Use]
    in_inequalities: Matrix

    def fill_value(self, x: Array) -> None:
        x[self.span] = self.value.value(x)

    def fill_duals(self, answer: Answer) -> None:
        slope = sum(
            (use.slope(answer) for use in self.uses), answer.inequalities @ self.in_inequalities
        )
        answer.equalities[self.at] = -slope / self.coefficients


def put_in(draft: Draft, variable: cp.Variable) -> bool:
    """False, with nothing changed, unless each entry is in just one equality, and alone there."""
    span, stack = draft.reader.layout.span(variable), draft.equalities
    rest, V = split(stack.rows, span)
    at = np.flatnonzero(np.diff(V.indptr) * stack.alive)
    V = V[at]
    if not V.nnz == at.size == variable.size == np.unique(V.indices).size:
        return False
    order = np.argsort(V.indices)
    at, coefficients = at[order], V.data[order]
    costs = [cost for total in draft.sums() if (cost := total.costs(span)) is not None]
    parts = [
        [(rows, *split(rows.match.argument, span)) for rows in total.terms]
        for total in draft.sums()
    ]
    parts = [[part for part in own if part[2].nnz] for own in parts]
    # The multipliers of a domain that ψ enforces would be missing from the equality's.
    if len(costs) < len(parts) or any(rows.match.has_domain for own in parts for rows, _, _ in own):
        return False
    source = stack.sources[stack.owner[at[0]]]
    value = rest.gathered(at).divided(coefficients_in(stack.rows, span).picked(at).negated())
    uses = []
    for total, cost, own in zip(draft.sums(), costs, parts, strict=True):
        uses.append(_Use(total, cost.high, [(rows, rows.match, V) for rows, _, V in own]))
        for rows, _, _ in own:
            argument = substituted(rows.match.argument, span, value)
            rows.match = replace(rows.match, argument=argument)
        total.add_linear(source, value, cost)
    stack.alive[at] = False
    limits = draft.inequalities
    V = split(limits.rows, span)[1].multiply(limits.alive[:, None]).tocsr()
    V.eliminate_zeros()
    others, part = parted(limits.rows, span)
    living = others.with_terms(others.terms + part.scaled(1.0 * limits.alive).terms)
    limits.rows = substituted(living, span, value)
    note = f"{variable.name()} is put in from {describe(source)}"
    draft.eliminations.append(Definition(note, span, value, at, coefficients, uses, V))
    return True
