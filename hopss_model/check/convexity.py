"""The quadratic forms of a problem that are not proved to be convex."""

from __future__ import annotations

from ..base.sealing import once
from ..form.atoms import QuadraticForm
from ..form.description import Description
from ..form.form import Form
from ..form.rows import Rows, Smooth
from ..kernels.definite import is_semidefinite
from .assumptions import Assumption, semidefinite


def _of_term(rows: Rows) -> list[Assumption]:
    doubtful = isinstance(rows.loss, QuadraticForm) and not is_semidefinite(rows.loss.P)
    return [semidefinite(str(rows.name))] if doubtful else []


@once
def _of_sum(f: Smooth) -> tuple[Assumption, ...]:
    return tuple(f.rows.sum(_of_term))


def doubts_about_form(form: Form) -> tuple[Assumption, ...]:
    """Those of f and of the budgets."""
    return sum((_of_sum(budget.g) for budget in form.budgets), _of_sum(form.f))


@once
def doubts_about_matrix(psi: Description) -> tuple[Assumption, ...]:
    proved = psi.P is None or is_semidefinite(psi.P)
    return () if proved else (semidefinite("a quadratic term of psi"),)
