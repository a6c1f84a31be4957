"""The work that a solve has spent, against each route's estimated cost. No clock counts."""

from __future__ import annotations

import math
from functools import cached_property

from .conic.estimates import ITERATIONS, Estimate, RouteName, estimate, first_route
from .penalties import Structured
from .workspace import Workspace

# In the estimates' units.
_CHEAP = 1.0  # a run of the method that no one waits for
_AFFORDABLE = 30.0  # a last try by Clarabel, however little the method cost
_LAST_RESORT = 10  # or else that try may cost this many times as much
_OVERRUN = 2  # times both estimates, that the method may spend before Clarabel gets its turn
_AFTERMATH, _BRIEF = 10, 2.0  # times that solve's cost that may follow it, and at least
_PATIENCE = 0.05  # and never less than this
_USUAL = 20  # subproblems in closed form, that a fit may well take
_FEW_ITERATIONS = 50  # may not be enough for Clarabel, whose early iterates are not feasible


class Effort:
    """Clarabel gets the whole problem once at most."""

    def __init__(self, work: Workspace) -> None:
        self.work, self.options = work, work.options
        self.subproblems = 0
        self.clarabel_has_run = self.clarabel_has_converged = self.clarabel_has_won = False
        self._has_few_steps = work.options.step_limit < _FEW_ITERATIONS

    @cached_property
    def first(self) -> RouteName:
        work = self.work
        if work.compiled.reduction and not work.compiled.reduction.is_smooth:
            return RouteName.ROWS
        if self.options.asks_for_method or work.out_of_time():
            return RouteName.METHOD
        if self._has_few_steps and _FEW_ITERATIONS * self._costs.subproblem < _CHEAP:
            return RouteName.METHOD
        return first_route(work.oracle, work.psi)

    @cached_property
    def _costs(self) -> Estimate:
        return estimate(self.work.oracle, self.work.psi)

    @property
    def has_conic_form(self) -> bool:
        return self._costs.whole < math.inf

    @property
    def is_overrun(self) -> bool:
        """Whether the method has spent so much that Clarabel should have its turn."""
        if self.clarabel_has_run or self.options.asks_for_method or self._has_few_steps:
            return False
        if self.subproblems <= _USUAL and isinstance(self.work.psi, Structured):
            return False
        costs = self._costs
        allowed = _OVERRUN * max(costs.whole, min(costs.method, _AFFORDABLE), _PATIENCE)
        return self.subproblems * costs.subproblem > allowed

    @property
    def may_try_clarabel(self) -> bool:
        """When the method has stalled, or has not even found a start."""
        if self.clarabel_has_run or self.options.radius is not None:
            return False
        spent = self.subproblems * self._costs.subproblem
        return self._costs.whole <= max(_AFFORDABLE, _LAST_RESORT * spent)

    @property
    def may_restart(self) -> bool:
        return not (self.options.asks_for_method or self.work.out_of_time())

    @property
    def conic_iterations(self) -> float:
        """That may follow Clarabel's solve of the whole problem."""
        if not self.clarabel_has_converged:
            return math.inf
        return ITERATIONS * max(_AFTERMATH * self._costs.whole, _BRIEF) / self._costs.subproblem
