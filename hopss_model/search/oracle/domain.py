"""The rows of a block whose atom lives on a half-line."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...base import Array, Matrix
from ...form.blocks import total
from .block import Block


class EdgeRows(NamedTuple):
    """The rows `at` of a block, which must satisfy A x + b > 0."""

    block: Hashable
    at: Array
    A: Matrix
    b: Array

    def some(self, index: Array) -> EdgeRows:
        return EdgeRows(self.block, self.at[index], self.A[index], self.b[index])


def rows_with_edge(block: Block) -> int:
    return block.loss.size if block.loss.edge > -math.inf else 0


def edge_rows(block: Block, x: Array, count: int) -> list[EdgeRows]:
    """The `count` rows that are deepest outside the domain at x, or nearest to its edge."""
    room = block.loss.room(block.at(x).t)
    index = np.flatnonzero(np.isfinite(room))
    if not index.size:
        return []
    if index.size > count:
        index = np.sort(index[np.argpartition(room[index], count)[:count]])
    return [EdgeRows(block.name, index, block.A.explicit(index), block.rows.edge_offsets()[index])]


def deepest(x: Array, count: int, answers: Sequence[list[EdgeRows]]) -> list[EdgeRows]:
    """`count` rows in all: that many from every chunk could be the whole matrix."""
    parts: list[EdgeRows] = total(answers)
    if not parts:
        return []
    room = np.concatenate([rows.A @ x + rows.b for rows in parts])
    kept = np.zeros(room.size, bool)
    kept[np.argsort(room, kind="stable")[:count]] = True
    masks = np.split(kept, np.cumsum([rows.b.size for rows in parts[:-1]]))
    return [rows.some(mask) for rows, mask in zip(parts, masks, strict=True) if mask.any()]


def without_rows(rows: Mapping[Hashable, Array], block: Block) -> list[Block]:
    """The block with weight zero in those of `rows` that are its own."""
    if block.name not in rows:
        return [block]
    return [block.with_loss(block.loss.without_edge_rows(rows[block.name])[0])]


def value_at_edge(block: Block, rows: Mapping[Hashable, Array]) -> float:
    """The value of those rows, were they at the edge."""
    return block.loss.without_edge_rows(rows[block.name])[1] if block.name in rows else 0.0
