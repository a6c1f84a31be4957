"""Matched terms gathered into f."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...base import Array, ModelError, filled, is_zero, stored
from ...form import atoms
from ...form.blocks import Blocks
from ...form.quadratic import Ridge
from ...form.rows import Rows, Smooth
from ...kernels import Ball
from .affine import Affine
from .describe import Label
from .rules import Match
from .summands import Summands
from .tally import added
from .tree import is_finite


class Domain(NamedTuple):
    """rows ≥ 0, or rows = 0: a part of an atom's domain that ψ must enforce."""

    rows: Affine
    equal: bool
    name: Hashable


class Gathered(NamedTuple):
    """f, and what it leaves to ψ."""

    smooth: Smooth
    labels: Sequence[Any]
    domains: list[Domain]
    has_linear_term: bool  # some linear term is held by a block
    losses: Blocks[Any] | None = None  # as they were written, if f is in chunks


def ridge_of(found: Match, n: int) -> Ridge | None:
    """A sum of squares of single coordinates, as a ridge. Several of one coordinate stay rows,
    unless they are all about zero: their common centre would be rounded."""
    selection = found.argument.selection(n) if isinstance(found.kind, atoms.Square) else None
    if selection is None:
        return None
    rows, w = found.argument, found.weights
    columns, scale = selection[0], rows.exact_scale()
    mu = np.bincount(columns, 2 * w * scale.high * scale.high, n)
    roundings = found.roundings + 2 * scale.roundings + 1 + np.bincount(columns).max(initial=0)
    if rows.constant.is_zero:
        return Ridge(mu, filled(n, 0.0), roundings=roundings)
    live = np.flatnonzero(w)
    columns, scale = columns[live], scale.picked(live)
    if not scale.high.all() or np.bincount(columns).max(initial=0) > 1:
        return None
    centre = rows.constant.picked(live).over(scale).negated()
    high, low, radius = centre.mapped(lambda part: np.bincount(columns, part, n).astype(float))
    return Ridge(mu, high, low if isinstance(low, np.ndarray) else None, radius, roundings)


def loss_of(found: Match) -> tuple[atoms.Loss, Array | None]:
    """And the order in which it takes the rows, if that is not their own."""
    kind, size = found.kind, found.argument.size
    if isinstance(kind, atoms.Atom):
        return atoms.Separable(kind, found.weights), None
    if isinstance(kind, int):
        return atoms.LogSumExp(found.weights, kind), np.arange(size).reshape(-1, kind).T.ravel()
    if isinstance(kind, atoms.NormOfRows):
        return atoms.PNorm(kind.p, float(found.weights[0]), size), None
    if isinstance(kind, atoms.Scaled):
        return atoms.Perspective(kind.atom, found.weights), None
    return kind, None


def slope_of(found: Match, t: Array) -> Array:
    """Without the linear term."""
    loss, order = loss_of(found)
    return loss.evaluate(t)[1] if order is None else loss.evaluate(t[order])[1][np.argsort(order)]


def values_of(found: Match, x: Array) -> Array:
    """Of an atom's rows, one by one."""
    t, atom = found.argument.value(x), found.kind
    if isinstance(atom, atoms.Scaled):
        return found.weights * t[-1] * atom.atom.derivative(t[:-1] / t[-1], 0)
    assert isinstance(atom, atoms.Atom)
    values = found.weights * np.where(t <= atom.edge, atom.value_at_edge(), atom.derivative(t, 0))
    values += 0.0 if found.linear_term is None else found.linear_term * t
    return values + (0.0 if found.constant is None else found.constant.high)


def smooth_of(rows: Blocks[Rows], linear: Ball, constant: Ball, ridge: Ridge) -> Smooth:
    sums = Summands.of(linear, constant, [])
    return Smooth(rows, sums.linear, sums.constant, ridge, sums.folding)


class SmoothPart:
    """The matched terms as the pieces of f and the domains that are left to ψ."""

    def __init__(self, terms: Iterable[tuple[Label, Match]], sums: Summands) -> None:
        """`sums` are the linear term and the constant, with the matches' constants in it."""
        n = sums.linear.size
        self.linear = Ball(sums.linear, sums.folding.linear)
        self.constant = Ball(sums.constant, sums.folding.constant)
        self.ridge = Ridge.nothing(n)
        self.blocks: list[Rows] = []
        self.domains: list[Domain] = []
        self.labels: list[Label] = []
        for label, found in terms:
            numbers = (found.weights, found.argument.offset, found.linear_term)
            if not all(part is None or is_finite(stored(part)) for part in numbers):
                raise ModelError(f"the term {label} has a weight or offset that is NaN or infinite")
            self.labels.append(label)
            self._add(label, found)
        if not self.blocks:
            self.blocks.append(Rows.empty(n))

    @property
    def has_linear_term(self) -> bool:
        return any(block.linear_term is not None for block in self.blocks)

    def gathered(self) -> Gathered:
        smooth = smooth_of(Blocks(self.blocks), self.linear, self.constant, self.ridge)
        return Gathered(smooth, self.labels, self.domains, self.has_linear_term)

    def _add(self, label: Label, found: Match) -> None:
        n, argument = self.linear.mid.size, found.argument
        linear_term = (
            found.linear_term if found.linear_term is not None and found.linear_term.any() else None
        )
        self._add_domains(label, found)
        if linear_term is None and is_zero(found.weights):
            return
        if linear_term is None and (ridge := ridge_of(found, n)):
            if not is_zero(self.ridge.mu):
                ridge, constant = self.ridge.merged(ridge)
                self.constant = added(self.constant, constant)
            self.ridge = ridge
            return
        loss, order = loss_of(found)
        if order is not None:
            argument, linear_term = (
                argument.gathered(order),
                None if linear_term is None else linear_term[order],
            )
        offset = 0.0 if is_zero(argument.offset) else argument.offset
        A, rounding = argument.rounded_map(n)
        rounding = rounding._replace(weights=found.roundings, added=found.added)
        self.blocks.append(Rows(loss, A, offset, label.name, linear_term, rounding))

    def _add_domains(self, label: Label, found: Match) -> None:
        argument, edge = found.argument, getattr(found.kind, "edge", -math.inf)
        if found.nonneg:
            self.domains.append(Domain(argument, False, label))
        if found.zero is not None and found.zero.any():
            self.domains.append(Domain(argument.gathered(np.flatnonzero(found.zero)), True, label))
        if edge > -math.inf and not found.weights.all():
            # A row of weight zero drops out of the sum, and still keeps its domain.
            idle = argument.gathered(np.flatnonzero(found.weights == 0))
            self.domains.append(Domain(idle.shifted(-edge), False, label))


def merged(matches: list[tuple[cp.Expression, Match]]) -> Iterator[tuple[Label, Match]]:
    kinds: dict[Hashable, list[tuple[cp.Expression, Match]]] = {}
    for node, found in matches:
        small = isinstance(found.kind, atoms.Atom | int) and found.argument.small
        alone = (
            isinstance(found.kind, atoms.Square) and found.argument.entries == found.argument.size
        )
        key = (found.kind, found.nonneg, alone) if small else id(node)
        kinds.setdefault(key, []).append((node, found))
    for group in kinds.values():
        nodes, parts = zip(*group, strict=True)
        found = stacked(parts) if parts[1:] else parts[0]
        rows = found.weights.size if isinstance(found.kind, int) else found.argument.size
        yield Label(nodes[0], parts[0].written, len(group), rows), found


def stacked(parts: tuple[Match, ...]) -> Match:
    def joined(name: str, dtype: type) -> Array | None:
        arrays = [getattr(part, name) for part in parts]
        if all(array is None for array in arrays):
            return None
        blanks: list[Array] = [np.zeros(part.argument.size, dtype) for part in parts]
        return np.concatenate([b if a is None else a for a, b in zip(arrays, blanks, strict=True)])

    return Match(
        parts[0].kind,
        Affine.stack([part.argument for part in parts]),
        np.concatenate([part.weights for part in parts]),
        linear_term=joined("linear_term", float),
        nonneg=parts[0].nonneg,
        zero=joined("zero", bool),
        roundings=max(part.roundings for part in parts),
        added=sum(part.added for part in parts),
    )
