"""A model while its rows are taken out of ψ: sums of matched terms, and stacks of linear rows.

Its columns are the reading's, and then a few extra ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, filled
from ...form.atoms import Square
from ..read.affine import Affine
from ..read.affine_terms import Term, nonzero_entries
from ..read.describe import Label
from ..read.extended import Extended
from ..read.gathering import slope_of
from ..read.pieces import Lines
from ..read.reader import Declined, Reader
from ..read.rules import Match
from ..read.summands import Summands
from ..read.tally import Tally

MOST_EXTRAS = 64
_ROUNDED = 16 * EPS


@dataclass(eq=False)
class DraftTerm:
    """A term. A rewriting may change its argument, and keeps its rows in their order."""

    label: Label
    match: Match


class Sum:
    """Terms, a linear part and a constant."""

    def __init__(self, width: int) -> None:
        self.terms: list[DraftTerm] = []
        self.linear, self.constant = Tally(width), Tally(1)

    def add_summands(self, sums: Summands) -> None:
        at, errors = np.arange(sums.linear.size), sums.folding.linear
        self.linear.add(at, sums.linear, errors if np.ndim(errors) else 0.0)
        self.constant.add(None, np.array([sums.constant]))
        if sums.folding.constant:
            self.constant.widen(sums.folding.constant)

    def add_all(self, other: Sum) -> None:
        self.terms += other.terms
        self.linear.add_all(other.linear)
        self.constant.add_all(other.constant)

    def costs(self, span: slice) -> Extended | None:
        """To serve as weights. None if digits have cancelled."""
        costs = self.linear.total()[span]
        known = np.all(costs.radius <= _ROUNDED * np.abs(costs.mid))
        return Extended(costs.mid).widened(costs.radius) if known else None

    def add(self, source: Any, match: Match) -> DraftTerm:
        """With its constant."""
        if match.constant is not None:
            self.constant.add_sum(match.constant)
        label = Label(source, np.ones(1), 1, match.argument.size)
        self.terms.append(rows := DraftTerm(label, replace(match, constant=None)))
        return rows

    def add_linear(self, source: Any, rows: Affine, weights: Extended) -> None:
        """⟨weights, rows⟩. The part with data stays in rows, where nothing is rounded."""
        self.constant.add_dot(weights, rows.constant)
        self.linear.add_plain_terms(rows, weights)
        terms, zeros = [term for term in rows.terms if term.data is not None], np.zeros(rows.size)
        if weights.high.any() and terms:
            linear = Match(Square(), Affine(terms, zeros), zeros, weights.high)
            self.add(source, linear.rounded(weights.roundings))

    def add_maximum(self, source: Any, lines: Lines, weights: Extended) -> list[DraftTerm]:
        if lines.beside:
            self.add_linear(source, lines.beside, weights)
        if len(lines.lines) == 1:
            self.add_linear(source, lines.base, weights)
        return [self.add(source, hinge) for hinge in lines.hinges(weights)]


class Allowance(NamedTuple):
    """total ≤ 0. It is this entry of the user's constraint, unless a rewriting added it."""

    total: Sum
    name: Any
    constraint: Any = None
    entry: int = 0


class Part(NamedTuple):
    """Some rows of a stack: one piece of a constraint, or a variable's bounds."""

    source: Any
    rows: Affine


class Stack:
    """Linear rows, which are all ≤ 0 or all = 0. Those that a rewriting used are not `alive`."""

    def __init__(self, parts: list[Part]) -> None:
        self.sources = [part.source for part in parts]
        self.rows = (
            Affine.stack([part.rows for part in parts]) if parts else Affine([], np.zeros(0))
        )
        self.owner = np.repeat(np.arange(len(parts)), [part.rows.size for part in parts]).astype(
            int
        )
        self.alive = np.ones(self.rows.size, bool)


@dataclass
class Answer:
    """A solution on its way back. The rewritings fill in what they took out, last one first."""

    x: Array
    prices: dict[int, float] = field(default_factory=dict)  # of the sums, by id
    hinges: dict[DraftTerm, Array] = field(default_factory=dict)  # their dual values, in [0, 1]
    slopes: dict[DraftTerm, Array] = field(
        default_factory=dict
    )  # of the terms, as the proof took them
    inequalities: Array = field(default_factory=lambda: np.zeros(0))  # the stacks' multipliers
    equalities: Array = field(default_factory=lambda: np.zeros(0))
    duals: dict[int, Any] = field(default_factory=dict)  # by constraint id

    def slope(self, rows: DraftTerm, match: Match) -> Array:
        """Without the linear term. At a kink or an edge, the point alone would not tell it."""
        if rows in self.slopes:
            return self.slopes[rows]
        return slope_of(match, match.argument.value(self.x))


class Elimination(Protocol):
    @property
    def note(self) -> str: ...

    def fill_value(self, x: Array) -> None: ...

    def fill_duals(self, answer: Answer) -> None: ...


class Draft:
    def __init__(self, reader: Reader) -> None:
        self.reader, self.n = reader, reader.layout.n
        self.width = self.n + MOST_EXTRAS
        self.objective, self.allowances = Sum(self.width), list[Allowance]()
        self.inequalities, self.equalities = Stack([]), Stack([])
        self.extras: list[Callable[[Array], float]] = []  # each gives its variable's best value
        self.eliminations: list[Elimination] = []

    def sums(self) -> Iterator[Sum]:
        yield self.objective
        yield from (allowance.total for allowance in self.allowances)

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """A lifting that is declined halfway leaves no extra variable and no allowance."""
        extras, allowances = len(self.extras), len(self.allowances)
        try:
            yield
        except Declined:
            del self.extras[extras:], self.allowances[allowances:]
            raise

    def extra(self, best: Callable[[Array], float]) -> int:
        """The column of a new variable."""
        if len(self.extras) == MOST_EXTRAS:
            raise Declined("there are too many extra variables")
        self.extras.append(best)
        return self.n + len(self.extras) - 1


def parted(rows: Affine, span: slice) -> tuple[Affine, Affine]:
    """The rows without the columns of `span`, and their terms in those columns."""
    kept: list[Term] = []
    found: list[Term] = []
    for term in rows.terms:
        inside = (span.start <= term.used) & (term.used < span.stop)
        for mask, terms in ((inside, found), (~inside, kept)):
            if not mask.any():
                continue
            if mask.all():
                terms.append(term)
            elif term.data is None:
                factor = term.factor.mapped(itemgetter(mask))
                terms.append(term.moved(term.at[mask], term.rows[mask], factor))
            else:
                terms.append(term.in_columns(np.flatnonzero(mask)))
    return rows.with_terms(kept), Affine(found, filled(rows.size, 0.0))


def split(rows: Affine, span: slice) -> tuple[Affine, Matrix]:
    """The same, with the second as a sparse matrix in floating point."""
    rest, part = parted(rows, span)
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    found += [term.triplets() for term in part.terms]
    i, j, entries = map(np.concatenate, zip(*found, strict=True))
    V = sp.csr_array((entries, (i, j - span.start)), shape=(rows.size, span.stop - span.start))
    V.eliminate_zeros()
    return rest, V


def coefficients_in(rows: Affine, span: slice) -> Extended:
    """Of rows that each have at most one entry in the columns of `span`."""
    return parted(rows, span)[1].exact_scale()


def substituted(rows: Affine, span: slice, value: Affine) -> Affine:
    """With `value` for x[span]; by reference to its data if no row has two entries there."""
    rest, part = parted(rows, span)
    at, j, entries = nonzero_entries(part.terms)
    if np.any(at[1:] == at[:-1]):
        V = sp.csr_array((entries.high, (at, j - span.start)), shape=(rows.size, value.size))
        return Affine.sum([rest, value.rounded(entries.roundings).premultiplied(V)])
    picked = value.gathered(j - span.start).scaled(entries)
    constant = picked.constant.mapped(lambda own: np.bincount(at, own, rows.size).astype(float))
    terms = [replace(term, at=at[term.at]) for term in picked.terms]
    return Affine.sum([rest, Affine(terms, *constant)])
