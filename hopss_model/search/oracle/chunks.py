"""Blocks that stay on Dask's workers. Only their answers travel, added up in a tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Concatenate

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, ModelError, import_extra
from ...form.atoms import RowForm
from ...kernels import counting
from . import hessian
from .block import Block
from .domain import EdgeRows, edge_rows
from .hessian import Where
from .oracle import DENSE_LIMIT
from .rows import Answer, Arguments, Rows, total

_FAN_IN = 16  # answers that one task adds
_BYTES_PER_ENTRY = 8
_ENTRIES_PER_ROW = 4  # a guess at what a block keeps beside its matrix


class Chunk:
    """One chunk's blocks, and what they leave over for the client."""

    def __init__(self, blocks: list[Block], rest: Any) -> None:
        self.rows, self.rest = Rows(blocks), rest

    def __sizeof__(self) -> int:
        # Dask moves tasks to their data only if it knows that the data are large.
        blocks = self.rows.blocks
        entries = sum(block.A.entries + _ENTRIES_PER_ROW * block.loss.size for block in blocks)
        return _BYTES_PER_ENTRY * entries


class ChunkedRows(Rows):
    """Persisted chunks. They keep their lineage, so Dask rebuilds those of a lost worker."""

    in_memory = False

    def __init__(self, chunks: Sequence[Any], scheduler: Any = None) -> None:
        """`chunks` are delayed `Chunk`s. The scheduler that is current now keeps them for good."""
        dask = import_extra("dask", "dask")
        self._scheduler = scheduler or dask.base.get_scheduler(collections=chunks)
        self._chunks = dask.persist(*chunks, scheduler=self._scheduler)

    def sum(
        self,
        function: Callable[Concatenate[Block, Arguments], Answer],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Answer:
        return self._reduce(partial(_answer, function, arguments, keywords), total)

    def transform(self, function: Callable[[Block], list[Block]]) -> Rows:
        return ChunkedRows(self._map(partial(_transformed, function)), self._scheduler)

    def edge_rows(self, x: Array, count: int) -> list[EdgeRows]:
        answer = partial(_answer, edge_rows, (x, count), {})
        return self._reduce(answer, partial(_deepest, x, count))

    def rest(self) -> Any:
        """The sum of what the chunks leave over. This waits for them, and raises their errors."""
        return self._reduce(_rest, total)

    def _map(self, function: Callable[[Chunk], Any]) -> list[Any]:
        task = _task(function)
        return [task(chunk) for chunk in self._chunks]

    def _reduce(self, function: Callable[[Chunk], Any], combine: Callable[[Any], Any]) -> Any:
        # The tree is fixed, so the rounding does not depend on which worker is first.
        level, task = self._map(function), _task(combine)
        while True:
            level = [task(level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
            if len(level) == 1:
                return level[0].compute(scheduler=self._scheduler, optimize_graph=False)

    def factors(self, where: Where) -> list[tuple[Matrix, RowForm]]:
        """AᵀWA multiplied out on the workers, since its factors are the data."""
        n = where.x.size if where.columns is None else where.columns.size
        if n <= DENSE_LIMIT:
            product = sp.csr_array(self.sum(hessian.as_dense, where))
        elif self.sum(hessian.costs, where.columns).pairs <= DENSE_LIMIT**2:
            product = self.sum(hessian.as_sparse, where)
        else:
            raise ModelError(
                f"this psi or norm needs the Hessian as a matrix, and with {n} columns that is too "
                "large to collect from the chunks; use a psi with closed forms (l1, ridge, groups, "
                "boxes, linear equalities), or solve in memory"
            )
        return [(sp.eye_array(n, format="csr"), RowForm(matrix=product))]


def _task(function: Callable[[Any], Any]) -> Any:
    return import_extra("dask", "dask").delayed(function, pure=False)


def _answer(function: Any, arguments: tuple[Any, ...], keywords: Any, chunk: Chunk) -> Any:
    with counting(1):  # the threads are Dask's
        return chunk.rows.sum(function, *arguments, **keywords)


def _transformed(function: Callable[[Block], list[Block]], chunk: Chunk) -> Chunk:
    return Chunk(chunk.rows.transform(function).blocks, None)


def _rest(chunk: Chunk) -> Any:
    return chunk.rest


def _deepest(x: Array, count: int, answers: Sequence[list[EdgeRows]]) -> list[EdgeRows]:
    """`count` rows in all: that many from every chunk could be the whole matrix."""
    parts: list[EdgeRows] = total(answers)
    if not parts:
        return []
    room = np.concatenate([rows.A @ x + rows.b for rows in parts])
    kept = np.zeros(room.size, bool)
    kept[np.argsort(room, kind="stable")[:count]] = True
    masks = np.split(kept, np.cumsum([rows.b.size for rows in parts[:-1]]))
    return [rows.some(mask) for rows, mask in zip(parts, masks, strict=True) if mask.any()]
