"""Kinks, rounded off ever more finely, until few rows are left whose side is in doubt."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..atoms import Huber, PosPower, Separable
from ..base import Array
from ..model.rewrite.assembly import is_kinked
from ..oracle import Block, Oracle, Rows
from ..proof import Budget
from .working import fingerprints

_FIRST_WIDTH = 4  # times the rows' mean distance from their kinks
_LEAST_FALL, _MOST_FALL = 2, 12  # of a width, from one round to the next
_STIFFER = 30  # the same for the penalty on inequalities
_PER_UNKNOWN, _SPARE = 5, 100  # undecided rows that are aimed for
_FEW_ENOUGH, _TIED = 2.0, 0.6  # times that aim; and the share that stays, if the rest are ties


def _weights(block: Block) -> Array:
    assert isinstance(block.loss, Separable)
    return block.loss.weights


def _rounded(widths: dict[Hashable, float], block: Block) -> list[Block]:
    """max(t, 0) is t/2 + |t|/2, and Huber's function stands in for the second part."""
    if not is_kinked(block):
        return [block]
    w, width = _weights(block), widths[block.name]
    tilt = w / 2 if block.tilt is None else w / 2 + block.tilt
    loss = Separable(Huber(width / 2), w / (2 * width))
    return [Block(loss, block.A, block.b, block.name, tilt if tilt.any() else None)]


@dataclass
class Smoothing:
    """Each hinge is a parabola over its width. Inequalities get a quadratic penalty."""

    oracle: Oracle
    budgets: Sequence[Budget]
    widths: dict[Hashable, float]
    stiffness: float = 0.0
    _undecided: float = np.inf

    @staticmethod
    def around(x: Array, oracle: Oracle, budgets: Sequence[Budget], worth: float) -> Smoothing:
        """`worth` is about what the objective can gain."""
        found = Smoothing(oracle, budgets, {})
        for block in found.hinges:
            w = _weights(block)
            spread = float(w @ np.abs(np.where(w > 0, block.at(x).t, 0.0))) / (w.sum() or 1.0)
            found.widths[block.name] = _FIRST_WIDTH * spread or 1.0
        if walls := found.walls:
            found.stiffness = worth / (float(np.square(walls.at(x).t).sum()) or 1.0) * _STIFFER
        return found

    @property
    def walls(self) -> Block | None:
        return next(
            (budget.oracle.rows.blocks[0] for budget in self.budgets if budget.rowwise), None
        )

    @property
    def hinges(self) -> list[Block]:
        oracles = [self.oracle, *(budget.oracle for budget in self.budgets if not budget.rowwise)]
        return [block for oracle in oracles for block in oracle.rows.blocks if is_kinked(block)]

    @property
    def aim(self) -> int:
        return _PER_UNKNOWN * self.oracle.n + _SPARE

    def problem(self) -> tuple[Oracle, list[Budget]]:
        rounded = partial(_rounded, self.widths)
        blocks = self.oracle.rows.sum(rounded)
        if walls := self.walls:
            loss = Separable(PosPower(2.0), np.full(walls.loss.size, self.stiffness / 2))
            blocks.append(walls.with_loss(loss))
        own = self.oracle
        budgets = [
            b._replace(oracle=b.oracle.transformed(rounded)) for b in self.budgets if not b.rowwise
        ]
        return Oracle(Rows(blocks), own.linear, own.constant, own.ridge), budgets

    def blur(self, x: Array) -> float:
        """About what the smoothing changes in the objective, and so how well it is worth solving."""
        total = 0.0
        for block in filter(is_kinked, self.oracle.rows.blocks):
            width = self.widths[block.name]
            total += width / 8 * float(_weights(block) @ (np.abs(block.at(x).t) < width / 2))
        if walls := self.walls:
            total += self.stiffness / 2 * float(np.square(np.maximum(walls.at(x).t, 0.0)).sum())
        return total

    def in_doubt(self, x: Array) -> dict[Hashable, Array]:
        """By block, the rows near their kinks. They are never fewer than half of the aim."""
        distances = self._distances(x)
        joined = np.concatenate([np.zeros(0), *distances.values()])
        rank = min(self.aim // 2, joined.size - 1)
        reach = max(1.0, np.partition(joined, rank)[rank]) if joined.size else 1.0
        return {name: own <= reach for name, own in distances.items()}

    def _distances(self, x: Array) -> dict[Hashable, Array]:
        """In widths. An inequality's width is the largest miss, or else the least slack."""
        found = {}
        for block in self.hinges:
            own = np.abs(block.at(x).t) / self.widths[block.name]
            found[block.name] = np.where(_weights(block) > 0, own, np.inf)
        if walls := self.walls:
            t = walls.at(x).t
            found[walls.name] = np.maximum(-t, 0.0) / (
                abs(t.max()) or float(np.abs(t).mean()) or 1.0
            )
        return found

    def narrow(self, x: Array) -> bool:
        """Sharpen the kinks for another round, unless few rows are in doubt, or only ties."""
        blocks, distances = [*self.hinges, *filter(None, [self.walls])], self._distances(x)
        count = sum(
            np.unique(
                fingerprints(b)[distances[b.name] <= 1] + b.at(x).t[distances[b.name] <= 1]
            ).size
            for b in blocks
        )
        before, self._undecided = self._undecided, count
        if count <= _FEW_ENOUGH * self.aim or (
            count > _TIED * before and 4 * count < sum(b.loss.size for b in blocks)
        ):
            return False
        fall = np.clip(count / self.aim, _LEAST_FALL, _MOST_FALL)
        self.widths = {name: width / fall for name, width in self.widths.items()}
        self.stiffness *= _STIFFER
        return True
