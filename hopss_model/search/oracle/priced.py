"""A form's budgets as the search sees them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...base import Array
from ...check import budgets as exact
from ...form.blocks import Blocks
from ...form.rows import Budget
from .block import Block
from .oracle import Oracle


class BudgetOracle(NamedTuple):
    """As a `Budget`."""

    oracle: Oracle
    name: str
    rowwise: bool = False


def priced(oracle: Oracle, budgets: Sequence[BudgetOracle], prices: Array) -> Oracle:
    """f + Σλg. The blocks keep their names, and those of f their caches."""
    data = [Budget(budget.oracle.as_data(), budget.name, budget.rowwise) for budget in budgets]
    f, own = exact.priced(oracle.as_data(), data, prices), oracle.rows.items
    blocks = Blocks([*own, *map(Block, f.rows.items[len(own) :])])
    return Oracle(blocks, f.linear, f.constant, f.ridge, f.folding)
