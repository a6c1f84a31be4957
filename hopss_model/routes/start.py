"""The first point: feasible, inside dom f, and with the entries that must be zero taken out."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..atoms import Separable, Square
from ..base import Array, SubproblemError, largest
from ..conic.interior import deepest_point
from ..conic.program import Infeasible
from ..model.read.affine import Affine
from ..model.read.describe import describe
from ..model.read.psi import Psi
from ..model.read.smooth import Domain
from ..oracle import Block, Diagonal, Oracle, Point
from ..oracle.domain import EdgeRows
from ..penalties import QuadraticModel

_MOST_ROUNDS = 60
_COMFORT = 1e-7  # a projection nearer to the edge than this, relatively, may be on it


class NoFeasiblePoint(Exception):
    """Proved; the message names the constraints involved."""


@dataclass(frozen=True)
class Start:
    """An equivalent problem, whose dom ψ meets the interior of dom f, and a point in both."""

    oracle: Oracle
    psi: Psi
    point: Point
    forced: int = 0  # rows that the constraints hold at the edge of their atom's domain


def find_start(oracle: Oracle, psi: Psi, guess: Array) -> Start:
    """Raises NoFeasiblePoint, or SubproblemError if nothing can be proved."""
    if psi.penalty.contains(guess) and (point := oracle.at(guess)).value < math.inf:
        return Start(oracle, psi, point)
    metric = psi.penalty.complete_metric(oracle.column_scales(None))
    try:
        x = _projection(psi, guess, metric)
        moved = largest((x - guess) * metric**0.5) > 1e-12 * largest(guess * metric**0.5)
        point = oracle.at(x if moved or psi.penalty.contains(x) else guess)
        if point.value == math.inf or (moved and not _comfortable(oracle, x, metric)):
            start = _inside_domain(Start(oracle, psi, point), metric)
        else:
            start = Start(oracle, psi, point)
    except Infeasible as proof:
        names = _involved(psi, proof.z)
        raise NoFeasiblePoint(f"no point satisfies {names}; relax or remove one of them") from None
    if start.point.value == math.inf:
        start = replace(start, point=_without_overflow(start, metric))
    if psi.penalty.value(start.point.x) == math.inf:
        start = replace(start, point=_inside_psi(start, metric))
    return start


def _projection(psi: Psi, guess: Array, metric: Array) -> Array:
    """The nearest point of dom ψ."""
    zeros = np.zeros_like(guess)
    model = QuadraticModel(guess, zeros, Diagonal(zeros), metric, metric)
    return psi.penalty.project(model)


def _edge_rows(oracle: Oracle, x: Array) -> list[EdgeRows]:
    return oracle.rows.edge_rows(x, max(4 * x.size, 500)) if oracle.has_edge else []


def _comfortable(oracle: Oracle, x: Array, metric: Array) -> bool:
    sizes = largest(x * metric**0.5) / metric**0.5
    return all(
        np.all(rows.A @ x + rows.b > _COMFORT * (abs(rows.A) @ sizes))
        for rows in _edge_rows(oracle, x)
    )


def _inside_domain(start: Start, metric: Array) -> Start:
    """Maximise the distance from the edge. Rows join as they are violated, so few are needed."""
    known: dict[Hashable, EdgeRows] = {}
    x = near = start.point.x
    for _ in range(_MOST_ROUNDS):
        for rows in _edge_rows(start.oracle, x):
            known[rows.block] = _union(known.get(rows.block), rows)
        if not known:
            return replace(start, point=start.oracle.at(x))
        parts = list(known.values())
        A, b = (
            sp.vstack([rows.A for rows in parts], "csr"),
            np.concatenate([rows.b for rows in parts]),
        )
        depth = deepest_point(start.psi.conic, A, b, near, metric)
        tight = np.split(depth.tight, np.cumsum([rows.b.size for rows in parts[:-1]]))
        limiting = [rows.some(mask) for rows, mask in zip(parts, tight, strict=True) if mask.any()]
        x = depth.x
        if depth.sign > 0:
            x = _settled(start, x, metric)
            if all(np.all(r.A @ x + r.b > 0) for r in _edge_rows(start.oracle, x)):
                return replace(start, point=start.oracle.at(x))
            continue
        terms = " and ".join(str(rows.block) for rows in limiting)
        if depth.sign < 0:
            raise NoFeasiblePoint(
                f"no point satisfies {_involved(start.psi, depth.dual)} inside the domain of "
                f"{terms}; relax a constraint, or check the data's signs"
            )
        start, known = _without(start, limiting), {}
        if start.oracle.constant == math.inf:
            raise NoFeasiblePoint(
                f"the constraints force an argument of {terms} to zero, where it is infinite; "
                "give that entry no weight, or relax the constraints"
            )
    raise SubproblemError("no point was found inside the domain of f")


def _settled(start: Start, x: Array, metric: Array) -> Array:
    """An interior-point answer, moved onto the equalities exactly."""
    return x if start.psi.penalty.contains(x) else _projection(start.psi, x, metric)


def _union(old: EdgeRows | None, new: EdgeRows) -> EdgeRows:
    if old is None:
        return new
    A = sp.vstack([old.A, new.A], "csr")
    both = EdgeRows(new.block, np.r_[old.at, new.at], A, np.r_[old.b, new.b])
    return both.some(np.unique(both.at, return_index=True)[1])


def _without(start: Start, forced: list[EdgeRows]) -> Start:
    """Rows that can only be at the edge leave f and become equalities of ψ."""
    oracle = start.oracle.with_rows_at_edge({r.block: r.at for r in forced})
    domains = [Domain(Affine.of_matrix(rows.A, rows.b), True, rows.block) for rows in forced]
    count = start.forced + sum(rows.b.size for rows in forced)
    return Start(oracle, start.psi.with_domains(domains), start.point, count)


def _without_overflow(start: Start, metric: Array) -> Point:
    """Head for the least-squares point, at which the rows' values are small."""
    x, rows = start.point.x, start.oracle.rows.transform(_squared)
    squares = Oracle(rows, np.zeros_like(x), 0.0, start.oracle.ridge)
    model = QuadraticModel(x, squares.at(x).gradient, squares.curvature(x), 1e-10 * metric, metric)
    return _towards(start, start.psi.penalty.minimize(model).z, "f overflows")


def _squared(block: Block) -> list[Block]:
    loss = Separable(Square(), np.sign(block.loss.bound(2)[1].majorant()))
    return [Block(loss, block.A, block.b, block.name)]


def _inside_psi(start: Start, metric: Array) -> Point:
    """A term of ψ such as −log det is infinite at the edge; its proximal point is not."""
    x, zeros = start.point.x, np.zeros_like(metric)
    model = QuadraticModel(x, zeros, Diagonal(zeros), metric, metric)
    return _towards(start, start.psi.penalty.minimize(model).z, "psi is infinite")


def _towards(start: Start, target: Array, trouble: str) -> Point:
    for share in (1.0, 0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6):
        point = start.oracle.at(start.point.x + share * (target - start.point.x))
        if point.value + start.psi.penalty.value(point.x) < math.inf:
            return point
    raise SubproblemError(f"{trouble} at every starting point that was tried; pass x0")


def _involved(psi: Psi, dual: Array) -> str:
    """The constraints that carry weight in a proof of infeasibility."""
    program, names = psi.conic.form.program, []
    dual = dual[: program.b.size]
    weight = np.abs(dual) * (psi.conic.magnitudes.sum(axis=1) + np.abs(program.b))
    duals = psi.conic.form.duals(np.where(weight > 1e-7 * largest(weight), dual, 0.0))
    for constraint, source in psi.named_constraints:
        if np.any(np.asarray(duals.get(constraint.id, 0.0)) != 0):
            names.append(describe(source) if hasattr(source, "args") else str(source))
    names = list(dict.fromkeys(names))
    shown = " and ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return shown or "the constraints"
