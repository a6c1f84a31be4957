"""What is proved so far, and what that means for a point. The routes steer by it."""

from __future__ import annotations

import math

from ..base import Array, key_of
from ..check import Claim, Closure, Ending, Escape, Evaluated, Proofs, at_zero, closure
from ..check.claim import credible
from ..check.closure import STALLED, rounding_level, rounding_of_terms
from ..check.feasibility import objection, share_of_sides, with_budgets
from ..check.proofs import Bound, Proof
from ..check.witnesses import at_only_point
from ..compile.compiled import Compiled

_BLURRED = 32  # times the error of a quick value, that the rounding of the data may be


class Progress:
    """All that it keeps was made by the checks, so mixing it up cannot make a claim false."""

    def __init__(self, compiled: Compiled, tol: float) -> None:
        self.compiled, self.form, self.tol = compiled, compiled.form, tol
        self.proofs = Proofs.none(self.form)
        # Once infeasibility is suspected, curved constraints must hold to rounding. Far out, a
        # tolerance that is relative to the sides would let a point pass for a feasible one.
        self.strict = False
        self._point: Evaluated | None = None
        self._gap: tuple[object, Closure] | None = None
        self._objection: tuple[object, str] | None = None

    def add(self, proof: Proof | None) -> None:
        self.proofs = self.proofs.plus(proof)

    def add_evident_bounds(self) -> None:
        """They need no witness: F's value if only one point is left, or F ≥ 0 by its signs."""
        box, n = self.form.psi.description.simple, self.form.n
        if (box.lower[:n] == box.upper[:n]).all():
            self.add(at_only_point(self.at(box.lower[:n])))
        if self.bound < 0:
            self.add(self.compiled.bound_by_signs())

    @property
    def bound(self) -> float:
        return self.proofs.best.value

    def bound_beside(self, F: float) -> float:
        """The best that may be shown beside this value."""
        return credible(self.proofs, self.proofs.best, F).value

    @property
    def escape(self) -> Escape | None:
        return self.proofs.escape

    @property
    def is_unbounded(self) -> bool:
        """Unless it is infeasible."""
        return bool(self.escape and self.escape.unbounded)

    @property
    def refuted(self) -> bool:
        return self.proofs.refutation is not None

    def allowance(self, F: float) -> float:
        """The gap that is within the tolerance at this value."""
        return self.form.allowance(self.tol, F)

    # Points

    def at(self, x: Array) -> Evaluated:
        if self._point is None or key_of(self._point.x) != key_of(x):
            self._point = self.compiled.evaluated(x)
        return self._point

    def value(self, x: Array) -> float:
        """About F(x), feasibility aside."""
        F = float(self.at(x).value(False).ball.mid)
        return F if math.isfinite(F) else math.inf

    def level(self, x: Array, precise: bool = False) -> float:
        """About the gap that rounding explains at x."""
        value = self.at(x).value(precise)
        level = value.level + float(value.ball.radius)
        return level if math.isfinite(level) else 0.0

    def objection(self, x: Array) -> str:
        """Why x does not count as feasible; empty if it does."""
        key = key_of(x), self.refuted, self.strict
        if self._objection is None or self._objection[0] != key:
            misses = self.compiled.violations(point := self.at(x))
            self._objection = key, objection(point, misses, self.refuted, self.strict)
        return self._objection[1]

    def miss(self, x: Array) -> float:
        """The largest violation at x, as a share of its constraint's sides; 0 if x is feasible."""
        if not self.objection(x):
            return 0.0
        point = self.at(x)
        misses = with_budgets(point, self.compiled.violations(point))
        return max(map(share_of_sides, misses), default=0.0)

    def closes(self, x: Array, stalled: bool = False) -> bool:
        """Whether the gap at x is closed, feasibility aside. If the search has `stalled`, an
        optimum of zero counts too."""
        return bool(self.gap(x, stalled).reason)

    def closes_rigorously(self, x: Array) -> bool:
        return self.closes(x) and not self.gap(x).bound.assumptions

    def accepts(self, x: Array, stalled: bool = False) -> bool:
        """Whether x is feasible, with its gap closed."""
        return self.closes(x, stalled) and not self.objection(x)

    def rank(self, x: Array) -> tuple[float, ...]:
        """Less is better. A value below the bound owes that to a miss, and is no merit."""
        gap = self.gap(x)
        worst = max(gap.value.ball.mid, 2 * self.bound - gap.value.ball.mid) + gap.error
        worst = worst if math.isfinite(worst) else math.inf
        infeasible, unproved = bool(self.objection(x)), not self.accepts(x, stalled=True)
        return worst == math.inf, infeasible, self.miss(x), unproved, worst

    def gap(self, x: Array, stalled: bool = False) -> Closure:
        """To the rigorous bound if that closes it, and otherwise to the best."""
        best, rigorous = self.proofs[:2]
        bounds = [best] if rigorous is best or rigorous.value == -math.inf else [rigorous, best]
        if self._gap is None or self._gap[0] != (key_of(x), bounds):
            for bound in bounds:
                if (found := self._closure(self.at(x), bound)).reason:
                    break
            self._gap = (key_of(x), bounds), found
        found = self._gap[1]
        if found.reason or not (stalled and found.spans_zero):
            return found
        neighbours = self.compiled.neighbours(x, STALLED)
        for bound in bounds:
            near = at_zero(closure(found.point, bound, self.tol, True), neighbours, STALLED)
            if near.reason:
                return near
        return found

    def _closure(self, point: Evaluated, bound: Bound) -> Closure:
        """In extended precision only where a quick value leaves a doubt."""
        quick = closure(point, bound, self.tol, precise=False)
        if quick.reason:
            return quick
        apart, radius = abs(quick.value.ball.mid - bound.value), quick.value.ball.radius
        level = rounding_of_terms(point, quick.value, bound)
        if bound.value <= level + _BLURRED * radius:
            level = rounding_level(point, quick.value, bound)
        # The value is reported even if the gap is open.
        is_sharp = quick.error <= min(apart / 2, quick.allowed + quick.misses)
        if is_sharp and apart - radius > max(quick.allowed, level):
            return quick
        return closure(point, bound, self.tol, precise=True)

    def claim(self, x: Array | None, ending: Ending) -> Claim:
        """What is proved, given the best point that the search found, if any."""
        gap = None if x is None else self.gap(x, stalled=ending is Ending.DONE)
        return self.compiled.claim(self.proofs, gap, ending, self.strict)
