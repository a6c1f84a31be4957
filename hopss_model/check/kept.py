"""The checks of one term, with their results kept on its block."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base import Array, key_of
from ..search.oracle import Block
from . import rows


class DualRows(NamedTuple):
    name: str
    propose: Callable[[Block], Array]

    def of(self, block: Block) -> Array:
        def admitted() -> Array:
            proposed = np.array(self.propose(block), dtype=float).reshape(block.loss.size)
            return block.loss.admitted(proposed)

        return block.kept("dual point", self.name, admitted)


def _values(block: Block, x: Array, precise: bool) -> rows.RowValues:
    return block.kept(f"rows {precise}", key_of(x), lambda: rows.row_values(block.rows, x, precise))


def value_of_rows(block: Block, x: Array, precise: bool) -> rows.RowsValue:
    def compute() -> rows.RowsValue:
        return rows.value_of_rows(block.rows, _values(block, x, precise), precise)

    return block.kept(f"value {precise}", key_of(x), compute)


def noise_of_data(block: Block, x: Array, share: float) -> float:
    return rows.noise_of_data(block.rows, _values(block, x, False).t, share)


def tangent_of_rows(block: Block, x: Array, dual: DualRows, precise: bool) -> rows.RowsTangent:
    return rows.tangent_of_rows(block.rows, _values(block, x, precise), dual.of(block), precise)


def slope_terms(block: Block, dual: DualRows) -> Array:
    return rows.slope_terms(block.rows, dual.of(block))


def columns_in_rows(block: Block) -> Array:
    return rows.columns_in_rows(block.rows)
