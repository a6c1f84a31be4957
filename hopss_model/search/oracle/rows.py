"""The blocks of f, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from ...base import Array, Matrix
from ...form.atoms import RowForm
from .block import Block
from .domain import EdgeRows, edge_rows
from .hessian import Where, factors

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def add(a: Any, b: Any) -> Any:
    """Add two blocks' answers: numbers and arrays add, lists join, records go field by field."""
    return type(a)(*map(add, a, b)) if isinstance(a, tuple) else a + b


def total(answers: Iterable[Answer]) -> Answer:
    return reduce(add, answers)


class Rows:
    """Blocks in this process's memory. A subclass that overrides every method can move them."""

    in_memory = True

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    def sum(
        self,
        function: Callable[Concatenate[Block, Arguments], Answer],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Answer:
        """Call a function on every block, and add the answers."""
        with np.errstate(all="ignore"):
            if len(self.blocks) == 1:
                return function(self.blocks[0], *arguments, **keywords)
            return total(function(block, *arguments, **keywords) for block in self.blocks)

    def transform(self, function: Callable[[Block], list[Block]]) -> Rows:
        """Each block replaced by those that the function makes of it."""
        return Rows(self.sum(function))

    def edge_rows(self, x: Array, count: int) -> list[EdgeRows]:
        """The rows that are deepest outside the domain at x, about `count` of them."""
        return self.sum(edge_rows, x, count)

    def factors(self, where: Where) -> list[tuple[Matrix, RowForm]]:
        """Pairs A and W whose products AᵀWA add up to the Hessian."""
        return self.sum(factors, where)
