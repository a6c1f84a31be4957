"""`solve` and `path`, and writing an answer back to CVXPY."""

from __future__ import annotations

import inspect
import time
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from ..base import Array, ModelError
from ..model import Model, Reading, Source, problem_of, source_of
from ..model.printout import printout
from ..routes.run import Run, run
from ..solver.options import Options
from ..solver.problem import Memory
from .points import starting_guess
from .result import Result

_LIBRARIES = ("hopss_model", "cvxpy")
_CVXPY_STATUS = {
    "optimal": cp.OPTIMAL,
    "inaccurate": cp.OPTIMAL_INACCURATE,
    "no_minimizer": cp.OPTIMAL_INACCURATE,
    "limit": cp.USER_LIMIT,
    "unbounded": cp.UNBOUNDED,
    "infeasible": cp.INFEASIBLE,
}


def solve(problem: cp.Problem | Model, **options: Any) -> Result:
    """Solve a problem, with a certified gap.

    Sets the variables and the dual values and, on a `cvxpy.Problem`, its status, value and
    `solver_stats`. The options are those of the manual's page on options.
    """
    began, settings = time.perf_counter(), Options.from_keywords(options)
    source = source_of(problem)
    with source.lock:
        reading = source.read()
        guess = starting_guess(reading.layout, settings)
        if settings.verbose:
            print(printout(reading))
        memory = _memory(source, reading, settings)
        done = run(reading, settings, guess if memory.x is None else memory.x, began, memory)
        interrupted = done.outcome.status == "interrupted"
        result = result_of(reading, done)
        if result.status == "optimal" and source.parameters:
            source.memory = (reading, replace(memory, x=done.outcome.x))
        if settings.verbose:
            print(result)
        _write_back(source, problem_of(problem), done, result)
    if interrupted:
        raise KeyboardInterrupt
    if _CVXPY_STATUS[result.status] in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        # The first sentence is CVXPY's, so that filters written for it still apply.
        warnings.warn(f"Solution may be inaccurate. {result.message}", stacklevel=_user_level())
    return result


def _memory(source: Source, reading: Reading, settings: Options) -> Memory:
    """What the last solve left, if a Parameter has changed since and no start is asked for."""
    if source.memory is None or source.memory[0] is reading:
        return Memory()
    if settings.x0 is not None or settings.warm_start == 0:
        return Memory()
    return replace(source.memory[1], x=None if settings.warm_start else source.memory[1].x)


def path(
    problem: cp.Problem | Model, parameter: cp.Parameter, values: Iterable[Any], **options: Any
) -> list[Result]:
    """Solve for each value of a Parameter, starting each solve from the last answer.

    The Parameter and the variables are left at the last value and its answer.
    """
    Options.from_keywords(options)
    source = source_of(problem)
    if not any(parameter is known for known in source.parameters):
        raise ModelError(f"{parameter} is not a Parameter of this problem")
    if not np.iterable(values):
        raise ModelError(f"values must be a sequence of values of {parameter.name()}")
    with source.lock:
        if isinstance(values, Collection):
            # A bad value is found before the first solve, so that no work is lost to it.
            present = parameter.value
            try:
                for value in values:
                    _assign(parameter, value)
            finally:
                parameter.value = present
        results = []
        for value in values:
            _assign(parameter, value)
            results.append(solve(problem, **options))
            # A given start is for the first solve alone.
            options = {**options, "x0": None, "warm_start": options.get("warm_start") and None}
    return results


def _assign(parameter: cp.Parameter, value: Any) -> None:
    try:
        if value is None:
            raise ValueError("it needs a value")
        parameter.value = value
    except (TypeError, ValueError) as error:
        raise ModelError(f"the Parameter {parameter.name()} cannot be {value}: {error}") from None


def _user_level() -> int:
    """The `stacklevel` of the first caller that is neither this package nor CVXPY."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    return level


def solve_method(problem: cp.Problem, **options: Any) -> float:
    """What `problem.solve(method="hopss")` calls."""
    return solve(problem, **options).value


def result_of(reading: Reading, done: Run) -> Result:
    outcome = done.outcome
    return Result(
        status="limit" if outcome.status == "interrupted" else outcome.status,
        value=reading.sense * float(outcome.value),
        bound=reading.sense * float(outcome.bound),
        x=None if outcome.x is None else outcome.x.copy(),
        message=outcome.message,
        history=outcome.history,
        p=int(done.options.p),
        beta=done.options.slack,
        norm=done.problem.norm.B if done.problem else None,
        direction=outcome.ray.direction if outcome.ray else None,
        x0=done.start.point.x if done.start else None,
        seconds=done.seconds,
        variables=[(variable.name(), variable.shape) for variable in reading.layout.variables],
    )


def _write_back(source: Source, problem: cp.Problem | None, done: Run, result: Result) -> None:
    status = _CVXPY_STATUS[result.status]
    primal, duals = {}, {}
    if status in cp.settings.SOLUTION_PRESENT:
        if result.x is None:
            raise cp.SolverError(result.message)
        primal = {v.id: _stored(v, value) for v, value in source.layout.unpack(result.x).items()}
        multipliers = done.outcome.multipliers
        if (
            source.constraints
            and done.start
            and multipliers.minorant
            and multipliers.slope is not None
        ):
            duals = done.start.psi.duals(multipliers.minorant, multipliers.slope)
    for variable in source.variables:
        variable.save_value(primal.get(variable.id))
    for constraint in source.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
    if problem is not None:
        # `Problem.unpack` would pass over the data again to recompute the value.
        problem._status, problem._value = status, result.value
        problem._solution = Solution(status, result.value, primal, duals, {})
        problem._solver_stats = cp.problems.problem.SolverStats(
            "HOPSS", result.seconds, None, len(result.history), result
        )


def _stored(variable: cp.Variable, value: Array) -> Any:
    """A value in the form that an ordinary solve leaves in this variable."""
    if variable.attributes["diag"]:
        return sp.diags_array(value.diagonal())
    if variable.ndim >= 2 and variable.size > 1 and variable.is_hermitian():
        return (value + np.swapaxes(value, -1, -2).conj()) / 2
    return value
