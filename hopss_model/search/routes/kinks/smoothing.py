"""Kinks, rounded off ever more finely, until few rows are left whose side is in doubt."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ....base import Array
from ....compile.reductions.assembly import is_kinked
from ....form.atoms import Huber, PosPower, Separable, Square
from ....form.blocks import Blocks
from ....form.rows import Rows
from ...oracle import Block, Oracle
from ...oracle.priced import BudgetOracle
from .working import fingerprints, is_rare, weights_of

_FIRST_WIDTH = 2  # times the rows' mean distance from their kinks
_LEAST_FALL, _MOST_FALL = 3, 16  # of a width, from one round to the next
_STIFFER = 30  # the same for the penalty on inequalities
_PER_UNKNOWN, _SPARE = 5, 100  # rows in doubt that are aimed for
_FEW_ENOUGH = 3  # times that aim
_TIED, _MOST_TIES = 0.5, 0.25  # of the rows in doubt that stay so, and of all rows


class Zone(NamedTuple):
    """Across it, a hinge's slope rises from 0 to 1. It is `middle` at the kink."""

    width: float
    middle: float

    def slopes(self, t: Array) -> Array:
        return np.clip(self.middle + t / self.width, 0.0, 1.0)


class Smoothing:
    """Each hinge becomes a parabola over its zone. Inequalities get a quadratic penalty."""

    def __init__(
        self, x: Array, oracle: Oracle, budgets: Sequence[BudgetOracle], worth: float
    ) -> None:
        """`worth` is about what the objective can gain from x."""
        self.oracle, self.budgets = oracle, [budget for budget in budgets if not budget.rowwise]
        self.row_limits = next((b.oracle.rows.items[0] for b in budgets if b.rowwise), None)
        oracles = [oracle, *(budget.oracle for budget in self.budgets)]
        self.hinges = [block for f in oracles for block in f.rows.items if is_kinked(block)]
        self.blocks = [*self.hinges, self.row_limits] if self.row_limits else self.hinges
        self.is_needed = not all(map(is_rare, self.blocks))  # or else the misses show the rows
        self.aim, self._doubtful = _PER_UNKNOWN * x.size + _SPARE, np.inf
        self.zones, self.stiffness = (
            {block.name: _first_zone(block, x) for block in self.hinges},
            0.0,
        )
        if self.row_limits:
            self.stiffness = (
                _STIFFER * worth / (float(np.square(self.row_limits.at(x).t).sum()) or 1.0)
            )

    def problem(self) -> tuple[Oracle, list[BudgetOracle]]:
        own, blocks = self.oracle, self.oracle.rows.sum(self._rounded)
        if row_limits := self.row_limits:
            weights = np.full(row_limits.loss.size, self.stiffness / 2)
            blocks.append(row_limits.with_loss(Separable(PosPower(2.0), weights)))
        budgets = [b._replace(oracle=b.oracle.transformed(self._rounded)) for b in self.budgets]
        budgets = [self._levelled(*pair) for pair in zip(self.budgets, budgets, strict=True)]
        return Oracle(Blocks(blocks), own.linear, own.constant, own.ridge), budgets

    def _rounded(self, block: Block) -> list[Block]:
        """max(t, 0) is t/2 + |t|/2, and Huber's function stands in for the second part."""
        if not is_kinked(block):
            return [block]
        w, (width, middle) = weights_of(block), self.zones[block.name]
        if not self.is_needed:  # then it only tells the scales, wherever the rows lie
            return [block.with_loss(Separable(Square(), w / (w.size * width)))]
        linear_term = w / 2 if block.linear_term is None else w / 2 + block.linear_term
        loss, b = Separable(Huber(width / 2), w / (2 * width)), block.b + width * (middle - 0.5)
        return [
            Block(Rows(loss, block.A, b, block.name, linear_term if linear_term.any() else None))
        ]

    def _levelled(self, exact: BudgetOracle, rounded: BudgetOracle) -> BudgetOracle:
        """With the constant at which it is nowhere above the exact one, and equal at the kinks."""
        shift = 0.0
        for block in filter(is_kinked, exact.oracle.rows.items):
            width, middle = self.zones[block.name]
            u, linear_term = (
                width * (middle - 0.5),
                0.0 if block.linear_term is None else block.linear_term.sum(),
            )
            shift += weights_of(block).sum() * (u * u / (2 * width) + u / 2) + linear_term * u
        return rounded._replace(oracle=rounded.oracle.transformed(lambda b: [b], -shift))

    def blur(self, x: Array) -> float:
        """About what the smoothing changes in the objective: solving it better is wasted."""
        total = 0.0
        for block in filter(is_kinked, self.oracle.rows.items):
            t = np.where(weights_of(block) > 0, block.at(x).t, 0.0)
            total += float(
                weights_of(block) @ (np.maximum(t, 0) - self.zones[block.name].slopes(t) * t)
            )
        if self.row_limits:
            total += self.stiffness * float(
                np.square(np.maximum(self.row_limits.at(x).t, 0.0)).sum()
            )
        return total

    def in_doubt(self, x: Array) -> dict[Hashable, Array]:
        """By block, the rows near their kinks. They are never fewer than half of the aim."""
        if not self.is_needed:
            return {block.name: _some_rows(block.at(x).t, self.aim // 4) for block in self.blocks}
        distances = self._distances(x)
        joined = np.concatenate([np.zeros(0), *distances.values()])
        rank = min(self.aim // 2, joined.size - 1)
        reach = max(1.0, np.partition(joined, rank)[rank]) if joined.size else 1.0
        return {name: own <= reach for name, own in distances.items()}

    def _distances(self, x: Array) -> dict[Hashable, Array]:
        """From the kink, in units of twice the farthest that a row inside the zone lies from it."""
        found = {}
        for block in self.hinges:
            t, live = block.at(x).t, weights_of(block) > 0
            slopes = self.zones[block.name].slopes(t)
            reach = np.abs(t[live & (slopes > 0) & (slopes < 1)]).max(initial=0.0)
            found[block.name] = np.where(live, np.abs(t), np.inf) / (
                2 * reach or self.zones[block.name].width / self.aim
            )
        if self.row_limits:
            t = self.row_limits.at(x).t
            found[self.row_limits.name] = np.maximum(-t, 0.0) / (
                abs(t.max()) or float(np.abs(t).mean()) or 1.0
            )
        return found

    def narrow(self, x: Array) -> bool:
        """Sharpen the kinks for another round, unless few rows are in doubt, or only ties."""
        distances, rows = self._distances(x), sum(block.loss.size for block in self.blocks)
        near = [(block, np.flatnonzero(distances[block.name] <= 1)) for block in self.blocks]
        count = sum(at.size for _, at in near)
        if count < _MOST_TIES * rows or count <= 16 * self.aim:
            count = sum(np.unique(fingerprints(b)[at] + b.at(x).t[at]).size for b, at in near)
        before, self._doubtful = self._doubtful, count
        if count <= _FEW_ENOUGH * self.aim or _TIED * before < count < _MOST_TIES * rows:
            return False
        fall = np.clip(count / self.aim, _LEAST_FALL, _MOST_FALL)
        for block in self.hinges:
            zone = self.zones[block.name]
            slopes = zone.slopes(block.at(x).t)
            inside = slopes[(slopes > 0) & (slopes < 1)]
            self.zones[block.name] = Zone(
                zone.width / fall, inside.mean() if inside.size else zone.middle
            )
        self.stiffness *= _STIFFER
        return True


def _some_rows(t: Array, count: int) -> Array:
    """The highest, and as many from all over."""
    chosen = np.arange(t.size) % max(t.size // count, 1) == 0
    chosen[np.argpartition(-t, min(count, t.size - 1))[:count]] = True
    return chosen


def _first_zone(block: Block, x: Array) -> Zone:
    w = weights_of(block)
    total = w.sum() or 1.0
    spread = float(w @ np.abs(np.where(w > 0, block.at(x).t, 0.0))) / total
    rest = 0.0 if block.linear_term is None else -block.linear_term.sum() / total
    return Zone(_FIRST_WIDTH * spread or 1.0, min(max(rest, 0.0), 1.0))
