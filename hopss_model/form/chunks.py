"""Items that stay on Dask's workers. Only their answers travel, added up in a tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Concatenate

from ..base import import_extra
from ..kernels import counting
from .blocks import Answer, Arguments, Blocks, Item, Other, total
from .rows import Rows

_FAN_IN = 16  # answers that one task adds


class Chunk:
    """One chunk's items, and what its reading leaves over for the client."""

    def __init__(self, blocks: Blocks[Any], size: int, rest: Any = None) -> None:
        self.blocks, self.size, self.rest = blocks, size, rest
        self.source: Any = None  # what the items were read from

    @staticmethod
    def of(terms: Sequence[Rows], rest: Any) -> Chunk:
        numbers = sum(rows.A.entries + rows.loss.size for rows in terms)
        return Chunk(Blocks(terms), 8 * numbers, rest)

    def __sizeof__(self) -> int:
        # Dask moves tasks to their data only if it knows that the data are large.
        return self.size


class ChunkedBlocks(Blocks[Item]):
    """Persisted chunks. They keep their lineage, so Dask rebuilds those of a lost worker."""

    in_memory = False

    def __init__(self, chunks: Sequence[Any], scheduler: Any = None) -> None:
        """`chunks` are delayed `Chunk`s. The scheduler that is current now keeps them for good."""
        dask = import_extra("dask", "dask")
        self._scheduler = scheduler or dask.base.get_scheduler(collections=chunks)
        self._chunks = dask.persist(*chunks, scheduler=self._scheduler)

    def sum(
        self,
        function: Callable[Concatenate[Item, Arguments], Answer],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Answer:
        return self._reduce(partial(_answer, function, arguments, keywords), total)

    def gather(
        self, function: Callable[[Item], Answer], combine: Callable[[Sequence[Answer]], Answer]
    ) -> Answer:
        return self._reduce(partial(_answer, function, (), {}), combine)

    def map(self, function: Callable[..., Other], *others: Any) -> Blocks[Other]:
        task = _task(partial(_mapped, function))
        places = zip(self._chunks, *(other._chunks for other in others), strict=True)
        return ChunkedBlocks([task(*chunks) for chunks in places], self._scheduler)

    def transform(self, function: Callable[[Item], list[Other]]) -> Blocks[Other]:
        task = _task(partial(_transformed, function))
        return ChunkedBlocks([task(chunk) for chunk in self._chunks], self._scheduler)

    def sources(self) -> Blocks[Any]:
        """What each chunk was read from."""
        return ChunkedBlocks(list(map(_task(_source), self._chunks)), self._scheduler)

    def rest(self) -> Any:
        """The sum of what the chunks leave over. This waits for them, and raises their errors."""
        return self._reduce(_rest, total)

    def _reduce(self, function: Callable[[Chunk], Any], combine: Callable[[Any], Any]) -> Any:
        # The tree is fixed, so the rounding does not depend on which worker is first.
        level, task = list(map(_task(function), self._chunks)), _task(combine)
        while True:
            level = [task(level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
            if len(level) == 1:
                return level[0].compute(scheduler=self._scheduler, optimize_graph=False)


def _task(function: Callable[..., Any]) -> Any:
    return import_extra("dask", "dask").delayed(function, pure=False)


def _answer(function: Any, arguments: tuple[Any, ...], keywords: Any, chunk: Chunk) -> Any:
    with counting(1):  # the threads are Dask's
        return chunk.blocks.sum(function, *arguments, **keywords)


def _mapped(function: Callable[..., Any], chunk: Chunk, *others: Chunk) -> Chunk:
    with counting(1):
        return Chunk(chunk.blocks.map(function, *(other.blocks for other in others)), chunk.size)


def _transformed(function: Callable[[Any], list[Any]], chunk: Chunk) -> Chunk:
    return Chunk(chunk.blocks.transform(function), chunk.size)


def _source(chunk: Chunk) -> Chunk:
    return Chunk(Blocks([chunk.source]), chunk.size)


def _rest(chunk: Chunk) -> Any:
    return chunk.rest
