"""What a witness can prove about a form."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import InitVar, dataclass
from typing import NamedTuple

from ..form.form import Form
from ..form.witness import Ray
from .assumptions import Assumption
from .lagrangian import Pricing

SEAL = object()  # this package alone holds it


@dataclass(frozen=True, eq=False)
class Proved:
    """A true statement about `form`."""

    seal: InitVar[object]
    form: Form

    def __post_init__(self, seal: object) -> None:
        if seal is not SEAL:
            raise TypeError("only the checks prove anything")

    def require(self, form: Form) -> None:
        if self.form is not form:
            raise ValueError("a proof is about another problem")


@dataclass(frozen=True, eq=False)
class Bound(Proved):
    """`value` ≤ F*, if the assumptions hold."""

    value: float = -math.inf
    assumptions: tuple[Assumption, ...] = ()
    pricing: Pricing | None = None  # the multipliers behind it


@dataclass(frozen=True, eq=False)
class Escape(Proved):
    """Along this ray F never stops falling, if the assumptions hold."""

    ray: Ray
    unbounded: bool
    rows: tuple[tuple[Hashable, int], ...]  # the terms whose rows run off, and how many do
    assumptions: tuple[Assumption, ...]

    @property
    def strength(self) -> tuple[bool, bool, int]:
        return self.unbounded, not self.assumptions, sum(count for _, count in self.rows)


@dataclass(frozen=True, eq=False)
class Refutation(Proved):
    """No point is feasible, if the assumptions hold."""

    assumptions: tuple[Assumption, ...]


Proof = Bound | Escape | Refutation


class Proofs(NamedTuple):
    """The strongest of each kind."""

    best: Bound
    rigorous: Bound  # without assumptions
    escape: Escape | None = None
    refutation: Refutation | None = None

    @staticmethod
    def none(form: Form) -> Proofs:
        nothing = Bound(SEAL, form)
        return Proofs(nothing, nothing)

    def plus(self, proof: Proof | None) -> Proofs:
        best, rigorous, escape, refutation = self
        if isinstance(proof, Bound):
            best = proof if proof.value > best.value else best
            rigorous = proof if proof.value > rigorous.value and not proof.assumptions else rigorous
        elif isinstance(proof, Escape) and not (escape and escape.strength >= proof.strength):
            escape = proof
        elif isinstance(proof, Refutation) and not (refutation and not refutation.assumptions):
            refutation = proof
        return Proofs(best, rigorous, escape, refutation)
