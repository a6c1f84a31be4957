"""A form, with what only the user's own expressions can say about a point of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base import Array, key_of
from ..base.sealing import read_only
from ..check import Bound, Claim, Closure, Ending, Evaluated, Proofs, Status, conclude
from ..check.assumptions import supplied
from ..check.closure import STALLED, moves_within
from ..check.feasibility import needs_measuring
from ..check.guards import guard_miss, guard_objective, guarded, unpriced_miss
from ..check.witnesses import by_signs
from ..form.atoms import Supplied
from ..form.form import Form
from ..form.measured import Violation
from ..form.rows import Smooth
from .amendments import amendments
from .as_written import along_ray, as_written
from .read.applied import coneless
from .read.tree import has_true_signs
from .read.written_psi import WrittenPsi
from .reading import Reading
from .reductions.assembly import Reduction
from .violations import violations

_PROBES = 3  # pairs of neighbours, that show how F changes around a point


class Compiled:
    """The form of a `reading`. Its claims are held against the `original` model, if there is one.

    If the form is a reduced one, `reduction` is the way back to that model.
    """

    def __init__(
        self, reading: Reading, original: Reading | None, reduction: Reduction | None = None
    ) -> None:
        self.reading, self.original, self.reduction = reading, original, reduction
        self.form = Form(
            reading.f.smooth,
            reading.psi.form,
            reading.layout.unknowns,
            reduction.budgets if reduction else (),
            (*reading.assumptions, *_of_atoms(reading), *amendments(reading.psi)),
            reading.logarithmic,
        )
        self._measured: tuple[bytes, tuple[Violation, ...]] | None = None

    @staticmethod
    def of(reading: Reading) -> Compiled:
        return Compiled(reading, reading)

    @staticmethod
    def reduced(reduction: Reduction) -> Compiled:
        return Compiled(reduction.reading, reduction.original, reduction)

    def auxiliary(self, f: Smooth, psi: WrittenPsi | None = None) -> Compiled:
        """Another problem, that the search solves on its way. It is no one's model."""
        own = self.reading
        return Compiled(replace(own, f=own.f._replace(smooth=f), psi=psi or own.psi), None)

    # Points

    def evaluated(self, x: Array) -> Evaluated:
        return Evaluated(self.form, x, self.reading.psi.value(x) if self.form.psi.cones else 0.0)

    def neighbours(self, x: Array, share: float) -> list[Evaluated]:
        moves = np.random.default_rng(0).uniform(-1, 1, (_PROBES, x.size)) * moves_within(x, share)
        return [self.evaluated(x + move) for move in (*moves, *-moves)]

    def violations(self, point: Evaluated) -> tuple[Violation, ...]:
        """Of the constraints of ψ, unless the form shows that there are none to speak of."""
        if not needs_measuring(point):
            return ()
        if self._measured is None or self._measured[0] != key_of(point.x):
            self._measured = (
                key_of(point.x),
                read_only(tuple(violations(self.reading.psi, point.x))),
            )
        return self._measured[1]

    # Claims

    def bound_by_signs(self) -> Bound | None:
        """F ≥ 0, if CVXPY's rules say so of every term."""
        terms, sense = self.reading.terms, self.reading.sense
        if self.original is not self.reading or terms is None:
            return None
        signed = all((sense * term).is_nonneg() for term in terms) and has_true_signs(terms)
        return by_signs(self.form) if signed else None

    def claim(self, proofs: Proofs, gap: Closure | None, ending: Ending, strict: bool) -> Claim:
        """What is proved, guarded, and with its point in the original variables."""
        misses = self.violations(gap.point) if gap else ()
        claim = conclude(self.form, proofs, gap, misses, ending, strict)
        if gap is None or self.original is None:
            return claim
        if claim.status is Status.OPTIMAL and (share := unpriced_miss(gap, misses)):
            claim = guard_miss(claim, gap, share, self.neighbours(gap.point.x, share))
        x, ray, F = gap.point.x, claim.direction, float(gap.value.ball.mid)
        if self.reduction:
            ray = None if ray is None else self.reduction.widened_ray(x, ray)
            claim = claim.at(x := self.reduction.widened(x), ray)
        if claim.upper == math.inf and ray is None:
            return claim  # it says nothing in favour of the point
        written = as_written(self.original, x, F)
        along = () if ray is None else along_ray(self.original, x, ray)
        near = self.neighbours(gap.point.x, STALLED) if guard_objective(written, F, 0.0) else []
        return guarded(claim, gap, written, along, near)


def with_cones_only(reading: Reading, x: Array) -> Reading:
    """Without ψ's constraints that have no conic form, and with such terms at their value at x."""
    psi = reading.psi
    if not psi.coneless:
        return reading
    psi.stand_in[0].save_value(x)
    kept, constant = [], psi.terms.constant
    for (node, w), (copy, _) in zip(psi.terms.nodes, psi.copied_terms, strict=True):
        if coneless([node]):
            constant += float(w @ np.ravel(copy.value, order="F"))
        else:
            kept.append((node, w))
    terms = psi.terms._replace(nodes=kept, constant=constant)
    constraints = [constraint for constraint in psi.constraints if not coneless([constraint])]
    return replace(reading, psi=replace(psi, terms=terms, constraints=constraints))


def _of_atoms(reading: Reading) -> Iterator[str]:
    own = (node for node in reading.coneless if isinstance(node.atom, Supplied))
    return (supplied(node.title).sentence for node in own)
