"""When the whole problem goes to Clarabel: first, when the method overruns, last, or never."""

from __future__ import annotations

import math
import time
from functools import cached_property

from ...base import Array
from ...check import Ending, Judge
from ...compile.read.written_psi import WrittenPsi
from ..conic.calling import ITERATIONS, OutOfTime
from ..conic.estimates import Estimate, Route, estimate, first_route
from ..method.options import Options
from ..penalties import Structured, kept_penalty
from .corner import at_corner
from .driver import Attempt
from .one_solve import OneSolve

# In the estimates' units.
_CHEAP = 1.0  # a run of the method that no one waits for
_AFFORDABLE = 30.0  # a last try by Clarabel, however little the method cost
_LAST_RESORT = 10  # or else that try may cost this many times as much
_OVERRUN = 2  # times both estimates, that the method may spend before Clarabel gets its turn
_AFTERMATH, _BRIEF = 10, 2.0  # times that solve's cost that may follow it, and at least
_PATIENCE = 0.05  # and never less than this
_USUAL = 20  # subproblems in closed form, that a fit may well take
_FEW_ITERATIONS = 50  # may not be enough for Clarabel, whose early iterates are not feasible


class Plan:
    """Clarabel gets the whole problem once at most."""

    def __init__(self, judge: Judge, psi: WrittenPsi, options: Options, deadline: float) -> None:
        self.judge, self.psi, self.options, self.deadline = judge, psi, options, deadline
        self._found: Attempt | None = None
        self.has_won, self._tried, self._subproblems = False, False, 0
        self._converged = False
        self._few_steps = options.step_limit < _FEW_ITERATIONS
        self.route = self._first_route()

    def _first_route(self) -> Route:
        if self.options.of_method or self._out_of_time():
            return Route.METHOD
        if self._few_steps and _FEW_ITERATIONS * self._costs.subproblem < _CHEAP:
            return Route.METHOD
        return first_route(self.judge.statement.oracle, kept_penalty(self.psi))

    @cached_property
    def _costs(self) -> Estimate:
        return estimate(self.judge.statement.oracle, kept_penalty(self.psi))

    def _out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def at_once(self, guess: Array) -> Attempt | None:
        """The first route's attempt, unless that is the method."""
        if self.route is Route.CORNER:
            return at_corner(self.judge, guess).noting(self.route)
        return self._one_solve() if self.route is Route.ONE_SOLVE else None

    def overtakes(self, subproblems: int) -> bool:
        """Count the method's work. True once Clarabel has had its turn, and the run is over."""
        self._subproblems += subproblems
        if self._tried or self.options.of_method or self._few_steps:
            return self.has_won
        if self._subproblems <= _USUAL and isinstance(kept_penalty(self.psi), Structured):
            return False
        costs = self._costs
        allowed = _OVERRUN * max(costs.whole, min(costs.method, _AFFORDABLE), _PATIENCE)
        if self._subproblems * costs.subproblem > allowed and (found := self._one_solve()):
            self._found = found
            self.has_won = self.judge.accepts(found.x) or found.ending is Ending.INTERRUPTED
        return self.has_won

    @property
    def unheard(self) -> bool:
        """Whether Clarabel had its turn during the method's run."""
        return self._found is not None

    def at_last(self, guess: Array) -> Attempt | None:
        """When the method has been overtaken, has stalled, or has not even found a start."""
        if self._found:
            return self._found
        if self._out_of_time():
            return Attempt(guess, Ending.LIMIT, str(OutOfTime()))
        spent = self._subproblems * self._costs.subproblem
        worthwhile = self._costs.whole <= max(_AFFORDABLE, _LAST_RESORT * spent)
        return self._one_solve() if worthwhile and self.options.radius is None else None

    def _one_solve(self) -> Attempt | None:
        if self._tried or self._costs.whole == math.inf:
            return None
        self._tried = True
        solve = OneSolve(self.judge, self.psi)
        found, self._converged = solve.run(self.deadline, self.options.max_iter), solve.converged
        return found and found.noting(Route.ONE_SOLVE)

    @property
    def allowance(self) -> float:
        """The conic iterations that may follow Clarabel's solve of the whole problem."""
        if not self._converged:
            return math.inf
        return ITERATIONS * max(_AFTERMATH * self._costs.whole, _BRIEF) / self._costs.subproblem

    @property
    def may_restart(self) -> bool:
        return not (self.options.of_method or self._out_of_time())
