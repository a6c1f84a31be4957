"""All that a claim can take on trust, beyond arithmetic and the reading of the model."""

from __future__ import annotations

from dataclasses import dataclass

from ..base import Array
from ..form.form import Form

_ROWS_NAMED = 5


@dataclass(frozen=True, eq=False)
class Assumption:
    """A sentence. Where it says {}, the names of the marked columns are filled in."""

    sentence: str
    columns: Array | None = None
    local: bool = False  # it is about the multipliers, and plausible only at an optimum

    def text(self, form: Form) -> str:
        if self.columns is None:
            return self.sentence
        n = form.n
        names = [form.unknowns.marked(self.columns[:n])] if self.columns[:n].any() else []
        if self.columns[n:].any():
            names.append("the cones' auxiliary variables")
        return self.sentence.format(" and ".join(names))


def flat(columns: Array) -> Assumption:
    sentence = "The columns of {} are collinear to rounding, and are taken to be exactly so."
    return Assumption(sentence, columns)


def cancelled(columns: Array) -> Assumption:
    sentence = "The multipliers balance {} to rounding, and are taken to do so exactly."
    return Assumption(sentence, columns, local=True)


def semidefinite(term: str) -> Assumption:
    return Assumption(
        f"The matrix of {term} is singular to rounding, and is taken as semidefinite."
    )


def noise(constraint: str, rows: list[int]) -> Assumption:
    listed = ", ".join(map(str, rows[:_ROWS_NAMED])) + ", …" * bool(rows[_ROWS_NAMED:])
    which = f"Rows {listed} of {constraint} are" if rows[1:] else f"Row {listed} of {constraint} is"
    return Assumption(f"{which} only rounding beside the other rows, and set aside.")


def duality(term: str) -> Assumption:
    return Assumption(f"The set of {term} is taken to have no duality gap, as with an interior.")


def factored(term: str) -> Assumption:
    return Assumption(
        f"A quad_form in the set of {term} is factored to rounding, and is taken to be exactly so."
    )


def approximated(term: str) -> Assumption:
    return Assumption(f"CVXPY's cones only approximate {term}, and are taken to be exact.")


def supplied(atom: str) -> Assumption:
    return Assumption(
        f"The atom {atom} is taken to be convex and accurate everywhere, and as curved between "
        "the points where it was checked as it is at them."
    )


def exponents(constraint: str) -> Assumption:
    return Assumption(f"The exponents of {constraint} are rescaled to sum to 1.")


CONFLICT = Assumption(
    "The constraints conflict by less than the tolerance, and are taken as the point meets them."
)
LOGARITHMS = Assumption("The logarithms of the coefficients are taken as computed.")
BOUNDARY = Assumption(
    "The multipliers are taken to stay in their cones under a correction of the size of rounding.",
    local=True,
)
RAY = Assumption(
    "Along the ray, rows and slopes that vanish to rounding are taken to vanish exactly."
)
RADIUS = Assumption("A minimiser lies within the given radius of the start.")
