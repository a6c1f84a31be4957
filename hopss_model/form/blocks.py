"""One item for each term of f, wherever the terms live.

All that is asked of them is a function of one item, whose answers add up. So the same code serves
terms in memory and terms on other machines.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
Item = TypeVar("Item")
Other = TypeVar("Other")


def add(a: Any, b: Any) -> Any:
    """Add two items' answers: numbers and arrays add, lists join, records go field by field."""
    return type(a)(*map(add, a, b)) if isinstance(a, tuple) else a + b


def total(answers: Iterable[Answer]) -> Answer:
    return reduce(add, answers)


class Blocks(Generic[Item]):
    """Items in this process's memory. There is at least one."""

    in_memory = True

    def __init__(self, items: Iterable[Item]) -> None:
        self.items = tuple(items)

    def sum(
        self,
        function: Callable[Concatenate[Item, Arguments], Answer],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Answer:
        """Call a function on every item, and add the answers."""
        with np.errstate(all="ignore"):
            if len(self.items) == 1:
                return function(self.items[0], *arguments, **keywords)
            return total(function(item, *arguments, **keywords) for item in self.items)

    def gather(
        self, function: Callable[[Item], Answer], combine: Callable[[Sequence[Answer]], Answer]
    ) -> Answer:
        """As `sum`. Answers that travel between machines are joined by `combine`."""
        return self.sum(function)

    def map(self, function: Callable[..., Other], *others: Blocks[Any]) -> Blocks[Other]:
        """The function of each item, and of the items in its place among the `others`."""
        with np.errstate(all="ignore"):
            places = zip(self.items, *(other.items for other in others), strict=True)
            return Blocks([function(*items) for items in places])

    def transform(self, function: Callable[[Item], list[Other]]) -> Blocks[Other]:
        """Each item replaced by those that the function makes of it."""
        return Blocks(self.sum(function))
