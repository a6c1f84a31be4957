"""`check`: what one witness proves."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..base import Array
from ..base.sealing import read_only
from ..form.form import Form
from ..form.witness import Correction, Dual, Farkas, Ray, Witness
from .assumptions import Assumption
from .bound import lower_bound
from .columns import LooseColumns
from .convexity import doubts_about_form, doubts_about_matrix
from .correction import UNCORRECTED, Corrected, corrected
from .evaluated import Evaluated
from .infeasibility import Conflict, of_budgets, of_constraints
from .lagrangian import Lagrangian
from .proofs import SEAL, Bound, Proof, Proved, Refutation
from .rays import checked_ray


@dataclass(frozen=True, eq=False)
class Shortfall(Proved):
    """What a witness proves, if anything. The other fields tell the search where it falls short."""

    proof: Proof | None = None
    lagrangian: Lagrangian | None = None
    conflict: Conflict | None = None  # the Lagrangian is of the constraints alone
    bound: float = -math.inf  # on its least value
    excess: Array | None = None  # what each column's slope takes off that bound
    dependent: LooseColumns | None = (
        None  # a correction failed, as these are not proved independent
    )


def check(
    form: Form, witness: Witness, last: Shortfall | None = None, at: Evaluated | None = None
) -> Shortfall:
    """`last` is of the witness that a `Correction` amends. `at` spares a `Dual` a pass over the
    data, if it is at the same point."""
    if isinstance(witness, Ray):
        return Shortfall(SEAL, form, checked_ray(form, witness))
    if isinstance(witness, Correction):
        if last is None or last.lagrangian is None:
            return Shortfall(SEAL, form)
        last.require(form)
        found = corrected(last.lagrangian, witness)
        if isinstance(found, Corrected):
            return _bounded(form, last.lagrangian, last.conflict, found)
        return Shortfall(SEAL, form, None, last.lagrangian, last.conflict, dependent=found)
    if isinstance(witness, Farkas):
        conflict = of_constraints(form, witness)
        return _bounded(form, *conflict, UNCORRECTED) if conflict else Shortfall(SEAL, form)
    point = _at(form, witness, at)
    if witness.rows is None:
        return _bounded(form, *of_budgets(point, witness), UNCORRECTED)
    return _bounded(form, Lagrangian.of(point, witness), None, UNCORRECTED)


def _at(form: Form, dual: Dual, known: Evaluated | None) -> Evaluated:
    same = known and known.form is form and known.x.tobytes() == dual.x.tobytes()
    return known if known and same else Evaluated(form, dual.x)


def _bounded(
    form: Form, lagrangian: Lagrangian, conflict: Conflict | None, correction: Corrected
) -> Shortfall:
    value, assumptions, excess = lower_bound(lagrangian, correction)
    proof: Proof | None = None
    if conflict is None:
        assumptions += doubts_about_form(form) + doubts_about_matrix(lagrangian.psi)
        proof = Bound(SEAL, form, value, assumptions, lagrangian.pricing)
    elif conflict.is_proved(lagrangian, value, assumptions):
        doubts: tuple[Assumption, ...] = doubts_about_form(form) if lagrangian.prices.size else ()
        proof = Refutation(SEAL, form, assumptions + doubts)
    return Shortfall(SEAL, form, proof, lagrangian, conflict, value, read_only(excess))


def at_only_point(point: Evaluated) -> Bound | None:
    """F's value is a bound if the box holds no other point."""
    form, box = point.form, point.form.psi.description.simple
    alone = (box.lower[: form.n] == point.x).all() and (box.upper[: form.n] == point.x).all()
    return Bound(SEAL, form, point.value(True).ball.lower) if alone else None


def by_signs(form: Form) -> Bound:
    """For the reader alone to call, when it has found that no term can be negative."""
    return Bound(SEAL, form, 0.0, doubts_about_form(form))
