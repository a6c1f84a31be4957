"""Linear terms such as −y'Xw, kept with the atom that has the same rows.

Folded into ⟨c, x⟩, they would be rounded, and the loss would have no lower bound row by row. Every
move here is exact. What cannot be moved, or is left over by a move, is folded with a bound.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import Array, stored
from ...form.maps import Data
from ...kernels import Ball, two_product
from ...kernels.exact import two_sum
from .affine import Affine, Term
from .extended import is_power_of_two
from .rules import Match
from .smooth import ridge_of
from .summands import Descent
from .tally import Tally, folded
from .tree import is_finite
from .twins import are_equal, fingerprint

_FEW = 4  # more linear terms than this on one matrix are joined, so that each atom looks at one


def tilted(
    descent: Descent, named: list[tuple[cp.Expression, Match]]
) -> list[tuple[cp.Expression, Match]]:
    """The matches, each with its tilt. All that remains of the linear terms goes to `descent`."""
    matches = [found for _, found in named]
    ledger = _Ledger(descent, matches)
    descent.push_down(ledger.takes)
    ledger.join()
    placed = list(matches)
    # Rows of weight zero come last, since the same rows may count in another atom.
    for idle in (False, True):
        placed = [ledger.moved_to(found, idle) for found in placed]
    placed = [ledger.closed(*pair) for pair in zip(matches, placed, strict=True)]
    ledger.fold()
    return [(node, found) for (node, _), found in zip(named, placed, strict=True)]


@dataclass
class _Entry:
    """Σ weights ∘ scale ∘ (data @ x[columns])[rows]. Weights turn to zero as they are moved."""

    data: Data
    columns: Array
    rows: Array
    scale: Array
    weights: Array

    @staticmethod
    def of(term: Term, weights: Array) -> _Entry:
        assert term.data is not None
        return _Entry(term.data, term.columns, term.rows, term.scale, weights)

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

    def as_tilt(self, places: Any, scale: Array) -> Array:
        """The same weights for rows of another scale; zero where that would round."""
        weights, own = self.weights[places], self.scale[places]
        if np.array_equal(stored(own), stored(scale)):
            return weights.copy()
        ratio = own / scale
        tilt = weights * ratio
        if is_power_of_two(ratio) and np.array_equal(ratio * scale, own):
            return tilt if is_finite(tilt) else np.zeros(tilt.size)
        exact = np.equal(two_product(tilt, scale), two_product(weights, own)).all(axis=0)
        return np.where(exact, tilt, 0.0)

    def clear(self, places: Any, mask: Array) -> None:
        self.weights[places] *= ~mask


class _Ledger:
    """The linear terms on the atoms' data, by matrix and columns."""

    def __init__(self, descent: Descent, matches: list[Match]) -> None:
        self._descent, self._reader, self._matches = descent, descent.reader, matches
        self._open: dict[Hashable, list[_Entry]] = {}
        self._left_over: list[_Entry] = []

    # Taking terms from the walk

    def takes(self, node: cp.Expression, kind: str, w: Ball) -> bool:
        """Take ⟨w, node⟩ if all its data are in the atoms too."""
        if not (self._terms and self._is_promising(node, kind) and is_finite(w.mid)):
            return False
        rows = self._reader.affine(node)
        twins = [self._twin(term) for term in rows.terms if term.data is not None]
        found = [term for term in twins if term is not None]
        if not found or len(found) < len(twins):
            return False
        for term in found:
            self._open.setdefault(_key(term), []).append(_Entry.of(term, w.mid[term.span].copy()))
        self._descent.add_plain_part(rows, w.mid)
        if np.ndim(w.radius):
            n = self._reader.layout.n
            self._descent.linear.widen(rows.linear_map(n).absolute(np.zeros(n), w.radius)[1])
            self._descent.constant.widen(float(np.abs(rows.offset) @ w.radius))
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
    def _fingerprints(self) -> set[Hashable]:
        return set(map(fingerprint, self._reader.matrices_read()))

    @cached_property
    def _terms(self) -> dict[Hashable, Term]:
        terms = (term for found in self._matches for term in found.argument.terms)
        return {_key(term): term for term in terms if term.data is not None}

    @cached_property
    def _look_alikes(self) -> dict[Hashable, list[Data]]:
        found: dict[Hashable, list[Data]] = {}
        for term in self._terms.values():
            assert term.data is not None
            found.setdefault(_likeness(term), []).append(term.data)
        return found

    def _twin(self, term: Term) -> Term | None:
        """The term on an atom's own matrix."""
        if _key(term) in self._terms:
            return term
        assert term.data is not None
        candidates = self._look_alikes.get(_likeness(term), [])
        for k, data in enumerate(candidates):
            if are_equal(data, term.data):
                candidates.append(candidates.pop(k))  # rows that are duplicates take turns
                return replace(term, data=data)
        return None

    def join(self) -> None:
        for entries in self._open.values():
            if len(entries) > _FEW and all(entry.rows.size <= _FEW for entry in entries):
                parts = zip(*((e.rows, e.scale, e.weights) for e in entries), strict=True)
                rows, scale, weights = map(np.concatenate, parts)
                entries[:] = [replace(entries[0], rows=rows, scale=scale, weights=weights)]

    # Moving them to the atoms

    def moved_to(self, found: Match, idle: bool) -> Match:
        """With the tilt that its rows of weight zero, or its other rows, can take."""
        rows = found.argument
        if not (self._open and any(map(self._entries, rows.terms))):
            return found
        allowed = (found.weights == 0) == idle
        if rows.size != allowed.size:
            allowed = np.repeat(allowed, rows.size // allowed.size)
        if not allowed.any() or ridge_of(found, self._reader.layout.n):
            return found
        tilt = found.tilt
        while (step := self._step(rows, allowed, tilt)) is not None:
            tilt = step if tilt is None else tilt + step
        return replace(found, tilt=tilt)

    def _entries(self, term: Term) -> list[_Entry]:
        entries = self._open.get(_key(term), []) if term.data is not None else []
        return [entry for entry in entries if entry.weights.any()]

    def _step(self, rows: Affine, allowed: Array, tilt: Array | None) -> Array | None:
        """Each row takes one weight, from its widest matrix first; None if there is none."""
        terms = sorted((t for t in rows.terms if t.data is not None), key=lambda t: -t.entries)
        if not any(map(self._entries, terms)):
            return None
        step = np.zeros(rows.size)
        sources = [self._draw(term, step, allowed, tilt) for term in terms]
        for term, drawn in zip(terms, sources, strict=True):
            self._pay(term, step[term.span] * ~drawn)
        return step if step.any() else None

    def _draw(self, term: Term, step: Array, allowed: Array, tilt: Array | None) -> Array:
        """Move weights on the term's matrix into `step`, and tell which of its rows got one."""
        drawn = np.zeros(term.at.size, bool)
        for entry in self._entries(term):
            mine, theirs = entry.aligned(term)
            at = term.span if isinstance(mine, slice) else term.at[mine]
            offer = entry.as_tilt(theirs, term.scale[mine])
            moves = (offer != 0) & allowed[at] & (step[at] == 0)
            if tilt is not None:
                moves &= two_sum(tilt[at], offer)[1] == 0
            step[at] += offer * moves
            drawn[mine] |= moves
            entry.clear(theirs, moves)
        return drawn

    def _pay(self, term: Term, due: Array) -> None:
        """A tilt acts on all terms of its row. Cancel that against the ledger, or leave it over."""
        for entry in self._entries(term) if due.any() else ():
            mine, theirs = entry.aligned(term)
            equal = (due[mine] != 0) & (entry.as_tilt(theirs, term.scale[mine]) == due[mine])
            entry.clear(theirs, equal)
            due[mine] = np.where(equal, 0.0, due[mine])
        if due.any():
            self._left_over.append(_Entry.of(term, -due))

    # What remains

    def closed(self, before: Match, after: Match) -> Match:
        """Account for the match's constant, and for what its new tilt does besides the data."""
        descent, rows = self._descent, after.argument
        if after.constant is not None:
            descent.constant.add_dot(*after.constant)
        if after.tilt is not None and after.tilt is not before.tilt:
            descent.add_plain_part(rows, -after.tilt)
            if before.tilt is not None:
                descent.add_plain_part(rows, before.tilt)
        if after.tilt is None or not ridge_of(after, self._reader.layout.n):
            return after
        # A ridge has no rows to hold a tilt.
        descent.add_plain_part(rows, after.tilt)
        terms = (term for term in rows.terms if term.data is not None)
        self._left_over += [_Entry.of(term, after.tilt[term.at]) for term in terms]
        return replace(after, tilt=None)

    def fold(self) -> None:
        """Add up the weights of each row of data first, so that a matrix is passed over once."""
        tallies: dict[Hashable, tuple[_Entry, Tally]] = {}
        for entry in (*(e for entries in self._open.values() for e in entries), *self._left_over):
            if entry.weights.any():
                _, tally = tallies.setdefault(_key(entry), (entry, Tally(entry.data.shape[0])))
                tally.add_products(entry.rows, entry.weights, entry.scale)
        for entry, tally in tallies.values():
            weights = tally.total()
            share = folded(entry.data, weights.mid, weights.radius)
            self._descent.linear.add(entry.columns, share.mid, share.radius)


def _key(term: Term | _Entry) -> Hashable:
    return id(term.data), term.columns.tobytes()


def _likeness(term: Term) -> Hashable:
    assert term.data is not None
    return fingerprint(term.data), term.columns.tobytes()
