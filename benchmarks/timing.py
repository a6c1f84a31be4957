"""How every benchmark takes a time."""

import time

import hopss_model as hm


def timed(function, *arguments):
    began = time.perf_counter()
    answer = function(*arguments)
    return time.perf_counter() - began, answer


def fastest(trial, repeats=3, budget=3.0):
    """The quickest (seconds, answer) of a few trials; of fewer, if they are slow."""
    runs = [trial()]
    while len(runs) < repeats and sum(seconds for seconds, _ in runs) < budget:
        runs.append(trial())
    return min(runs, key=lambda run: run[0])


def cold_solve(fit):
    """From a newly built problem to a certified answer; reading the problem is included."""
    return fastest(lambda: timed(hm.solve, fit.problem()))


def require_optimal(*results):
    for result in results:
        if result.status != "optimal":
            raise SystemExit(f"a time means nothing for this answer:\n{result}")
