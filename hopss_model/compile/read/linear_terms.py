"""Linear terms such as −y'Xw, kept with the atom that has the same rows.

Folded into ⟨c, x⟩, they would be rounded, and the loss would have no lower bound row by row. Every
move here is exact, so it adds no rounding to those that the weights and scales came with. What
cannot be moved, or is left over by a move, is folded with a bound.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import Array, is_zero, stored
from ...form.maps import Data
from ...kernels import Ball, summing_error, two_product
from ...kernels.error_free import two_sum
from .affine import Affine, Term
from .extended import Extended, is_power_of_two
from .gathering import ridge_of
from .rules import Match
from .summands import SumWalk
from .tally import Tally, folded
from .tree import is_finite
from .twins import are_equal, fingerprint, have_same_rounding

_FEW = 4  # more linear terms than this on one matrix are joined, so that each atom looks at one


def with_linear_terms(
    walk: SumWalk, named: list[tuple[cp.Expression, Match]]
) -> list[tuple[cp.Expression, Match]]:
    """The matches, each with its part of the linear terms. All that remains goes to `walk`."""
    matches = [found for _, found in named]
    ledger = _Ledger(walk, matches)
    walk.push_down(ledger.takes)
    ledger.join()
    placed = list(matches)
    # Rows of weight zero come last, since the same rows may count in another atom.
    for idle in (False, True):
        placed = [ledger.moved_to(found, idle) for found in placed]
    placed = [ledger.closed(found) for found in placed]
    ledger.fold_plain_parts()
    ledger.fold()
    return [(node, found) for (node, _), found in zip(named, placed, strict=True)]


@dataclass
class _Entry:
    """Σ weights ∘ scale ∘ (data @ x[columns])[rows]. Weights turn to zero as they are moved."""

    term: Term  # that it came from
    data: Data
    columns: Array
    rows: Array
    scale: Array
    weights: Array

    @staticmethod
    def of(term: Term, weights: Array) -> _Entry:
        assert term.data is not None
        return _Entry(term, term.data, term.columns, term.rows, term.scale, weights)

    @cached_property
    def _places(self) -> Array:
        places = np.full(self.data.shape[0], -1)
        places[self.rows] = np.arange(self.rows.size)
        return places

    def aligned(self, term: Term) -> tuple[Any, Any]:
        """Places in the term and in this entry that are the same row of data, each once."""
        if term.rows is self.rows or np.array_equal(term.rows, self.rows):
            return slice(None), slice(None)
        places, first = np.unique(self._places[term.rows], return_index=True)
        return first[places >= 0], places[places >= 0]

    def rescaled(self, places: Any, scale: Array) -> Array:
        """The same weights for rows of another scale; zero where that would round."""
        weights, own = self.weights[places], self.scale[places]
        if np.array_equal(stored(own), stored(scale)):
            return weights.copy()
        ratio = own / scale
        linear_term = weights * ratio
        if is_power_of_two(ratio) and np.array_equal(ratio * scale, own):
            return linear_term if is_finite(linear_term) else np.zeros(linear_term.size)
        exact = np.equal(two_product(linear_term, scale), two_product(weights, own)).all(axis=0)
        return np.where(exact, linear_term, 0.0)

    def clear(self, places: Any, mask: Array) -> None:
        self.weights[places] *= ~mask


class _Ledger:
    """The linear terms on the atoms' data, by matrix and columns."""

    def __init__(self, walk: SumWalk, matches: list[Match]) -> None:
        self._walk, self._reader, self._matches = walk, walk.reader, matches
        self._open: dict[Hashable, list[_Entry]] = {}
        self._left_over: list[_Entry] = []
        self._plain: list[tuple[Affine, Array]] = []  # ⟨weights, rows⟩ without their data
        self._roundings = 0.0  # in the weights of all these
        self._written = 0.0  # the size of the constants in the terms that were taken

    # Taking terms from the walk

    def takes(self, node: cp.Expression, kind: str, w: Ball) -> bool:
        """Take ⟨w, node⟩ if all its data are in the atoms too."""
        if not (self._terms and self._is_promising(node, kind) and is_finite(w.mid)):
            return False
        if np.ndim(w.radius) and np.any((w.mid == 0) & (w.radius > 0)):
            return False  # a linear term's error is a share of itself
        rows = self._reader.affine(node)
        twins = [self._twin(term) for term in rows.terms if term.data is not None]
        found = [term for term in twins if term is not None]
        if not found or len(found) < len(twins):
            return False
        for term in found:
            self._open.setdefault(_key(term), []).append(_Entry.of(term, w.mid[term.span].copy()))
        self._plain.append((rows, w.mid))
        self._written += _size_of_offset(rows, w.mid)
        own = Extended(w.mid, 0.0, w.radius).roundings + _roundings_in_scales(found)
        self._roundings = max(self._roundings, own + self._roundings_in_atoms)
        return True

    def _is_promising(self, node: cp.Expression, kind: str) -> bool:
        """Reading any other node as rows could multiply its data out for nothing."""
        if self._reader.has_read(node):
            return True
        if kind == "product":
            return fingerprint(self._reader.product(node)[1]) in self._fingerprints
        if kind != "AddExpression" or node.ndim < 2:
            return False
        # The many small terms of X @ W + b are joined into one matrix when they are added.
        products = [arg for arg in node.args if self._reader.kind(arg) == "product"]
        return bool(products) and self._is_promising(products[0], "product")

    @cached_property
    def _roundings_in_atoms(self) -> float:
        return _roundings_in_scales([t for found in self._matches for t in found.argument.terms])

    @cached_property
    def _fingerprints(self) -> set[Hashable]:
        return set(map(fingerprint, self._reader.matrices_read()))

    @cached_property
    def _terms(self) -> dict[Hashable, Term]:
        terms = (term for found in self._matches for term in found.argument.terms)
        return {_key(term): term for term in terms if term.data is not None}

    @cached_property
    def _look_alikes(self) -> dict[Hashable, list[Term]]:
        found: dict[Hashable, list[Term]] = {}
        for term in self._terms.values():
            found.setdefault(_likeness(term), []).append(term)
        return found

    def _twin(self, term: Term) -> Term | None:
        """The term on an atom's own matrix."""
        if _key(term) in self._terms:
            return term
        assert term.data is not None
        candidates = self._look_alikes.get(_likeness(term), [])
        for k, other in enumerate(candidates):
            if other.data and have_same_rounding(other, term) and are_equal(other.data, term.data):
                candidates.append(candidates.pop(k))  # rows that are duplicates take turns
                return replace(term, data=other.data)
        return None

    def join(self) -> None:
        for entries in self._open.values():
            if len(entries) > _FEW and all(entry.rows.size <= _FEW for entry in entries):
                parts = zip(*((e.rows, e.scale, e.weights) for e in entries), strict=True)
                rows, scale, weights = map(np.concatenate, parts)
                entries[:] = [replace(entries[0], rows=rows, scale=scale, weights=weights)]

    # Moving them to the atoms

    def moved_to(self, found: Match, idle: bool) -> Match:
        """With the linear term that its rows of weight zero, or its other rows, can take."""
        rows = found.argument
        if not (self._open and any(map(self._entries, rows.terms))):
            return found
        allowed = (found.weights == 0) == idle
        if rows.size != allowed.size:
            allowed = np.repeat(allowed, rows.size // allowed.size)
        if not allowed.any() or ridge_of(found, self._reader.layout.n):
            return found
        while (step := self._step(rows, allowed, found.linear_term)) is not None:
            self._plain.append((rows, -step))
            size = _size_of_offset(rows, step)
            added, self._written = max(size - self._written, 0.0), max(self._written - size, 0.0)
            linear_term, roundings = step, self._roundings
            if found.linear_term is not None:
                before = Extended.within(found.linear_term, found.roundings)
                total = before.plus(Extended.within(step, roundings))
                linear_term, roundings = total.high, total.roundings
            roundings = max(found.roundings, roundings)
            found = replace(
                found, linear_term=linear_term, roundings=roundings, added=found.added + added
            )
        return found

    def _entries(self, term: Term) -> list[_Entry]:
        entries = self._open.get(_key(term), []) if term.data is not None else []
        return [entry for entry in entries if entry.weights.any()]

    def _step(self, rows: Affine, allowed: Array, linear_term: Array | None) -> Array | None:
        """Each row takes one weight, from its widest matrix first; None if there is none."""
        terms = sorted((t for t in rows.terms if t.data is not None), key=lambda t: -t.entries)
        if not any(map(self._entries, terms)):
            return None
        step = np.zeros(rows.size)
        sources = [self._draw(term, step, allowed, linear_term) for term in terms]
        for term, drawn in zip(terms, sources, strict=True):
            self._pay(term, step[term.span] * ~drawn)
        return step if step.any() else None

    def _draw(self, term: Term, step: Array, allowed: Array, linear_term: Array | None) -> Array:
        """Move weights on the term's matrix into `step`, and tell which of its rows got one."""
        drawn = np.zeros(term.at.size, bool)
        for entry in self._entries(term):
            mine, theirs = entry.aligned(term)
            at = term.span if isinstance(mine, slice) else term.at[mine]
            offer = entry.rescaled(theirs, term.scale[mine])
            moves = (offer != 0) & allowed[at] & (step[at] == 0)
            if linear_term is not None:
                moves &= two_sum(linear_term[at], offer)[1] == 0
            step[at] += offer * moves
            drawn[mine] |= moves
            entry.clear(theirs, moves)
        return drawn

    def _pay(self, term: Term, due: Array) -> None:
        """A step acts on all terms of its row. Cancel that against the ledger, or leave it over."""
        for entry in self._entries(term) if due.any() else ():
            mine, theirs = entry.aligned(term)
            equal = (due[mine] != 0) & (entry.rescaled(theirs, term.scale[mine]) == due[mine])
            entry.clear(theirs, equal)
            due[mine] = np.where(equal, 0.0, due[mine])
        if due.any():
            self._left_over.append(_Entry.of(term, -due))

    # What remains

    def closed(self, found: Match) -> Match:
        """Account for the match's constant, and for a linear term that it cannot hold."""
        if found.constant is not None:
            self._walk.constant.add_sum(found.constant)
        if found.linear_term is None or not ridge_of(found, self._reader.layout.n):
            return found
        # A ridge has no rows to hold a linear term.
        rows, linear_term = found.argument, found.linear_term
        self._plain.append((rows, linear_term))
        self._roundings = max(self._roundings, found.roundings + self._roundings_in_atoms)
        terms = (term for term in rows.terms if term.data is not None)
        self._left_over += [_Entry.of(term, linear_term[term.at]) for term in terms]
        return replace(found, linear_term=None)

    def fold_plain_parts(self) -> None:
        """What a move does to an intercept usually cancels the linear term's own part there. Then
        the roundings of their weights cancel too."""
        if not self._plain:
            return
        walk, share = self._walk, summing_error(self._roundings)
        linear, constant = Tally(walk.linear.size), Tally(1)
        sizes, size = np.zeros(linear.size), 0.0
        for rows, weights in self._plain:
            linear.add_plain_terms(rows, Extended(weights))
            constant.add_dot(Extended(weights), rows.constant)
            if share:
                size += _size_of_offset(rows, weights)
                for term in (term for term in rows.terms if term.data is None):
                    own = np.abs(weights[term.span] * term.scale)
                    sizes += np.bincount(term.rows, own, sizes.size)
        walk.linear.add_unless_cancelled(linear, share * sizes)
        walk.constant.add_unless_cancelled(constant, np.array([share * size]))

    def fold(self) -> None:
        """Add up the weights of each row of data first, so that a matrix is passed over once."""
        tallies: dict[Hashable, tuple[_Entry, Tally]] = {}
        for entry in (*(e for entries in self._open.values() for e in entries), *self._left_over):
            if entry.weights.any():
                _, tally = tallies.setdefault(_key(entry), (entry, Tally(entry.data.shape[0])))
                own = Extended.within(entry.weights, self._roundings)
                tally.add_products(entry.rows, own, Extended(entry.scale))
        for entry, tally in tallies.values():
            weights = tally.total()
            for data in filter(None, (entry.data, entry.term.lost)):
                share = folded(data, weights.mid, weights.radius)
                self._walk.linear.add(entry.columns, share.mid, share.radius)
            if (error := entry.term.error) is not None:
                radius = np.linalg.norm(weights.size) * error
                self._walk.linear.add(entry.columns, np.zeros(error.size), radius)


def _roundings_in_scales(terms: list[Term]) -> float:
    return max((term.factor.roundings for term in terms if term.data is not None), default=0.0)


def _size_of_offset(rows: Affine, weights: Array) -> float:
    if is_zero(rows.offset):
        return 0.0
    return float(np.sum(np.abs(weights * rows.offset), where=weights != 0))


def _key(term: Term | _Entry) -> Hashable:
    return id(term.data), term.columns.tobytes()


def _likeness(term: Term) -> Hashable:
    assert term.data is not None
    return fingerprint(term.data), term.columns.tobytes()
