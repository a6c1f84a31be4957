"""A point or a ray, valued on the user's own objective and constraints: a check on the reading."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..base import Array, largest
from ..check.feasibility import ROUNDING, TOLERANCE
from ..check.guards import is_met
from ..form.blocks import add
from ..form.measured import AsWritten, Violation
from .evaluation import JITTER, Evaluator, Point
from .read.chunked_loss import ChunkLoss
from .read.names import name_of
from .read.tree import leaves
from .read.written_psi import WrittenPsi
from .reading import Reading
from .violations import PROBES, Miss, beside_noise, change, measured, of_attributes, point_of

FAR = 2.0**20  # times the size of the point: how far a ray is followed
_SLACK = 1e-5  # an atom that was written out is bounded by a variable, which may lie this far above


class _Part(NamedTuple):
    """Some terms and constraints at a point. Parts add up."""

    total: float
    size: float  # of the terms
    violations: list[Violation]


def as_written(reading: Reading, x: Array, expected: float = math.nan) -> AsWritten:
    """One pass over the data, if all is well.

    What rounding does inside the objective's terms takes more passes to find out. It is counted in
    the error only if the objective is not the `expected` one.
    """
    with np.errstate(all="ignore"):
        return _with_original(reading, x, _as_read(reading, x, expected, expected))


def along_ray(reading: Reading, x: Array, direction: Array) -> tuple[AsWritten, ...]:
    """At x, and at points ever farther along the ray."""
    with np.errstate(all="ignore"):
        start = _as_read(reading, x, math.inf, math.inf)
        step = max(largest(x), 1.0) * direction / (largest(direction) or 1.0)
        points = (x + length * step for length in (1.0, math.sqrt(FAR), FAR))
        return start, *(_as_read(reading, point, -math.inf, start.objective) for point in points)


def _as_read(reading: Reading, x: Array, low: float, high: float) -> AsWritten:
    """On the trees that were read. An objective from `low` to `high` is no surprise."""
    terms, constraints, _ = reading.written
    point, chunks = point_of(reading.layout, x), reading.f.losses
    # Eliminated variables are worked out from the others, and hold their rounding.
    floor = min(ROUNDING * largest(x), TOLERANCE)
    whole = _valued(terms, constraints, point, floor, reading.psi)
    if chunks is not None:
        whole = add(whole, chunks.sum(_chunk_valued, x, floor))
    objective, error = reading.sense * whole.total, JITTER * whole.size
    apart = max(low - objective, objective - high)
    if apart > error + TOLERANCE * abs(objective) or math.isinf(objective):
        totals = _disturbed(terms, point) + (0 if chunks is None else chunks.sum(_chunk_moved, x))
        error += _spread(totals, whole.total)
    attributes = (_beyond(one, floor) for one in of_attributes(reading.layout, point))
    return AsWritten(objective, error, (*whole.violations, *attributes))


def _valued(
    terms: Sequence[cp.Expression],
    constraints: Sequence[Any],
    point: Point,
    floor: float,
    psi: WrittenPsi | None = None,
) -> _Part:
    values, misses, _ = measured(terms, constraints, point, lenient=True)
    sums = _sums(values)
    size = sum(abs(one) for one in sums if math.isfinite(one))
    return _Part(sum(sums), size, list(_violations(misses, point, floor, psi)))


def _sums(values: Sequence[Array | None]) -> list[float]:
    return [math.nan if value is None else float(value.real.sum()) for value in values]


def _disturbed(terms: Sequence[cp.Expression], point: Point) -> Array:
    """Some totals of the terms, with every result on the way moved as rounding might move it."""
    evaluator, rng = Evaluator(terms), np.random.default_rng(0)
    return np.array([sum(_sums(evaluator.at(point, True, rng).roots)) for _ in range(PROBES)])


def _spread(totals: Array, total: float) -> float:
    return largest(np.nan_to_num(totals[totals != total] - total, nan=math.inf, posinf=math.inf))


def _chunk_point(loss: ChunkLoss, x: Array) -> Point:
    return point_of(loss.layout, x) | {id(parameter): value for parameter, value in loss.values}


def _chunk_valued(loss: ChunkLoss, x: Array, floor: float) -> _Part:
    part = _valued([loss.expression], [], _chunk_point(loss, x), floor)
    return part._replace(violations=[one for one in part.violations if not is_met(one)])


def _chunk_moved(loss: ChunkLoss, x: Array) -> Array:
    return _disturbed([loss.expression], _chunk_point(loss, x))


def _beyond(violation: Violation, floor: Array | float) -> Violation:
    return violation._replace(excess=violation.excess - floor)


def _violations(
    misses: list[Miss], point: Point, floor: float, psi: WrittenPsi | None
) -> Iterator[Violation]:
    """The terms of a constraint are estimated only until they explain its miss."""
    rng = None
    for miss in misses:
        if (miss.excess <= floor).all():
            continue
        found = _beyond(miss.violation(np.zeros(())), floor)
        for _ in range(PROBES):
            if is_met(found):
                break
            rng = rng or np.random.default_rng(0)
            moved = Evaluator(miss.constraint.args).at(point, True, rng).roots
            found = found._replace(terms=np.maximum(found.terms, change(miss, moved) / JITTER))
        if psi and not is_met(found):
            found = found._replace(terms=beside_noise(psi, miss, found.terms))
        yield found


def _has_recession(node: Any) -> bool:
    """At s = 0, the value of such a perspective is not the one that a constraint limits."""
    return name_of(node) == "perspective" and node.f_recession is not None


def _with_original(reading: Reading, x: Array, found: AsWritten) -> AsWritten:
    """The model before its logarithms were taken and its nested atoms were written out.

    It has a say only where it has a finite value, and is far from the model that was read.
    """
    if reading.original is None:
        return found
    terms, constraints, _ = reading.original
    constraints = [c for c in constraints if not any(map(_has_recession, leaves([c])))]
    shown = reading.layout.moved(x, reading.shown)
    point = point_of(reading.shown, np.exp(shown) if reading.logarithmic else shown)
    total, _, violations = _valued(terms, constraints, point, _SLACK)
    far = [_beyond(one, _SLACK * one.sides) for one in violations if np.isfinite(one.excess).all()]
    objective = reading.sense * float(np.log(total) if reading.logarithmic else total)
    if _SLACK * max(abs(objective), 1.0) + found.error < abs(objective - found.objective):
        error = _spread(_disturbed(terms, point), total) / (total if reading.logarithmic else 1.0)
        found = replace(found, objective=objective, error=found.error + error)
    return replace(found, violations=(*found.violations, *far))
