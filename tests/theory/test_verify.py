import json
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from catalogue.paper import chain, logarithms, logistic

import hopss_model as hm
from hopss_model.api.verify import record
from hopss_model.search.conic.tight import Reference
from hopss_model.theory.check import Instance
from hopss_model.theory.report import report_on


def names(report, verdict):
    return {check.name for check in report.checks if check.verdict == verdict}


@pytest.mark.parametrize("psi", ["l1", "box", "general"])
def test_the_default_path_passes(psi):
    model = logistic(psi)
    report = hm.verify(model)
    assert report.passed and not names(report, "inconclusive"), report
    assert {"acceptance", "subgradient", "estimate from below"} <= names(report, "holds")
    assert report["primal-dual gap"].verdict == ("not applicable" if psi == "l1" else "holds")
    assert all(check.reason for check in report.checks if check.verdict == "not applicable")
    assert model.variables[0].value is None


def test_algorithm_5_meets_every_statement_about_it():
    report = hm.verify(chain(3, 6), p=3, lower="bregman", H="theory", norm="identity")
    others = {"rate of Algorithm 1", "tensor step", "primal-dual gap"}
    assert names(report, "holds") == {check.name for check in report.checks} - others, report
    # The guarantee, from the closed forms of x* and F*.
    rate, H = report["rate of Algorithm 2"], report.result.history[0].H
    assert rate.guarantee == pytest.approx(
        64 * H * 91**2 * 11 / 8 * (1 + rate.step / 2) ** -5, 1e-4
    )
    assert rate.measured == pytest.approx(report.result.history[rate.step].value + 4.5, abs=1e-8)


def test_a_maximum_over_the_simplex_in_a_full_norm():
    rng, w = np.random.default_rng(0), cp.Variable(4, nonneg=True)
    returns, C = 1 + rng.normal(size=(50, 4)) / 5, rng.normal(size=(4, 4))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(returns @ w))), [cp.sum(w) == 1])
    report = hm.verify(problem, norm=C @ C.T + np.eye(4))
    assert report.passed and report["primal-dual gap"].verdict == "holds", report
    assert report.reference.value == pytest.approx(report.result.value, abs=1e-7)


def test_badly_scaled_columns_raise_no_false_alarm():
    rng, x = np.random.default_rng(1), cp.Variable(4)
    A = np.vander(np.linspace(1950, 1965, 16), 4) + rng.normal(size=(16, 4))
    assert hm.verify(hm.Model(cp.sum_squares(A @ x - 1e4 * rng.normal(size=16)))).passed


def test_failed_assumptions_are_named():
    assert "M_3(f) is infinite" in hm.verify(logarithms())["relative smoothness"].reason
    assert "β < 1/2" in hm.verify(logistic(), p=1, max_iter=3)["pair distance"].reason
    short = hm.verify(logistic(), radius=1e-3, max_iter=3)
    assert "less than ‖x₀ − x*‖" in short["lower model"].reason
    assert short["stopping"].verdict == short["bound"].verdict == "not applicable"
    x = cp.Variable(2)
    endless = hm.verify(hm.Model(cp.sum(cp.logistic(x)) + cp.square(x[0])))
    assert endless["error bound"].reason == "the problem has no minimiser"


def test_a_poor_or_missing_reference_decides_nothing():
    run = record(logistic())
    for reference in (Reference("failed"), replace(run.reference, accuracy=1e3)):
        report = report_on(replace(run, reference=reference))
        assert {"error bound", "pair distance", "stopping"} <= names(report, "inconclusive")
        assert {"bound", "status"} <= names(report, "inconclusive")
        assert report["acceptance"].verdict == "holds"


@pytest.mark.parametrize("status", ["unbounded", "infeasible"])
def test_a_false_status_of_the_reference_accuses_no_one(status):
    report = report_on(replace(record(logistic()), reference=Reference(status)))
    assert report.passed, report


def test_a_reference_that_overlooks_a_tiny_constraint_accuses_no_one():
    x = cp.Variable(2)
    run = record(hm.Model(cp.sum(cp.exp(x) - x), 0, [1e-20 * cp.sum(x) >= 1e-20]))
    report = report_on(replace(run, reference=Reference("optimal", 2.0, np.zeros(2), 1e-12)))
    for name in ("bound", "status"):
        assert report[name].reason == "the reference's point misses a constraint"
    false = replace(run.result, bound=run.result.value + 1e-6)
    right = Reference("optimal", run.result.value, np.full(2, 0.5), 1e-9)
    assert report_on(replace(run, result=false, reference=right))["bound"].verdict == "violated"


def test_the_claims_of_the_result_alone_pass_nothing():
    report = hm.verify(logistic())
    report.checks = [report["bound"], report["status"]]
    assert names(report, "holds") == {"bound", "status"} and not report.passed


def test_no_steps_pass_nothing_and_no_start_is_an_error():
    assert not hm.verify(logistic(), max_iter=0).passed
    x = cp.Variable()
    with pytest.raises(hm.ModelError, match="no run to verify"):
        hm.verify(hm.Model(cp.exp(x), 0, [x >= 1, x <= 0]))
    with pytest.raises(hm.ModelError, match="no option log"):
        hm.verify(logistic(), log={})


@pytest.mark.parametrize(
    ("last", "settled", "verdict", "step"),
    [
        (Instance(1, 1.0, 1.5, 0.1), 9, "holds", 1),
        (Instance(1, 1.0, 1.05, 0.1), 9, "inconclusive", 1),
        (Instance(1, 1.05, 1.0, 0.1), 9, "inconclusive", 1),
        (Instance(1, math.nan, 1.0), 9, "inconclusive", 1),
        (Instance(1, 1.05, 1.0, 0.1), 1, "holds", 0),
        (Instance(1, 1.5, 1.0, 0.1), 1, "violated", 1),
        (Instance(1, math.inf, 1.0), 1, "violated", 1),
        (Instance(1, 1.0, 1.5, 0.1, relation="≥"), 9, "violated", 1),
    ],
)
def test_verdicts(last, settled, verdict, step):
    check = hm.Check("", "", "").judged(lambda: [Instance(0, 1.0, 2.0, 0.1), last], settled)
    assert (check.verdict, check.step) == (verdict, step)


def test_table_json_and_plot():
    report = hm.verify(logistic())
    stored = json.loads(report.to_json(), parse_constant=pytest.fail)
    assert (stored["format"], stored["kind"], stored["passed"]) == (1, "report", True)
    assert stored["checks"][0]["margin"] == report.checks[0].margin
    assert all(check.name in repr(report) for check in report.checks)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    figure = report.plot()
    assert list(figure.axes[1].lines[-1].get_ydata()) == [step.A for step in report.result.history]
    pyplot.close(figure)
