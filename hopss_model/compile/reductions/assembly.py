"""A finished draft as a reading of its own, with the way back to the model as it was written."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import Array, largest
from ...form import rows as form
from ...form.atoms import Atom, Hinge, Perspective, PNorm, Separable, Square
from ...form.quadratic import EXACT
from ...form.rows import Budget
from ..as_written import FAR
from ..compat import own_variable
from ..read.affine import Affine
from ..read.describe import Label, describe
from ..read.extended import Extended, is_power_of_two
from ..read.gathering import Gathered, SmoothPart, loss_of, stacked
from ..read.layout import Layout
from ..read.pieces import as_multiple
from ..read.reader import Declined
from ..read.rules import Match
from ..read.summands import Summands, Weighted
from ..read.written_psi import WrittenPsi
from ..reading import Reading
from .draft import Answer, Draft, DraftTerm, Stack, Sum
from .epigraphs import shaped

Places = dict[DraftTerm, tuple[Hashable, slice]]  # each term's block, and its rows there


def is_kinked(block: Any) -> bool:
    return isinstance(block.loss, Separable) and isinstance(block.loss.atom, Hinge)


@dataclass(frozen=True, eq=False)
class Reduction:
    """`reading` with its `budgets` has the optimum of the `original`."""

    original: Reading
    reading: Reading
    budgets: tuple[Budget, ...]
    notes: list[str]  # what was rewritten
    _draft: Draft
    _columns: Array  # the draft's column for each of ours
    _places: Places
    _by_rows: Array

    @property
    def sums(self) -> list[form.Smooth]:
        return [self.reading.f.smooth, *(budget.g for budget in self.budgets)]

    @property
    def is_smooth(self) -> bool:
        """Whether it is an ordinary f + ψ."""
        blocks = self.reading.f.smooth.rows.items
        homogeneous = any(isinstance(block.loss, PNorm | Perspective) for block in blocks)
        return not (self.budgets or homogeneous or any(map(is_kinked, blocks)))

    @property
    def rows(self) -> int:
        return sum(block.loss.size for f in self.sums for block in f.rows.items)

    def narrowed(self, x: Array) -> Array:
        """From a point of the original."""
        return self.tightened(np.pad(x, (0, self._draft.width - x.size))[self._columns])

    def _filled(self, x: Array) -> Array:
        full = self.spread(x, width=self._draft.width)
        for elimination in reversed(self._draft.eliminations):
            elimination.fill_value(full)
        return full

    def widened(self, x: Array) -> Array:
        """To a point of the original."""
        return self._filled(x)[: self._draft.n]

    def widened_ray(self, x: Array, direction: Array) -> Array:
        """The direction in the original. It is read off far along, past the eliminations' kinks."""
        far = FAR * max(largest(x), 1.0)
        return (self.widened(x + far * direction) - self.widened(x)) / far

    def spread(self, v: Array, absent: float = 0.0, width: int | None = None) -> Array:
        full = np.full(self._draft.width, absent)
        full[self._columns] = v
        return full[: width or self._draft.n]

    def tightened(self, x: Array) -> Array:
        """With the extra variables at their best, so that the value is the original's."""
        draft = self._draft
        if not draft.extras:
            return x
        full = self._filled(x)
        for k, best in reversed(list(enumerate(draft.extras))):
            value = best(full)
            full[draft.n + k] = value if np.isfinite(value) else full[draft.n + k]
        return full[self._columns]

    def duals(
        self, x: Array, prices: Array, dual_of: Callable[[form.Rows], Array] | None
    ) -> dict[int, Any]:
        """Of the constraints that left ψ. `prices` are the objective's and then the budgets'."""
        draft, by_rows = self._draft, self._by_rows
        answer = Answer(self._filled(x), dict(zip(map(id, draft.sums()), prices, strict=False)))
        answer.inequalities = np.zeros(by_rows.size)
        answer.equalities = np.zeros(draft.equalities.rows.size)
        blocks = [b for f in self.sums[int(not prices[0]) :] for b in f.rows.items]
        points = {b.name: b.loss.admitted(dual_of(b)) for b in blocks} if dual_of else {}
        slopes = {b.name: b.loss.slope(points[b.name]).mid for b in blocks if b.name in points}
        for rows, (name, at) in self._places.items():
            answer.hinges[rows] = np.zeros(at.stop - at.start)
            if name in points:
                answer.hinges[rows] = points[name][at]
                if loss_of(rows.match)[1] is None:  # its block keeps the rows in their order
                    answer.slopes[rows] = slopes[name][at]
        if by_rows.any() and points:
            answer.inequalities[by_rows] = prices[-1] * points[blocks[-1].name]
        for elimination in reversed(draft.eliminations):
            elimination.fill_duals(answer)
        found: dict[int, tuple[Any, Array]] = {}

        def entries(constraint: Any) -> Array:
            return found.setdefault(constraint.id, (constraint, np.zeros(constraint.size)))[1]

        for allowance, price in zip(draft.allowances, prices[1:], strict=False):
            if allowance.constraint is not None:
                entries(allowance.constraint)[allowance.entry] = price
        for stack, z in (
            (draft.inequalities, answer.inequalities),
            (draft.equalities, answer.equalities),
        ):
            parts = np.split(z, np.flatnonzero(np.diff(stack.owner)) + 1)
            for source, part in zip(stack.sources, parts, strict=False):
                if not isinstance(source, cp.Variable):
                    entries(source)[:] += part
        return {key: shaped(*pair) for key, pair in found.items()} | answer.duals


def assembled(
    original: Reading,
    draft: Draft,
    gone: list[cp.Variable],
    nodes: list[Weighted],
    constraints: list[Any],
    by_rows: Array,
    lifted: list[Any],
) -> Reduction:
    """`nodes` and `constraints` stay in ψ, and `by_rows` marks the inequalities that do not."""
    layout, ids = original.layout, {variable.id for variable in gone}
    kept = [variable for variable in layout.variables if variable.id not in ids]
    extras = draft.n + np.arange(len(draft.extras))
    columns = np.concatenate([*map(layout.columns, kept), extras]).astype(int)
    levels = [own_variable(extras.size, "levels")] if extras.size else []
    own = Layout(kept + levels)
    places: Places = {}
    f, *others = (_smooth(total, columns, places) for total in draft.sums())
    budgets = [
        Budget(g.smooth, _named(allowance.name))
        for g, allowance in zip(others, draft.allowances, strict=True)
    ]
    notes = [elimination.note for elimination in draft.eliminations]
    notes += [f"{describe(node)} is taken by its rows" for node in lifted]
    if by_rows.any():
        budgets.append(_rowwise_budget(draft, by_rows, columns))
        notes.append(f"{budgets[-1].name} is taken by its rows")
    terms = Summands(np.zeros(own.n), 0.0, nodes, EXACT)
    domains = [domain for part in (f, *others) for domain in part.domains]
    psi = WrittenPsi(draft.reader.for_layout(own), terms, constraints, domains)
    reading = replace(original, f=f, psi=psi, layout=own, terms=None, original=None, parts=None)
    return Reduction(original, reading, tuple(budgets), notes, draft, columns, places, by_rows)


def _named(source: Any) -> str:
    if isinstance(source, cp.Variable):
        return f"the attributes of {source.name()}"
    return source if isinstance(source, str) else describe(source)


def _rowwise_budget(draft: Draft, by_rows: Array, columns: Array) -> Budget:
    """Rows that are all ≤ 0 are a budget of nothing for their positive parts."""
    stack: Stack = draft.inequalities
    sources = {id(stack.sources[k]): stack.sources[k] for k in np.unique(stack.owner[by_rows])}
    first, total = next(iter(sources.values())), Sum(draft.width)
    name = _named(first) + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
    rows = stack.rows.gathered(np.flatnonzero(by_rows))
    total.terms.append(
        DraftTerm(
            Label(first, np.ones(1), len(sources)),
            Match(Hinge(rare=True), rows, np.ones(rows.size)),
        )
    )
    return Budget(_smooth(total, columns, {}).smooth, name, rowwise=True)


def _smooth(total: Sum, columns: Array, places: Places) -> Gathered:
    position = np.full(total.linear.size, -1)
    position[columns] = np.arange(columns.size)
    kinds: dict[Hashable, list[DraftTerm]] = {}
    for rows in _with_linear_terms_moved(total):
        found = rows.match
        small = isinstance(found.kind, Atom) and found.argument.small and not found.has_domain
        # Squares of single coordinates stay apart, since they become a ridge.
        small = small and not (isinstance(found.kind, Square) and found.weights.any())
        kinds.setdefault(found.kind if small else id(rows), []).append(rows)
    terms = []
    for group in kinds.values():
        label, found, start = group[0].label, group[0].match, 0
        if group[1:]:
            found = stacked(tuple(rows.match for rows in group))
            label = Label(label.node, label.weights, len(group), found.argument.size)
        for rows in group:
            places[rows] = label.name, slice(start, start := start + rows.match.argument.size)
        if any(np.any(position[term.used] < 0) for term in found.argument.terms):
            raise Declined("a term still holds a variable that is gone")
        terms.append((label, replace(found, argument=found.argument.renumbered(position))))
    sums = Summands.of(total.linear.total()[columns], total.constant.total(), [])
    return SmoothPart(terms, sums).gathered()


def _with_linear_terms_moved(total: Sum) -> list[DraftTerm]:
    """A linear term on the same data as an atom's rows joins them, where that is exact."""
    linear = [
        rows
        for rows in total.terms
        if isinstance(rows.match.kind, Square) and not rows.match.weights.any()
    ]
    linear = [
        rows
        for rows in linear
        if rows.match.linear_term is not None and not rows.match.argument.small
    ]
    hosts = [
        rows for rows in total.terms if isinstance(rows.match.kind, Atom) and rows not in linear
    ]
    moved = {rows for rows in linear if any(_joined(total, rows.match, host) for host in hosts)}
    return [rows for rows in total.terms if rows not in moved]


def _joined(total: Sum, linear: Match, host: DraftTerm) -> bool:
    rows, zeros = host.match.argument, np.zeros(host.match.argument.size)
    data = Affine([term for term in rows.terms if term.data is not None], zeros)
    line = as_multiple(linear.argument, data) if data.terms else None
    if (
        linear.linear_term is None
        or host.match.linear_term is not None
        or not line
        or line.roundings
    ):
        return False
    if not (line.slope.exact and is_power_of_two(line.slope.high)):
        return False
    linear_term = Extended.within(linear.linear_term * line.slope.high, linear.roundings)
    plain = rows.with_terms([term for term in rows.terms if term.data is None])
    total.add_linear(None, plain, linear_term.negated())
    added = host.match.added + float(np.abs(linear_term.high) @ np.abs(rows.offset))
    roundings = max(host.match.roundings, linear.roundings)
    host.match = replace(host.match, linear_term=linear_term.high, roundings=roundings, added=added)
    return True
