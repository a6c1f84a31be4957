"""What can be said of a problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, StrEnum

from ..base import Array
from ..form.form import Form
from ..form.measured import Violation
from .assumptions import CONFLICT, Assumption
from .closure import Closure, rounding_of_terms, worth_of_rows
from .feasibility import ROUNDING, misses_a_curve, objection
from .proofs import SEAL, Bound, Proofs, Proved

NEAR_INFIMUM = 1e-6  # of max(1, |F|): how near a point must be to an infimum that none attains
BEATEN = "a feasible point beats the bound, which is therefore withdrawn; please report this"


class Word(StrEnum):
    """A string with a name. It prints, compares and is stored as the plain string."""

    __repr__ = str.__repr__


class Status(Word):
    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    LIMIT = "limit"
    NO_MINIMIZER = "no_minimizer"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"


class Ending(Enum):
    """Why the search stopped, which is all that it may say of itself."""

    DONE = "it had nothing more to try"
    LIMIT = "it ran out of steps or time"
    INTERRUPTED = "the user broke in"


@dataclass(frozen=True, eq=False)
class Claim(Proved):
    """In the sense of minimisation: F* ≥ bound, and the status holds, if the assumptions do."""

    status: Status
    x: Array | None
    value: float
    bound: float
    reason: str = ""  # how the gap was closed, or why a closed gap was not enough
    assumptions: tuple[str, ...] = ()
    direction: Array | None = None
    upper: float = math.inf  # about the least value that a feasible point is known to have

    def at(self, x: Array | None, direction: Array | None) -> Claim:
        """The same, with the point and the ray of a reduced form in the variables as written."""
        held = (self.value, self.bound, self.reason, self.assumptions)
        return Claim(SEAL, self.form, self.status, x, *held, direction, self.upper)


def credible(proofs: Proofs, bound: Bound, F: float) -> Bound:
    """Far out on an unbounded problem, multipliers cancel to rounding too, but leave a gap."""
    local = any(one.local for one in bound.assumptions)
    near = abs(F - bound.value) <= bound.form.allowance(NEAR_INFIMUM, F) < math.inf
    return proofs.rigorous if local and not near else bound


def conclude(
    form: Form,
    proofs: Proofs,
    gap: Closure | None,
    violations: Sequence[Violation],
    ending: Ending,
    strict: bool = False,
) -> Claim:
    """`gap` is at the best point that the search found, if any, and `violations` are its own."""
    for proof in filter(None, (*proofs, gap)):
        proof.require(form)
    unproved = Status.INACCURATE if ending is Ending.DONE else Status.LIMIT
    if gap is None:
        if proofs.refutation is None:
            return Claim(SEAL, form, unproved, None, math.inf, -math.inf)
        sentences = _sentences(form, proofs.refutation.assumptions)
        return Claim(SEAL, form, Status.INFEASIBLE, None, math.inf, math.inf, "", sentences)
    point, bound, reason, escape = gap.point, gap.bound, gap.reason, proofs.escape
    F = float(gap.value.ball.mid) if math.isfinite(gap.value.ball.mid) else math.inf
    missed = objection(point, violations, proofs.refutation is not None, strict)
    conflict = () if proofs.refutation is None else (CONFLICT,)
    # With the gap open, no multiplier tells what a tiny miss of a curved constraint gains.
    inside = not (missed or misses_a_curve(point, violations))
    if not (missed or reason) and bound.assumptions and F + gap.error < bound.value - gap.allowed:
        bound = proofs.rigorous
    if not (reason or escape):
        bound = credible(proofs, bound, F)
    made, status = bound.assumptions, unproved
    if missed or math.inf == F:
        reason = f"the best point {missed or 'is outside the domain of F'}"
    elif inside and not conflict and _beats(gap, bound):
        bound, made, reason = Bound(SEAL, form), (), BEATEN
    elif ending is Ending.INTERRUPTED:
        reason = ""
    elif escape and escape.unbounded:
        sentences, ray = _sentences(form, escape.assumptions + conflict), escape.ray.direction
        return Claim(
            SEAL, form, Status.UNBOUNDED, point.x, -math.inf, -math.inf, "", sentences, ray
        )
    elif escape:
        made, reason = made + escape.assumptions, ""
        if abs(F - bound.value) + gap.error <= NEAR_INFIMUM * max(1.0, abs(F)):
            status = Status.NO_MINIMIZER
    elif reason:
        status = Status.OPTIMAL
    direction = escape.ray.direction if escape and not escape.unbounded else None
    # A point may undercut the bound by its misses, and then the gap should show it.
    least = bound.value if status is unproved and not made else min(bound.value, F)
    upper = max(F + gap.error, least) if inside or status is not unproved else math.inf
    sentences = _sentences(form, made + conflict)
    return Claim(SEAL, form, status, point.x, F, least, reason, sentences, direction, upper)


def _beats(gap: Closure, bound: Bound) -> bool:
    """Whether the point is below the bound by more than its roundings explain, as none can be."""
    below = bound.value - gap.value.ball.mid - gap.error
    if not below > 0 or gap.reason:
        return False
    rows = ROUNDING * worth_of_rows(bound.pricing) if bound.pricing else 0.0
    return below > rounding_of_terms(gap.point, gap.value, bound) + rows


def _sentences(form: Form, made: tuple[Assumption, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*form.assumptions, *(one.text(form) for one in made)]))
