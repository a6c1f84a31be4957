"""`solve` and `path`."""

from __future__ import annotations

import inspect
import time
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..base import ModelError
from ..check import Status
from ..check.exponentiating import exponentiated
from ..compile import Reading, Source
from ..kernels import using_threads
from ..search.method.options import Options
from ..search.method.problem import Memory
from ..search.run import run
from .model import Model, problem_of, source_of
from .outcome import result_of
from .points import as_shown, starting_guess
from .printout import printout
from .result import Result
from .write_back import CVXPY_STATUS, write_back

_LIBRARIES = ("hopss_model", "cvxpy")


def solve(problem: cp.Problem | Model, **options: Any) -> Result:
    """Solve a problem, with a certified gap.

    Sets the variables and the dual values and, on a `cvxpy.Problem`, its status, value and
    `solver_stats`. The options are those of the manual's page on options.
    """
    began, settings = time.perf_counter(), Options.from_keywords(options)
    with using_threads(settings.threads):
        return _solve(problem, settings, began)


def _solve(problem: cp.Problem | Model, settings: Options, began: float) -> Result:
    source = source_of(problem, settings.gp)
    if settings.trace or settings.callback or not isinstance(settings.norm, str):
        source = source.flat
    with source.lock:
        reading = source.read()
        guess = starting_guess(reading, settings)
        if settings.verbose:
            print(printout(reading))
        memory = _memory(source, reading, settings)
        done = run(reading, settings, guess if memory.x is None else memory.x, began, memory)
        if reading.logarithmic:
            done = replace(done, claim=exponentiated(done.claim, reading.sense))
        result = as_shown(reading, result_of(reading, done))
        if result.status == Status.OPTIMAL and source.parameters:
            source.memory = (reading, replace(memory, x=done.claim.x))
        if settings.verbose:
            print(result)
        write_back(source, problem_of(problem), done, result)
    if done.is_interrupted:
        raise KeyboardInterrupt
    if CVXPY_STATUS[result.status] in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        # The first sentence is CVXPY's, so that filters written for it still apply.
        warnings.warn(f"Solution may be inaccurate. {result.message}", stacklevel=_user_level())
    return result


def _memory(source: Source, reading: Reading, settings: Options) -> Memory:
    """What the last solve left, if a Parameter has changed since and no start is asked for."""
    if source.memory is None or source.memory[0] is reading:
        return Memory()
    if source.memory[0].layout.n != reading.layout.n:
        return Memory()  # the extra variables have changed with the Parameter
    if settings.x0 is not None or settings.warm_start == 0:
        return Memory()
    return replace(source.memory[1], x=None if settings.warm_start else source.memory[1].x)


def path(
    problem: cp.Problem | Model, parameter: cp.Parameter, values: Iterable[Any], **options: Any
) -> list[Result]:
    """Solve for each value of a Parameter, starting each solve from the last answer.

    The Parameter and the variables are left at the last value and its answer.
    """
    source = source_of(problem, Options.from_keywords(options).gp)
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
