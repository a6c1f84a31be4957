"""The first point: feasible, inside dom f, and without the entries that seem forced to zero."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...base import Array, SubproblemError, largest
from ...check import Judge
from ...compile.read.affine import Affine
from ...compile.read.smooth import Domain
from ...compile.read.written_psi import WrittenPsi
from ...form.atoms import Separable, Square
from ...form.rows import Rows
from ..conic.interior import deepest_point
from ..conic.program import Infeasible
from ..oracle import Block, Diagonal, Oracle, Point
from ..oracle.domain import EdgeRows
from ..penalties import QuadraticModel, kept_penalty
from .refuting import refuting

FAR_OUTSIDE = 1e-6  # of a constraint's sides: more than a solver's error
_MOST_ROUNDS = 60
_ROWS_PER_COLUMN, _LEAST_ROWS = 4, 500  # that join the search for an interior point in a round
_COMFORT = 1e-7  # a projection nearer to the edge than this, relatively, may be on it
_UNMOVED = 1e-12  # of the guess
_STRETCHES = (1e5, 1e10)  # a nonlinear constraint can hide how far away it lies
_DAMPING = 1e-10  # of the metric, in the least-squares start
_SHARES = (1.0, 0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6)  # of the way to a better start


class NoStart(Exception):
    """If the judge has accepted a proof of infeasibility, the message names the constraints."""

    @classmethod
    def against(cls, constraints: str) -> NoStart:
        return cls(f"no point satisfies {constraints}; relax or remove one of them")


@dataclass(frozen=True)
class Start:
    """A problem whose dom ψ meets the interior of dom f, and a point in both.

    It is the given problem, but for the rows `forced`, which seem to be held at the edge of their
    atom's domain. They have left f, and are equalities of ψ. Nothing is proved from that.
    """

    oracle: Oracle
    psi: WrittenPsi
    point: Point
    forced: tuple[EdgeRows, ...] = ()


def find_start(judge: Judge, psi: WrittenPsi, guess: Array) -> Start:
    """For the judge's problem, whose ψ this is. Raises NoStart."""
    oracle = judge.statement.oracle
    if kept_penalty(psi).contains(guess) and (point := oracle.at(guess)).value < math.inf:
        return Start(oracle, psi, point)
    metric = kept_penalty(psi).complete_metric(oracle.column_scales(None))
    try:
        x = _feasible(judge, psi, guess, metric)
        moved = largest((x - guess) * metric**0.5) > _UNMOVED * largest(guess * metric**0.5)
        start = Start(
            oracle, psi, oracle.at(x if moved or kept_penalty(psi).contains(x) else guess)
        )
        if start.point.value == math.inf or (moved and not _comfortable(oracle, x, metric)):
            start = _inside_domain(judge, start, metric)
        if start.point.value == math.inf:
            start = replace(start, point=_without_overflow(start, metric))
        if kept_penalty(psi).value(start.point.x) == math.inf:
            start = replace(start, point=_inside_psi(start, metric))
    except SubproblemError as error:
        raise NoStart(f"no feasible point was found: {error}") from None
    return start


def _nearness(x: Array, metric: Array) -> QuadraticModel:
    zeros = np.zeros_like(x)
    return QuadraticModel(x, zeros, Diagonal(zeros), metric, metric)


def _feasible(judge: Judge, psi: WrittenPsi, guess: Array, metric: Array) -> Array:
    """The nearest point of dom ψ, or else any."""
    nearness = _nearness(guess, metric)
    searches: list[Callable[[], Array]] = [
        partial(kept_penalty(psi).project, nearness),
        # Without an objective, Clarabel finds multipliers of infeasibility more readily.
        lambda: kept_penalty(psi).conic.any_point(guess, metric),
        *(partial(kept_penalty(psi).project, nearness, stretch) for stretch in _STRETCHES),
        lambda: kept_penalty(psi).conic.any_point(guess, metric, whitened=True),
    ]
    doubtful: list[tuple[float, Array]] = []
    for search in searches:
        try:
            x = search()
        except Infeasible as hint:
            if names := refuting(judge, psi, hint.multipliers):
                raise NoStart.against(names) from None
        except SubproblemError:
            continue
        else:
            if (miss := judge.miss(x)) <= FAR_OUTSIDE:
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


def _inside_domain(judge: Judge, start: Start, metric: Array) -> Start:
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
        for depth in deepest_point(kept_penalty(start.psi).conic, A, b, near, metric):
            tight = np.split(depth.tight, np.cumsum([rows.b.size for rows in parts[:-1]]))
            limiting = [rows.some(at) for rows, at in zip(parts, tight, strict=True) if at.any()]
            if depth.sign <= 0 and not start.forced and (depth.sign or _has_pole(start, limiting)):
                _refute(judge, start.psi, depth.multipliers, parts, limiting)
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
    judge: Judge,
    psi: WrittenPsi,
    hints: list[Array],
    parts: list[EdgeRows],
    limiting: list[EdgeRows],
) -> None:
    if names := refuting(judge, psi, hints, parts):
        terms = " and ".join(str(rows.block) for rows in limiting)
        raise NoStart(
            f"no point satisfies {names} inside the domain of {terms}; relax a constraint, "
            "check the data's signs, or give no weight to an entry that must be zero"
        )


def _settled(start: Start, x: Array, metric: Array) -> Array:
    """An interior-point answer, moved onto the equalities exactly."""
    psi = kept_penalty(start.psi)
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
    return Start(oracle, start.psi.with_domains(domains), start.point, tuple(known.values()))


def _without_overflow(start: Start, metric: Array) -> Point:
    """Head for the least-squares point, at which the rows' values are small."""
    x, rows = start.point.x, start.oracle.rows.transform(squared)
    squares = Oracle(rows, np.zeros_like(x), 0.0, start.oracle.ridge)
    gradient, Q = squares.at(x).gradient, squares.curvature(x)
    model = QuadraticModel(x, gradient, Q, _DAMPING * metric, metric)
    return _towards(start, kept_penalty(start.psi).minimize(model).z, "f overflows")


def squared(block: Block) -> list[Block]:
    """The sum of squares of the block's rows."""
    loss = Separable(Square(), np.sign(block.loss.bound(2)[1].majorant()))
    return [Block(Rows(loss, block.A, block.b, block.name))]


def _inside_psi(start: Start, metric: Array) -> Point:
    """A term of ψ such as −log det is infinite at the edge; its proximal point is not."""
    proximal = kept_penalty(start.psi).minimize(_nearness(start.point.x, metric)).z
    return _towards(start, proximal, "psi is infinite")


def _towards(start: Start, target: Array, trouble: str) -> Point:
    for share in _SHARES:
        point = start.oracle.at(start.point.x + share * (target - start.point.x))
        if point.value + kept_penalty(start.psi).value(point.x) < math.inf:
            return point
    raise SubproblemError(f"{trouble} at every starting point that was tried; pass x0")
