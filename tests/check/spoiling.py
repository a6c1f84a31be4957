"""Sound candidates, taken from a solve, and ways to spoil them."""

import warnings

import numpy as np
import pytest

import hopss_model as hm
from hopss_model.check import Judge

SIZES = (1e-16, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1, 1e3)


def heard(problem, method):
    """The result of a solve, and each candidate that this method of its judge heard."""
    hear, candidates = getattr(Judge, method), []

    def listening(judge, candidate, *rest):
        answer = hear(judge, candidate, *rest)
        candidates.append((judge, candidate, answer))
        return answer

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        patch.setattr(Judge, method, listening)
        result = hm.solve(problem)
    # The search has judges of its own, for other problems.
    own = [entry[1:] for entry in candidates if entry[0].statement.never_negative is not bool]
    return result, own


def _noise(size):
    return lambda v, rng: v + size * (np.abs(v).max() or 1.0) * rng.normal(size=v.shape)


def _factor(factor):
    return lambda v, rng: factor * v


def _one_entry(change):
    def spoil(v, rng):
        v, at = v.copy(), rng.integers(v.size)
        v.flat[at] = change(v.flat[at])
        return v

    return spoil


SPOILERS = {
    **{f"noise of {size:g}": _noise(size) for size in SIZES},
    **{f"times {f:.12g}": _factor(f) for f in (0.0, -1.0, 0.5, 1 + 1e-9, 1 - 1e-5, 1e3)},
    **{f"one {junk}": _one_entry(lambda _, j=junk: j) for junk in (0.0, np.nan, np.inf, -np.inf)},
    "one sign": _one_entry(np.negative),
    "reversed": lambda v, rng: v[::-1].copy(),
}


def spoiled(v, spoiler, rng):
    v = np.asarray(v, float)
    with np.errstate(all="ignore"):
        return SPOILERS[spoiler](v, rng) if v.size else v
