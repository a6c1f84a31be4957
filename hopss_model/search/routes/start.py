"""The first point: feasible, inside dom f, and without the entries that seem forced to zero."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...base import Array, SubproblemError, largest
from ...compile.read.affine import Affine
from ...compile.read.gathering import Domain
from ...form.atoms import Separable, Square
from ...form.rows import Rows
from ..conic.interior import deepest_point
from ..conic.program import Infeasible
from ..oracle import Block, Diagonal, Oracle, Point
from ..oracle.domain import EdgeRows
from ..penalties import QuadraticModel, penalty_of
from ..witnesses.refuting import refuting
from ..workspace import NoStart, Offers, Start, Workspace

FAR_OUTSIDE = 1e-6  # of a constraint's sides: more than a solver's error
_MOST_ROUNDS = 60
_ROWS_PER_COLUMN, _LEAST_ROWS = 4, 500  # that join the search for an interior point in a round
_COMFORT = 1e-7  # a projection nearer to the edge than this, relatively, may be on it
_UNMOVED = 1e-12  # of the guess
_STRETCHES = (1e5, 1e10)  # a nonlinear constraint can hide how far away it lies
_DAMPING = 1e-10  # of the metric, in the least-squares start
_SHARES = (1.0, 0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6)  # of the way to a better start


def find_start(work: Workspace, guess: Array) -> Offers[Start]:
    """Raises NoStart."""
    oracle, psi = work.oracle, work.psi
    if psi.contains(guess) and oracle.at(guess).value < math.inf:
        return work.start_at(guess)
    metric = psi.complete_metric(oracle.column_scales(None))
    try:
        x = yield from _feasible(work, guess, metric)
        moved = largest((x - guess) * metric**0.5) > _UNMOVED * largest(guess * metric**0.5)
        start = work.start_at(x if moved or psi.contains(x) else guess)
        if start.point.value == math.inf or (moved and not _comfortable(oracle, x, metric)):
            start = yield from _inside_domain(work, start, metric)
        if start.point.value == math.inf:
            start = replace(start, point=_without_overflow(start, metric))
        if psi.value(start.point.x) == math.inf:
            start = replace(start, point=_inside_psi(start, metric))
    except SubproblemError as error:
        raise NoStart(f"no feasible point was found: {error}") from None
    return start


def _nearness(x: Array, metric: Array) -> QuadraticModel:
    zeros = np.zeros_like(x)
    return QuadraticModel(x, zeros, Diagonal(zeros), metric, metric)


def _feasible(work: Workspace, guess: Array, metric: Array) -> Offers[Array]:
    """The nearest point of dom ψ, or else any."""
    psi, nearness = work.psi, _nearness(guess, metric)
    searches: list[Callable[[], Array]] = [
        partial(psi.project, nearness),
        # Without an objective, Clarabel finds multipliers of infeasibility more readily.
        lambda: psi.conic.any_point(guess, metric),
        *(partial(psi.project, nearness, stretch) for stretch in _STRETCHES),
        lambda: psi.conic.any_point(guess, metric, whitened=True),
    ]
    doubtful: list[tuple[float, Array]] = []
    for search in searches:
        try:
            x = search()
        except Infeasible as hint:
            if names := (yield from refuting(work, hint.multipliers)):
                raise NoStart.against(names) from None
        except SubproblemError:
            continue
        else:
            if (miss := work.progress.miss(x)) <= FAR_OUTSIDE:
                return x
            doubtful.append((miss, x))
    if not doubtful:
        raise SubproblemError("Clarabel found none")
    return min(doubtful, key=lambda one: one[0])[1]


def _edge_rows(oracle: Oracle, x: Array) -> list[EdgeRows]:
    count = max(_ROWS_PER_COLUMN * x.size, _LEAST_ROWS)
    return oracle.edge_rows(x, count) if oracle.has_edge else []


def _comfortable(oracle: Oracle, x: Array, metric: Array) -> bool:
    sizes = largest(x * metric**0.5) / metric**0.5
    return all(
        np.all(rows.A @ x + rows.b > _COMFORT * (abs(rows.A) @ sizes))
        for rows in _edge_rows(oracle, x)
    )


def _inside_domain(work: Workspace, start: Start, metric: Array) -> Offers[Start]:
    """Maximise the distance from the edge. Rows join as they are violated, so few are needed."""
    known: dict[Hashable, EdgeRows] = {}
    x = near = start.point.x
    for _ in range(_MOST_ROUNDS):
        for rows in _edge_rows(start.oracle, x):
            known[rows.block] = _union(known.get(rows.block), rows)
        if not known:
            return replace(start, point=start.oracle.at(x))
        parts = list(known.values())
        A = sp.vstack([rows.A for rows in parts], "csr")
        b = np.concatenate([rows.b for rows in parts])
        for depth in deepest_point(start.psi.conic, A, b, near, metric):
            tight = np.split(depth.tight, np.cumsum([rows.b.size for rows in parts[:-1]]))
            limiting = [rows.some(at) for rows, at in zip(parts, tight, strict=True) if at.any()]
            if depth.sign <= 0 and not start.forced and (depth.sign or _has_pole(start, limiting)):
                yield from _refute(work, depth.multipliers, parts, limiting)
        x = depth.x
        if depth.sign > 0:
            x = _settled(start, x, metric)
            if all(np.all(r.A @ x + r.b > 0) for r in _edge_rows(start.oracle, x)):
                return replace(start, point=start.oracle.at(x))
        elif depth.sign < 0 or not limiting or _has_pole(start, limiting):
            raise SubproblemError("none lies near, and none could be ruled out")
        else:
            start, known = _without(start, limiting), {}
    raise SubproblemError("no point was found inside the domain of f")


def _has_pole(start: Start, limiting: list[EdgeRows]) -> bool:
    return start.oracle.value_at_edge({rows.block: rows.at for rows in limiting}) == math.inf


def _refute(
    work: Workspace, hints: list[Array], parts: list[EdgeRows], limiting: list[EdgeRows]
) -> Offers[None]:
    if names := (yield from refuting(work, hints, parts)):
        terms = " and ".join(str(rows.block) for rows in limiting)
        raise NoStart(
            f"no point satisfies {names} inside the domain of {terms}; relax a constraint, "
            "check the data's signs, or give no weight to an entry that must be zero"
        )


def _settled(start: Start, x: Array, metric: Array) -> Array:
    """An interior-point answer, moved onto the equalities exactly."""
    psi = start.psi
    return x if psi.contains(x) else psi.project(_nearness(x, metric))


def _union(old: EdgeRows | None, new: EdgeRows) -> EdgeRows:
    if old is None:
        return new
    A = sp.vstack([old.A, new.A], "csr")
    both = EdgeRows(new.block, np.r_[old.at, new.at], A, np.r_[old.b, new.b])
    return both.some(np.unique(both.at, return_index=True)[1])


def _without(start: Start, forced: list[EdgeRows]) -> Start:
    oracle = start.oracle.with_rows_at_edge({rows.block: rows.at for rows in forced})
    domains = [Domain(Affine.of_matrix(rows.A, rows.b), True, rows.block) for rows in forced]
    known = {rows.block: rows for rows in start.forced}
    known |= {rows.block: _union(known.get(rows.block), rows) for rows in forced}
    written = start.written_psi.with_domains(domains)
    psi = penalty_of(written.form, written)
    return Start(oracle, written, psi, start.point, tuple(known.values()))


def _without_overflow(start: Start, metric: Array) -> Point:
    """Head for the least-squares point, at which the rows' values are small."""
    x, rows = start.point.x, start.oracle.rows.transform(squared)
    squares = Oracle(rows, np.zeros_like(x), 0.0, start.oracle.ridge)
    gradient, Q = squares.at(x).gradient, squares.curvature(x)
    model = QuadraticModel(x, gradient, Q, _DAMPING * metric, metric)
    return _towards(start, start.psi.minimize(model).z, "f overflows")


def squared(block: Block) -> list[Block]:
    """The sum of squares of the block's rows."""
    loss = Separable(Square(), np.sign(block.loss.bound(2)[1].majorant()))
    return [Block(Rows(loss, block.A, block.b, block.name))]


def _inside_psi(start: Start, metric: Array) -> Point:
    """A term of ψ such as −log det is infinite at the edge; its proximal point is not."""
    proximal = start.psi.minimize(_nearness(start.point.x, metric)).z
    return _towards(start, proximal, "psi is infinite")


def _towards(start: Start, target: Array, trouble: str) -> Point:
    for share in _SHARES:
        point = start.oracle.at(start.point.x + share * (target - start.point.x))
        if point.value + start.psi.value(point.x) < math.inf:
            return point
    raise SubproblemError(f"{trouble} at every starting point that was tried; pass x0")
