"""The judge: it hears candidates, keeps what they prove, and makes the claim."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..base import Array, key_of
from ..form.atoms import QuadraticForm
from ..form.measured import AsWritten
from ..form.simple import Simple
from ..search.oracle import Block
from . import assumptions as assume
from .assumptions import Assumption
from .bound import Bound, lower_bound
from .budgets import priced, violation
from .candidates import Dual, Farkas, Ray
from .claim import SEAL, Claim, Ending, Status
from .closure import STALLED, Closure, closure, resolution
from .definite import is_semidefinite
from .feasibility import misses_a_curve, objection, share_of_sides
from .guards import guard_constraints, guard_objective, guard_ray
from .implied import with_implied_box
from .infeasibility import overdraft, refutation
from .lagrangian import Lagrangian
from .rays import Escape, checked_ray
from .statement import Statement
from .value import value_at

NEAR_INFIMUM = 1e-6  # of max(1, |F|): how near a point must be to an infimum that none attains
_DISAGREEMENT = 16  # CVXPY's value may be this many of our own errors away from ours


class Judge:
    def __init__(self, statement: Statement, tol: float) -> None:
        self.statement, self.tol = statement, tol
        self._rigorous, self._best = Bound(), Bound()
        self._boxes: dict[bool, Simple] = {}
        self._escape: Escape | None = None
        self._refutation: tuple[Assumption, ...] | None = None
        self._suspicious = False
        self._objection: tuple[bytes | None, str] = (None, "")
        self.farkas: Farkas | None = None  # the multipliers behind that refutation
        self._last: tuple[Hashable, Bound, Closure] | None = None

    @property
    def bound(self) -> float:
        """The best so far."""
        return self._best.value

    def allowance(self, F: float) -> float:
        """The gap that is within the tolerance at this value."""
        return self.statement.allowance(self.tol, F)

    def bound_beside(self, F: float) -> float:
        """The best that may be shown beside this value."""
        return self._credible(self._best, F).value

    def _credible(self, bound: Bound, F: float) -> Bound:
        """Far out on an unbounded problem, multipliers cancel to rounding too, but leave a gap."""
        local = any(one.local for one in bound.assumptions)
        near = abs(F - bound.value) <= self.statement.allowance(NEAR_INFIMUM, F) < math.inf
        return self._rigorous if local and not near else bound

    @property
    def escape(self) -> Escape | None:
        return self._escape

    @property
    def refuted(self) -> bool:
        return self._refutation is not None

    # Hearing candidates

    def hear_dual(self, dual: Dual, budget: float = 0.0) -> Bound:
        """`budget` is a gap that would do, if it is more than the tolerance allows."""
        statement, conic = self.statement, dual.multipliers.conic
        psi = statement.description(conic)
        if conic not in self._boxes:
            self._boxes[conic] = with_implied_box(psi)
        oracle = statement.oracle
        if statement.budgets:
            oracle = priced(oracle, statement.budgets, dual.prices)
        lagrangian = Lagrangian(oracle, psi, self._boxes[conic], dual)
        budget = max(self.allowance(float(lagrangian.height.mid)), budget)
        if not math.isfinite(budget):
            return Bound()
        bound = lower_bound(lagrangian, dual, budget)
        doubts = self._doubtful_matrices
        if psi.P is not None and not is_semidefinite(psi.P):
            doubts += (assume.semidefinite("a quadratic term of psi"),)
        return self._kept(
            replace(
                bound,
                assumptions=bound.assumptions + doubts,
                prices=tuple(np.maximum(dual.prices, 0.0)),
            )
        )

    def hear_form(self) -> None:
        """What needs no candidate: F ≥ 0 by its signs, or F's value if only one point is left."""
        box, n = self.statement.psi.description.simple, self.statement.oracle.n
        if np.array_equal(box.lower[:n], box.upper[:n]):
            self._kept(Bound(value_at(self.statement, box.lower[:n], True).ball.lower))
        if self.bound < 0 and self.statement.never_negative():
            self._kept(Bound(0.0, self._doubtful_matrices))

    def _kept(self, bound: Bound) -> Bound:
        if bound.value > self._best.value:
            self._best = bound
        if bound.value > self._rigorous.value and not bound.assumptions:
            self._rigorous = bound
        return bound

    @cached_property
    def _doubtful_matrices(self) -> tuple[Assumption, ...]:
        oracles = [self.statement.oracle, *(budget.oracle for budget in self.statement.budgets)]
        return tuple(assume.semidefinite(name) for f in oracles for name in f.rows.sum(_doubtful))

    def hear_ray(self, ray: Ray) -> Escape | None:
        escape = None if self.statement.budgets else checked_ray(self.statement, ray)
        if escape and not (self._escape and _rank(self._escape) >= _rank(escape)):
            self._escape = escape
        return escape

    def hear_farkas(self, farkas: Farkas) -> tuple[Assumption, ...] | None:
        """What the proof of infeasibility assumes; None if there is none."""
        found = refutation(self.statement, farkas)
        if found is not None and self._refutation != ():
            self._refutation, self.farkas, self._objection = found, farkas, (None, "")
        return found

    def suspect_infeasibility(self) -> None:
        """From now on curved constraints must hold to rounding. Far out, a tolerance that is
        relative to the sides would let a point pass for one of an infeasible problem."""
        self._suspicious, self._objection = True, (None, "")

    def hear_overdraft(self, dual: Dual) -> tuple[Assumption, ...] | None:
        """The same, for a candidate that the budgets at its prices exceed zero everywhere."""
        found = overdraft(self.statement, dual)
        if found is not None and self._refutation != ():
            self._refutation, self._objection = found + self._doubtful_matrices, (None, "")
        return found

    # Concluding

    def closes(self, x: Array, stalled: bool = False) -> bool:
        """Whether the gap at x is closed, feasibility aside."""
        return bool(self._closure(x, stalled)[1].reason)

    def closes_rigorously(self, x: Array) -> bool:
        return self.closes(x) and not self._closure(x, False)[0].assumptions

    def level(self, x: Array, precise: bool = False) -> float:
        """About the gap that rounding explains at x."""
        value = value_at(self.statement, x, precise)
        level = value.level + float(value.ball.radius)
        return level if math.isfinite(level) else 0.0

    def value(self, x: Array) -> float:
        """About F(x), feasibility aside."""
        F = float(value_at(self.statement, x, False).ball.mid)
        return F if math.isfinite(F) else math.inf

    def accepts(self, x: Array, stalled: bool = False) -> bool:
        """Whether x is feasible, with its gap closed."""
        return (self.closes(x) or (stalled and self.closes(x, True))) and not self.objection(x)

    def demerit(self, x: Array) -> tuple[float, ...]:
        """Less is better. A value below the bound owes that to a miss, and is no merit."""
        value, error, _ = self._closure(x, False)[1]
        worst = max(value.ball.mid, 2 * self.bound - value.ball.mid) + error
        worst = worst if math.isfinite(worst) else math.inf
        return (
            worst == math.inf,
            bool(self.objection(x)),
            self.miss(x),
            not self.accepts(x, True),
            worst,
        )

    def objection(self, x: Array) -> str:
        if self._objection[0] != (key := key_of(x)):
            self._objection = key, objection(self.statement, x, self.refuted, self._suspicious)
        return self._objection[1]

    def miss(self, x: Array) -> float:
        """The largest violation at x, as a share of its constraint's sides; 0 if x is feasible."""
        if not self.objection(x):
            return 0.0
        overdrafts = filter(None, (violation(budget, x) for budget in self.statement.budgets))
        return max(map(share_of_sides, [*self.statement.violations(x), *overdrafts]), default=0.0)

    def _closure(self, x: Array, stalled: bool) -> tuple[Bound, Closure]:
        key = (key_of(x), stalled, self._rigorous, self._best)
        if self._last is None or self._last[0] != key:
            for bound in dict.fromkeys([self._rigorous, self._best]):
                if bound is self._best or bound.value > -math.inf:
                    found = closure(self.statement, x, bound, self.tol, STALLED * stalled)
                    if found.reason:
                        break
            self._last = (key, bound, found)
        return self._last[1:]

    def claim(self, x: Array | None, ending: Ending) -> Claim:
        """What is proved, given the best point that the search found, if any."""
        unproved = Status.INACCURATE if ending is Ending.DONE else Status.LIMIT
        if x is None:
            if self._refutation is None:
                return Claim(SEAL, unproved, None, math.inf, -math.inf)
            sentences = self._sentences(self._refutation)
            return Claim(SEAL, Status.INFEASIBLE, None, math.inf, math.inf, "", sentences)
        x, escape = x.copy(), self._escape
        stalled = ending is Ending.DONE and not self.closes(x)
        bound, (value, error, reason) = self._closure(x, stalled)
        F, missed = float(value.ball.mid), self.objection(x)
        F = F if math.isfinite(F) else math.inf
        written = None
        if self.statement.as_written and not missed and math.inf > F:
            written = self.statement.as_written(x, F)
            missed = guard_constraints(written)
        refuted = not (missed or reason) and F + error < bound.value - self.allowance(F)
        if bound.assumptions and refuted:
            bound = self._rigorous
        if not (reason or escape):
            bound = self._credible(bound, F)
        made, status = bound.assumptions, unproved
        if missed or math.inf == F:
            reason = f"the best point {missed or 'is outside the domain of F'}"
        elif ending is Ending.INTERRUPTED:
            reason = ""
        elif written and escape and (doubt := self._against_ray(x, escape)):
            bound, made, reason, escape = Bound(), (), doubt, None
        elif escape and escape.unbounded:
            made = escape.assumptions + (assume.CONFLICT,) * self.refuted
            sentences, ray = self._sentences(made), escape.ray.direction
            return Claim(SEAL, Status.UNBOUNDED, x, -math.inf, -math.inf, "", sentences, ray)
        elif escape:
            made, reason = made + escape.assumptions, ""
            if abs(F - bound.value) + error <= NEAR_INFIMUM * max(1.0, abs(F)):
                status = Status.NO_MINIMIZER
        elif reason and written and (doubt := self._second_thoughts(written, x, F, bound)):
            bound, made, reason = Bound(), (), doubt
        elif reason:
            status = Status.OPTIMAL
        direction = escape.ray.direction if escape and not escape.unbounded else None
        # A point may undercut the bound by its misses, and then the gap should show it.
        least = bound.value if status is unproved and not made else min(bound.value, F)
        sentences = self._sentences(made + (assume.CONFLICT,) * self.refuted)
        # With the gap open, no multiplier tells what a tiny miss of a curved constraint gains.
        trusted = not missed and (status is not unproved or not misses_a_curve(self.statement, x))
        upper = max(F + error, least) if trusted else math.inf
        return Claim(SEAL, status, x, F, least, reason, sentences, direction, upper)

    def _against_ray(self, x: Array, escape: Escape) -> str:
        return guard_ray(self.statement.along_ray(x, escape.ray.direction))

    def _second_thoughts(self, written: AsWritten, x: Array, F: float, bound: Bound) -> str:
        if not guard_objective(written, F, 0.0):
            return ""
        error = _DISAGREEMENT * value_at(self.statement, x, False).ball.radius
        return guard_objective(written, F, error + resolution(self.statement, x, bound, STALLED))

    def _sentences(self, made: tuple[Assumption, ...]) -> tuple[str, ...]:
        statement = self.statement
        own = (one.text(statement.name, statement.oracle.n) for one in made)
        return tuple(dict.fromkeys([*statement.assumptions, *own]))


def _rank(escape: Escape) -> tuple[bool, bool, int]:
    return escape.unbounded, not escape.assumptions, sum(count for _, count in escape.rows)


def _doubtful(block: Block) -> list[str]:
    """The name of a quadratic form that is not proved to be convex."""
    loss = block.loss
    if not isinstance(loss, QuadraticForm):
        return []
    proved = block.kept("convex", None, lambda: is_semidefinite(loss.matrix))
    return [] if proved else [str(block.name)]
