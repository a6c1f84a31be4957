"""Sound witnesses, taken from a solve, and ways to spoil them."""

import warnings

import numpy as np
import pytest

import hopss_model as hm
from hopss_model.search import driver
from hopss_model.search.witnesses.proposal import Proposal

SIZES = (1e-16, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1, 1e3)


def _quietly(problem):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return hm.solve(problem)


def heard(problem):
    """The result of a solve, and each witness for the first form, with its shortfall."""
    check, found = driver.check, []

    def listening(form, witness, *rest):
        found.append((witness, check(form, witness, *rest)))
        return found[-1][1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "check", listening)
        result = _quietly(problem)
    # The search has auxiliary forms of its own.
    return result, [pair for pair in found if pair[1].form is found[0][1].form]


def proposed(problem):
    """The result of a solve, the compiled form, and the proposal behind the best bound."""
    witness, asked = Proposal.witness, []

    def listening(proposal, work, *rest):
        asked.append((work, proposal, work.progress.bound))
        return witness(proposal, work, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Proposal, "witness", listening)
        result = _quietly(problem)
    work = asked[0][0]
    below = [one for own, one, before in asked if own is work and before < work.progress.bound]
    return result, work.compiled, below[-1]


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
