"""Each check holds on a sound run, and is violated on the same run with a fault."""

import math
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from catalogue.paper import chain, logistic

import hopss_model as hm
from hopss_model.api.verify import record
from hopss_model.check import witnesses
from hopss_model.search.method import iterates as algorithm
from hopss_model.search.method.estimating import EstimatingSequence
from hopss_model.search.method.problem import Composite
from hopss_model.search.method.segment import Segment, inexact_search
from hopss_model.search.oracle import Oracle
from hopss_model.search.penalties import StructuredMinorant
from hopss_model.theory.report import STATEMENTS

CHECKS = {statement.blank.name: statement for statement in STATEMENTS}
HARD = {"p": 3, "H": "theory", "norm": "identity"}


def quartic():
    x = cp.Variable()
    return hm.Model(cp.power(x, 4) - 4 * x)


def profit():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(x)) - cp.sum_squares(x - 1) + 5))


def separated():
    x = cp.Variable(2)
    return hm.Model(cp.sum(cp.logistic(x)) + cp.square(x[0]))


def downhill():
    x = cp.Variable(2)
    return hm.Model(cp.sum(cp.exp(x)) + cp.square(x[0]) + x[1])


RUNS = {
    "profit": (profit, {}),
    "separated": (separated, {}),
    "downhill": (downhill, {}),
    "l1": (logistic, {}),
    "box": (lambda: logistic("box"), {"H": "theory", "p": 3}),
    "fifth": (lambda: chain(3, 6), {**HARD, "lower": "bregman"}),
    "first": (lambda: chain(3, 6), {**HARD, "algorithm": "exact"}),
    "tensor": (lambda: chain(3, 6), {**HARD, "lower": "tensor"}),
    "quartic": (quartic, {"p": 4, "H": 4.0, "norm": "identity", "lower": "bregman"}),
}


def fresh(name):
    model, options = RUNS[name]
    return record(model(), max_iter=40, **options)


sound = cache(fresh)


def doctored(run, step=lambda step: {}, pair=lambda pair: {}):
    """The run with these changes to each step and each pair."""
    new = {old: replace(old, **pair(old)) for _, tried in run.log.values() for old in tried}
    log = {new[key]: (x, tuple(map(new.get, tried))) for key, (x, tried) in run.log.items()}
    history = [
        replace(old, pairs=tuple(map(new.get, old.pairs)), **step(old))
        for old in run.result.history
    ]
    return replace(run, log=log, result=replace(run.result, history=history))


# Faults in the solver


def printed_step_equation(name, patch):
    add = EstimatingSequence.add

    def printed(self, a, segment):
        gain = a * a / (self.A + a)
        add(self, gain + math.sqrt(gain * gain + gain * self.A), segment)

    patch.setattr(EstimatingSequence, "add", printed)
    return fresh(name)


def skipped_search(name, patch):
    def first_case(problem, lower, x, v):
        return Segment.of_one(lower(x.x, x, None), 0.0, 1)

    patch.setattr(algorithm, "inexact_search", first_case)
    return fresh(name)


def skipped_bisection(name, patch):
    def two_ends(problem, lower, x, v):
        return inexact_search(replace(problem, beta=-1e30), lower, x, v)

    patch.setattr(algorithm, "inexact_search", two_ends)
    return fresh(name)


def large_beta(name, patch):
    patch.setattr(
        Composite, "accepts", lambda self, found: self.residual(found) <= 0.9 * found.size
    )
    return fresh(name)


def false_subgradient(name, patch):
    """The g that makes any point pass the acceptance test."""
    with patch.context() as inside:
        true = StructuredMinorant.subgradient
        inside.setattr(StructuredMinorant, "subgradient", lambda self, g: (g + true(self, g)) / 2)
        return fresh(name)


def understate(patch, factor):
    true = Oracle.bounds_by_term
    patch.setattr(
        Oracle, "bounds_by_term", lambda *args: [(term, factor * M) for term, M in true(*args)]
    )


def understated_M(name, patch):
    understate(patch, 1e-3)
    return fresh(name)


# Faults in the record


def understated_M_and_H(name, patch):
    run = doctored(sound(name), pair=lambda pair: {"H": 1e-9 * pair.H})
    understate(patch, 1e-9)
    return run


def understated_M_4(name, patch):
    understate(patch, 1e-3)
    return doctored(sound(name))


def false_gradient(name, patch):
    run, true = doctored(sound(name)), Oracle.at
    patch.setattr(Oracle, "at", lambda self, x: true(self, x)._replace(gradient=0 * x))
    return run


def early_stop(name, patch):
    run = sound(name)
    return replace(run, result=replace(run.result, x=run.result.history[0].x))


def claiming(**changes):
    """The result with these fields, each a function of the sound result."""

    def fault(name, patch):
        run = sound(name)
        fields = {field: change(run.result) for field, change in changes.items()}
        return replace(run, result=replace(run.result, **fields))

    return fault


def false_status(status, **changes):
    return claiming(status=lambda result: status, **changes)


def one_false_step(result):
    first, *rest = result.history
    return [replace(first, bound=result.value * (1 + 1e-6)), *rest]


def changed(**changes):
    return lambda name, patch: doctored(sound(name), **changes)


overstated_A = changed(step=lambda step: {"A": 1e3 * step.A})
understated_H = changed(pair=lambda pair: {"H": 1e-9 * pair.H})
moved_v = changed(step=lambda step: {"v": -step.v})
FAULTS = [
    ("acceptance", "fifth", large_beta),
    ("acceptance", "first", changed(pair=lambda pair: {"H": 1.0001 * pair.H})),
    ("subgradient", "l1", false_subgradient),
    ("subgradient", "box", changed(pair=lambda pair: {"g": -pair.g})),
    ("pair length", "fifth", large_beta),
    ("pair progress by length", "l1", changed(pair=lambda pair: {"H": 2 * pair.H})),
    ("pair progress by gradient", "fifth", large_beta),
    ("pair distance", "l1", changed(pair=lambda pair: {"T": -pair.T})),
    ("objective", "l1", changed(step=lambda step: {"value": step.value - 1e-5})),
    ("segment search", "fifth", skipped_search),
    ("segment search", "fifth", changed(step=lambda step: {"weights": step.weights[::-1]})),
    ("segment search", "first", changed(pair=lambda pair: {"y": pair.y + 1e-3})),
    ("bisection test", "fifth", skipped_bisection),
    ("bisection count", "fifth", changed(step=lambda step: {"taus": (0.0, 2.0**-40)})),
    ("beside the exact step", "fifth", skipped_search),
    ("descent", "fifth", changed(step=lambda step: {"x": step.pairs[0].y})),
    ("sum of gradients", "l1", understated_H),
    ("step equation", "fifth", printed_step_equation),
    ("step equation", "first", printed_step_equation),
    ("estimate from above", "l1", false_gradient),
    ("estimate from below", "first", printed_step_equation),
    ("estimate from below", "fifth", skipped_search),
    ("estimate's minimiser", "l1", moved_v),
    ("bounded iterates", "l1", moved_v),
    ("lower model", "l1", overstated_A),
    ("primal-dual gap", "box", overstated_A),
    ("stopping", "l1", early_stop),
    ("error bound", "l1", overstated_A),
    ("growth of A", "fifth", changed(step=lambda step: {"A": 1e-4 * step.A})),
    ("rate of Algorithm 1", "first", understated_H),
    ("rate of Algorithm 2", "fifth", understated_H),
    ("gradient rate", "fifth", understated_H),
    ("relative smoothness", "fifth", understated_M),
    ("relative strong convexity", "box", understated_M),
    ("norm domination", "quartic", understated_M_4),
    ("inner count", "fifth", understated_M),
    ("inner count", "fifth", changed(pair=lambda pair: {"inner": 100 * pair.inner})),
    ("complexity of Algorithm 5", "fifth", understated_M_and_H),
    ("tensor step", "tensor", understated_M),
    ("bound", "l1", claiming(bound=lambda result: result.value * (1 + 1e-7))),
    ("bound", "profit", claiming(bound=lambda result: result.value * (1 - 1e-7))),
    ("bound", "l1", claiming(bound=lambda result: math.nan)),
    ("bound", "box", claiming(history=one_false_step)),
    ("bound", "separated", claiming(bound=lambda result: result.value + 1e-5)),
    ("status", "l1", claiming(value=lambda result: result.history[0].value)),
    ("status", "profit", claiming(value=lambda result: result.value - 1e-6)),
    ("status", "l1", false_status("infeasible")),
    ("status", "l1", false_status("unbounded", direction=lambda result: result.x)),
    ("status", "box", false_status("no_minimizer", direction=lambda result: result.x)),
    ("status", "separated", claiming(direction=lambda result: -result.direction)),
    ("status", "separated", claiming(value=lambda result: result.value + 1e-4)),
    ("status", "downhill", false_status("optimal", value=lambda result: -50.0)),
    ("status", "downhill", false_status("no_minimizer", value=lambda result: -50.0)),
]


def test_every_check_has_a_fault():
    assert {check for check, _, _ in FAULTS} == set(CHECKS)


@pytest.mark.parametrize(("check", "run", "fault"), FAULTS, ids=[f"{c}-{r}" for c, r, _ in FAULTS])
def test_a_fault_is_caught(check, run, fault, monkeypatch):
    with np.errstate(all="ignore"):
        before = CHECKS[check](sound(run))
        after = CHECKS[check](fault(run, monkeypatch))
    assert before.verdict == "holds" and before.margin > 0, before
    assert after.verdict == "violated" and after.margin < 0, after


def test_a_finite_bound_on_an_unbounded_problem_is_caught():
    fault = false_status("inaccurate", value=lambda result: -50.0, bound=lambda result: -60.0)
    assert CHECKS["bound"](sound("downhill")).verdict == "not applicable"
    assert CHECKS["bound"](fault("downhill", None)).verdict == "violated"


def test_a_check_that_overstates_its_bounds_fails_the_report(monkeypatch):
    honest = witnesses.lower_bound

    def overstated(*arguments):
        value, *rest = honest(*arguments)
        return value + 1e-3, *rest

    assert hm.verify(logistic()).passed
    monkeypatch.setattr(witnesses, "lower_bound", overstated)
    report = hm.verify(logistic())
    assert not report.passed and report["bound"].verdict == "violated"


def test_a_fault_fails_the_report(monkeypatch):
    printed_step_equation("l1", monkeypatch)
    assert not hm.verify(logistic()).passed
