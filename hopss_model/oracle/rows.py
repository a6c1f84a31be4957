"""The blocks of f, wherever they live."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from .._base import Array
from .block import Block


def add(a: Any, b: Any) -> Any:
    """Add two blocks' answers: numbers and arrays add, lists join, tuples go entry by entry."""
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


def total(answers: Iterable[Any]) -> Any:
    return reduce(add, answers)


class Rows:
    """Blocks in this process's memory. A subclass that overrides both methods can move them."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    def gather(self, method: str, *arguments: Any) -> Any:
        """Call a method of `Block` on every block, and add the answers."""
        with np.errstate(all="ignore"):
            return total(getattr(block, method)(*arguments) for block in self.blocks)

    def transform(self, method: str, *arguments: Any) -> tuple[Rows, Array, float]:
        """Call a method that turns a block into blocks, a linear term and a constant."""
        blocks, linear, constant = self.gather(method, *arguments)
        return Rows(blocks), linear, constant
