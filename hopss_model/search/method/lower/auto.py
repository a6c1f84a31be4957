"""The default lower level: proximal quasi-Newton steps on f + ψ + (λ/2)‖· − y‖².

At a minimiser T of that function, the paper's test holds exactly for H = λ/‖T − y‖^(p−1). So an
adaptive H needs no search: λ is chosen, and H is read off the result. A given H needs a search on
λ, which runs on the quadratic model and never touches the data.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....base import EPS, Array, SubproblemError
from ...oracle import Point
from ...penalties import Minorant, QuadraticModel
from ..problem import Composite, Found, Move, Pair, Stalled
from .line_search import Line
from .secant import SecantCurvature

# The choice of λ.
_FIRST_WEIGHT = 1e-3  # B has about the size of the Hessian's diagonal
_WARM_WEIGHT = 1e-4
_FALL_AFTER_ONE, _FALL_AFTER_FEW, _FALL_AFTER_MANY = 1000, 300, 100  # by a pair's inner steps
_FEW_STEPS = 5
_SHORT_LENGTH = 0.5  # a line search that ends below this shows that the model was too bold
_RISE_AFTER_SHORT = 3
_RISE_AFTER_FAILURE = 100  # a subproblem is easier with more regularisation
_SHARE_AFTER_ROUNDING = 1e-6  # so little of λ that plain Newton steps are left

# The ‖G‖* that a step aims for.
_LARGEST_CUT = 1e-4  # a step that is not accepted at once aims to cut ‖G‖ by no more than this
_SMALLEST_CUT = 0.3  # a step is asked for this much, however near the end seems
_NEEDLESS = 0.1  # of the ‖G‖* that would end the run

# The search for the λ that goes with a given H.
_MOST_SECANTS = 12
_MISMATCH = 0.25  # the share of β by which log λ may miss; the rest is for the model's error
_LONGEST_SECANT = 20  # in log λ

# When to give up.
_MOST_STEPS = 40
_MOST_MISSES = 3  # steps in a row that neither lower the value nor halve the residual
_STALLS_TO_DISTRUST = 2  # in a row, before pivoting is suspected
_LOST_SLOPE = (1e4 * EPS) ** 2  # of |f|; squared, as the slope is quadratic in the step
_LEAST_GAIN = 1e-12  # of |f|; a smaller decrease may be rounding

# The model's minimiser.
_MOST_STIFFENINGS = 4
_ACCURACY = 1e-2  # of the model's solution, where that is found iteratively
_CG_ACCURACY = 0.1


class _Trial(NamedTuple):
    """One λ in the search for λ = H·r(λ)^(p−1), where r is the distance from y."""

    log_weight: float
    mismatch: float  # the logarithm of the left side over the right


class Auto:
    """H is None to adapt it."""

    def __init__(self, problem: Composite, H: float | None) -> None:
        self.problem, self.H = problem, H
        self.curvature = SecantCurvature(problem.oracle, problem.psi)
        self._stalls = 0  # in a row
        problem.psi.distrust_pivoting(False)
        self.weight = _FIRST_WEIGHT  # λ for the next step
        self._size = 0.0  # ‖G‖* of the last step
        if isinstance(earlier := problem.memory.lower, SecantCurvature):
            self.curvature.inherit(earlier)
            self.weight = _WARM_WEIGHT
        problem.memory.lower = self.curvature
        self._columns = self.curvature.columns
        self._hint: Minorant | None = None

    def __call__(self, y: Array, start: Point, H: float | None) -> Found:
        H = H or self.H
        if self._stalls == _STALLS_TO_DISTRUST:
            self.problem.psi.distrust_pivoting(True)
        try:
            found, weight = self._descend(y, start, H)
        except Stalled as stall:
            # If Clarabel failed, regularise more. If the test drowned in rounding, a better point
            # is all that can be had, and plain Newton steps find it soonest.
            failed = isinstance(stall.__cause__, SubproblemError)
            self.weight *= _RISE_AFTER_FAILURE if failed else _SHARE_AFTER_ROUNDING
            self._size, self._stalls = 0.0, self._stalls + 1
            self.curvature.sharpen(careful=True)
            raise
        self._stalls = 0
        if H is None:
            self.weight = weight / _fall(found.pair.inner)
            self._size = found.size
        return found

    def _descend(self, y: Array, z: Point, H: float | None) -> tuple[Found, float]:
        problem, weight = self.problem, self.weight
        least, misses, pull = math.inf, 0, problem.move(y, z.x).Bd
        for inner in range(1, _MOST_STEPS + 1):
            try:
                step, line, weight, end = self._direction(y, z, pull, weight, H)
            except SubproblemError as error:
                raise Stalled(z, str(error)) from error
            if abs(line.slope) <= _LOST_SLOPE * abs(z.value) and not self._stalls:
                raise Stalled(z, "the step is lost in rounding")
            was_exact, length, residual = self.curvature.exact, line.length(), math.inf
            after = line.point(length)
            if after.value == math.inf:
                after, length = z, 0.0
            if length == 1:
                found = self._candidate(y, step, after, end, weight, H, inner)
                if problem.accepts(found, residual := problem.residual(found, end)):
                    self.curvature.learn(z, after)
                    return found, weight
                del found
            gained = -length * line.slope > _LEAST_GAIN * abs(z.value)
            misses = 0 if gained or residual < least / 2 else misses + 1
            least = min(least, residual)
            stuck = misses >= _MOST_MISSES or not length
            if problem.out_of_time() or (was_exact and stuck):
                raise Stalled(after, "rounding keeps the acceptance test from passing")
            if stuck:
                self.curvature.sharpen()
                misses = 1
            else:
                self.curvature.learn(z, after)
            z, (pull, r) = after, (end if length == 1 else problem.move(y, after.x))[1:]
            del step, line, end  # wide data leave no room for them beside the next ones
            if H is None and r:
                if length < _SHORT_LENGTH:
                    weight *= _RISE_AFTER_SHORT
                weight = max(weight, self._aim() / r)
        raise Stalled(z, "the lower level found no acceptable pair")

    def _aim(self) -> float:
        """The smallest ‖G‖* worth working for in this step."""
        return max(_LARGEST_CUT * self._size, self._enough())

    def _enough(self) -> float:
        """The ‖G‖* at which the run is expected to end."""
        return self._size * min(self.problem.target.cut, _SMALLEST_CUT)

    def _direction(
        self, y: Array, z: Point, pull: Array, weight: float, H: float | None
    ) -> tuple[Minorant, Line, float, Move]:
        """The model's minimiser, with the rows stiffened that it would carry too far."""
        problem, columns = self.problem, None
        if problem.norm.is_diagonal and self.curvature.wants_working_set:
            metric, newcomers = problem.norm.diagonal, self.curvature.newcomers
            columns = problem.psi.working_set(
                z.x, z.gradient + weight * pull, metric, self._columns, newcomers
            )
        self._columns = columns
        overshoots: list[Array] = []
        while True:
            step, weight, end = self._model_step(y, z, pull, weight, H, overshoots)
            line = Line(problem, pull, weight, z, step.z, columns)
            if line.leaves_domain:
                stiffen = problem.oracle.has_edge and len(overshoots) < _MOST_STIFFENINGS
            else:
                stiffen = problem.oracle.peaked and line.too_long and not overshoots
            if not stiffen:
                return step, line, weight, end
            overshoots = [*overshoots, step.d]

    def _model_step(
        self,
        y: Array,
        z: Point,
        pull: Array,
        weight: float,
        H: float | None,
        overshoots: list[Array],
    ) -> tuple[Minorant, float, Move]:
        """The minimiser, the λ that goes with it, and its move from y. `pull` is B(z − y)."""
        problem, norm, columns = self.problem, self.problem.norm, self._columns
        Q = self.curvature.at(z.x, columns, overshoots)
        span = slice(None) if columns is None else columns
        damping = Q.rounding * np.abs(Q.diagonal())
        accuracy = _ACCURACY if Q.direct else _CG_ACCURACY
        may_raise = H is None
        last: _Trial | None = None
        for left in reversed(range(_MOST_SECANTS)):
            total, shift = norm.added_to(Q, weight)
            shift[span] += damping
            gradient = z.gradient + weight * pull
            model = QuadraticModel(z.x, gradient, total, shift, norm.diagonal, columns, accuracy)
            step = self._hint = problem.psi.minimize(model, self._hint)
            r = (end := problem.move(y, step.z)).r
            if may_raise and 0 < weight * r < _NEEDLESS * self._enough():
                # A needlessly small G would be lost in the rounding of the gradient.
                weight, may_raise = self._enough() / r, False
                continue
            if H is None or not r or problem.out_of_time():
                break
            mismatch = math.log(weight / H) - (problem.p - 1) * math.log(r)
            here = _Trial(math.log(weight), mismatch)
            stuck = last is not None and here.log_weight == last.log_weight
            if abs(mismatch) <= _MISMATCH * problem.beta or stuck or left == 0:
                break
            weight *= math.exp(_secant_move(here, last, problem.p))
            last = here
        return step, weight, end

    def _candidate(
        self,
        y: Array,
        step: Minorant,
        trial: Point,
        move: Move,
        weight: float,
        H: float | None,
        inner: int,
    ) -> Found:
        problem, (d, Bd, r) = self.problem, move
        g = step.subgradient(-weight * Bd - trial.gradient)
        G = trial.gradient + g
        if self.H is None and r > 0:
            # The H that fits this pair best. After the step's first pair, H may only rise.
            fit = -float(G @ d) / np.float64(r) ** (problem.p + 1)
            H = max(float(fit), H or 0.0) if 0 < fit < math.inf else H
        return Found(Pair(y, step.z, g, H or weight, inner), trial, G, problem.norm.dual(G), step)


def _fall(inner: int) -> int:
    """What λ is divided by after a pair that took `inner` steps: the easier, the bolder."""
    if inner == 1:
        return _FALL_AFTER_ONE
    return _FALL_AFTER_FEW if inner <= _FEW_STEPS else _FALL_AFTER_MANY


def _secant_move(here: _Trial, last: _Trial | None, p: int) -> float:
    """The change of log λ that should cancel the mismatch, whose slope lies between 1 and p."""
    slope = 1.0
    if last is not None:
        slope = (here.mismatch - last.mismatch) / (here.log_weight - last.log_weight)
    slope = min(max(slope, 1), p)
    return -max(min(here.mismatch / slope, _LONGEST_SECANT), -_LONGEST_SECANT)
