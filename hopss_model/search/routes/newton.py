"""Full Newton steps from a point that is nearly optimal, each with the bound that it gives."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...check import Judge
from ..penalties import Penalty
from .driver import Attempt
from .duals import DualSearch

_MOST_STEPS = 3


def by_newton(judge: Judge, psi: Penalty, found: Attempt) -> Attempt:
    """The attempt as it is, if the first step gains nothing."""
    oracle, hint = judge.statement.oracle, None
    duals = DualSearch(judge, psi, psi.complete_metric(oracle.column_scales(found.x)))
    for _ in range(_MOST_STEPS if judge.value(found.x) < math.inf else 0):
        steps = duals.newton_steps(duals.model(oracle.at(found.x), None), hint)
        if not (first := next(steps, None)):
            break
        tangents, hint, slope = first
        if not judge.demerit(hint.z) < judge.demerit(found.x):
            break
        value, everything = judge.value(hint.z), np.ones(psi.n, bool)
        duals.press(duals.candidate(hint.z, value, tangents, hint, slope, everything), value)
        found = replace(found, x=hint.z, dual=duals.best, multipliers=duals.latest)
        if judge.accepts(found.x):
            break
    return found
