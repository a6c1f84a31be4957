"""A loss over Dask arrays, read chunk by chunk where the chunks are."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Matrix, ModelError, import_extra
from ...form.chunks import Chunk, ChunkedBlocks
from ...form.quadratic import Ridge
from ...form.rows import Rows
from ...kernels import Ball
from .affine import Affine
from .describe import describe
from .gathering import Domain, Gathered, SmoothPart, merged, smooth_of
from .layout import Layout
from .linear_terms import with_linear_terms
from .reader import Reader
from .refusals import as_scalar, check_values
from .rules import Match, match
from .summands import SumWalk
from .tally import added
from .tree import leaves, stored_value, value_of

Loss = Callable[[Any, Any], cp.Expression]

_SAMPLE_ROWS = 16  # the client calls the loss on this many rows, to learn its variables
_DOMAIN_ENTRIES = 2**20  # the most entries of data that may reach the client as constraints
_BINDING = threading.Lock()  # held while a loss has the Parameter values of one model


def chunked_rows(loss: Loss, X: Any, y: Any) -> tuple[cp.Expression, Callable[[Layout], Gathered]]:
    """The loss of a few rows, which names the leaves; and how to build f once x is laid out."""
    if not callable(loss):
        raise ModelError("the loss must be a function of a chunk of X and a chunk of y")
    pieces = _row_chunks(X, y)
    sample = import_extra("dask", "dask").delayed(_sample)(*pieces[0][1:]).compute()
    expression = as_scalar(loss(*sample), "the loss")
    return expression, partial(_smooth, loss, sample, expression, pieces)


# On the client


def _row_chunks(X: Any, y: Any) -> list[tuple[int, list[Any], Any]]:
    """For each chunk that has rows: its number, its delayed parts of X, and its delayed y."""
    da = import_extra("dask.array", "dask")
    if not isinstance(X, da.Array) or X.ndim != 2:
        raise ModelError("X must be a two-dimensional Dask array")
    X = _with_known_chunks(X)
    targets = [None] * X.numblocks[0]
    if y is not None:
        y = _with_known_chunks(da.asarray(y))
        if y.shape[:1] != X.shape[:1]:
            raise ModelError(f"X has {X.shape[0]} rows, and y has shape {y.shape}")
        targets = _delayed(y.rechunk((X.chunks[0], *y.shape[1:]))).ravel()
    if not X.shape[0]:
        raise ModelError("X has no rows")
    parts = _delayed(X)
    return [(k, list(parts[k]), targets[k]) for k, height in enumerate(X.chunks[0]) if height]


def _delayed(array: Any) -> Any:
    """Optimised apart, X and y would each load a table that they share, perhaps in two orders."""
    return array.to_delayed(optimize_graph=False)


def _with_known_chunks(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _smooth(
    loss: Loss, sample: Any, expression: cp.Expression, pieces: list[Any], layout: Layout
) -> Gathered:
    """f at the Parameters' present values."""
    dask = import_extra("dask", "dask")
    variables, parameters = _unknowns(expression)
    recipe = _Recipe(
        loss,
        sample,
        [layout.start[variable.id] for variable in variables],
        layout.n,
        [stored_value(parameter) for parameter in parameters],
        _DOMAIN_ENTRIES / len(pieces),
    )
    # As bytes it is frozen, so a chunk that is rebuilt later is the same chunk.
    frozen = dask.delayed(import_extra("cloudpickle", "dask").dumps(recipe), traverse=False)
    rows = ChunkedBlocks[Rows](
        [dask.delayed(_read, pure=False)(frozen, *piece) for piece in pieces]
    )
    rest: _Rest = rows.rest()
    labels = [f"{label}, and its like in each of {len(pieces)} chunks" for label in rest.labels]
    smooth = smooth_of(rows, rest.linear, rest.constant, rest.ridge)
    return Gathered(smooth, labels, rest.domains, rest.has_linear_term, rows.sources())


def _unknowns(expression: cp.Expression) -> tuple[list[cp.Variable], list[cp.Parameter]]:
    found = leaves([expression])
    variables = [leaf for leaf in found if isinstance(leaf, cp.Variable)]
    return variables, [leaf for leaf in found if isinstance(leaf, cp.Parameter)]


# On a worker


@dataclass(frozen=True)
class _Recipe:
    """A worker that imports the loss has its own variables, so they are matched by position."""

    loss: Loss
    sample: tuple[Matrix, Any]
    starts: list[int]  # in x, of the variables in the sample's loss
    n: int
    values: list[Any]  # of its Parameters
    domain_entries: float  # each chunk's share

    @contextmanager
    def bound(self) -> Iterator[tuple[Layout, list[cp.Parameter]]]:
        """Lay out the variables of this copy of the loss, and set its Parameters for a while.

        A loss that is imported is no copy: other models in this process share its Parameters.
        """
        variables, parameters = _unknowns(self.loss(*self.sample))
        layout = Layout(variables)
        layout.start, layout.n = dict(zip(layout.start, self.starts, strict=True)), self.n
        with _BINDING if parameters else nullcontext():
            before = [stored_value(parameter) for parameter in parameters]
            _assign(parameters, self.values)
            try:
                yield layout, parameters
            finally:
                _assign(parameters, before)


def _assign(parameters: list[cp.Parameter], values: list[Any]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.save_value(value)


class ChunkLoss(NamedTuple):
    """One chunk's loss as it was written. Its data are the arrays that its rows refer to."""

    expression: cp.Expression
    layout: Layout
    values: list[tuple[cp.Parameter, Any]]  # at which it was read


@dataclass(frozen=True)
class _Rest:
    """The parts of f that are not blocks."""

    linear: Ball
    constant: Ball
    ridge: Ridge
    domains: list[Domain]
    labels: list[str]
    has_linear_term: bool

    def __add__(self, other: _Rest) -> _Rest:
        ridge, constant = self.ridge.merged(other.ridge)
        return _Rest(
            added(self.linear, other.linear),
            added(added(self.constant, other.constant), constant),
            ridge,
            self.domains + other.domains,
            self.labels,
            self.has_linear_term or other.has_linear_term,
        )


def _joined(parts: list[Matrix]) -> Matrix:
    if any(map(sp.issparse, parts)):
        return sp.hstack([sp.csr_array(part) for part in parts], format="csr")
    return np.hstack(parts) if parts[1:] else parts[0]


def _sample(parts: list[Matrix], y: Any) -> tuple[Matrix, Any]:
    X = _joined(parts)
    index = np.unique(np.linspace(0, X.shape[0] - 1, _SAMPLE_ROWS).astype(int))
    return X[index], None if y is None else y[index]


def _read(frozen: bytes, number: int, parts: list[Matrix], y: Any) -> Chunk:
    recipe: _Recipe = pickle.loads(frozen)
    try:
        with np.errstate(all="ignore"), recipe.bound() as (layout, parameters):
            expression = _chunk_loss(recipe.loss, _joined(parts), y, parameters)
            part, values = _smooth_part(expression, layout), list(map(value_of, parameters))
        domains = _portable(part.domains, recipe)
    except ModelError as error:
        raise ModelError(f"in chunk {number}, {error}") from None
    terms = [
        replace(rows, name=f"{rows.name} (term {k} of chunk {number})")
        for k, rows in enumerate(part.blocks)
    ]
    labels = [str(label) for label in part.labels]
    rest = _Rest(part.linear, part.constant, part.ridge, domains, labels, part.has_linear_term)
    chunk = Chunk.of(terms, rest)
    chunk.source = ChunkLoss(expression, layout, list(zip(parameters, values, strict=True)))
    return chunk


def _chunk_loss(loss: Loss, X: Matrix, y: Any, watched: list[cp.Parameter]) -> cp.Expression:
    """The client watches only the Parameters of the sample. Any other could change unseen."""
    expression = as_scalar(loss(X, y), "the loss")
    unwatched = set(map(id, _unknowns(expression)[1])) - set(map(id, watched))
    # A Parameter that the loss makes for itself is new in each call, and nobody can change it.
    for parameter in _unknowns(loss(X, y))[1] if unwatched else ():
        if id(parameter) in unwatched:
            raise ModelError(
                f"the loss uses the Parameter {parameter.name()} for some rows only; use it for "
                "all rows, with weight zero where it does not apply"
            )
    return expression


def _smooth_part(expression: cp.Expression, layout: Layout) -> SmoothPart:
    found, known = leaves([expression]), set(map(id, layout.variables))
    for leaf in found:
        if isinstance(leaf, cp.Variable) and id(leaf) not in known:
            raise ModelError(
                f"the loss has a variable of its own, {leaf.name()}; create the variables outside "
                "the loss, and use the same ones for every chunk"
            )
    check_values([leaf for leaf in found if leaf.is_constant()], [expression], [])
    reader = Reader(layout, {}, not any(leaf.is_complex() for leaf in found))
    walk = SumWalk(reader, expression)
    matches: list[tuple[cp.Expression, Match]] = []
    for node, w in walk.nodes:
        if not (matched := match(reader, node, w)):
            raise ModelError(
                f"the term {describe(node)} of the loss is not a smooth atom of an affine "
                "expression; a penalty belongs in psi"
            )
        matches.append((node, matched))
    matches = with_linear_terms(walk, matches)
    if not (sums := walk.summands()).finite:
        raise ModelError("a linear or constant term of the loss is NaN or infinite")
    return SmoothPart(merged(matches), sums)


def _portable(domains: list[Domain], recipe: _Recipe) -> list[Domain]:
    """Domains become constraints on the client. Copy their rows, without the chunk around them."""
    portable, entries = [], 0.0
    for rows, equal, name in domains:
        if (entries := entries + rows.entries) > recipe.domain_entries:
            raise ModelError(
                f"the domain of {name} is a constraint for each of {rows.size} rows, too many to "
                "collect from the chunks; leave out rows of weight zero, and put abs or pos "
                "inside a power"
            )
        linear = Affine.of_matrix(rows.explicit(recipe.n), np.zeros(rows.size))
        copy = rows.with_terms(linear.rounded(rows.roundings).terms)
        portable.append(Domain(copy, equal, str(name)))
    return portable
