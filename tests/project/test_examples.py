"""Every example runs, and its answer is checked."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import hopss_model as hm

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](*arguments)


def test_every_example_has_a_test():
    assert not [path for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()]


def test_demo(capsys):
    result, reference = run("demo")
    assert result.status == "optimal" and "Clarabel" in capsys.readouterr().out
    assert result.value == pytest.approx(reference.value, rel=1e-8)


def test_logistic_path(tmp_path):
    results, coefficients = run("logistic_path", tmp_path / "path.png")
    assert {result.status for result in results} == {"optimal"}
    assert not coefficients[0].any() and 5 < np.count_nonzero(coefficients[-1]) < 30
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")


def test_insurance_tariff():
    result, by_class, fitted_over_observed = run("insurance_tariff")
    assert result.status == "optimal" and np.diff(by_class).min() == pytest.approx(0, abs=1e-9)
    # At the optimum of a Poisson fit with a free level, the fitted claims add up to the observed.
    assert fitted_over_observed == pytest.approx(1, abs=1e-6)


def test_log_optimal_portfolio():
    result, problem = run("log_optimal_portfolio", 1000)
    assert result.status == "optimal" and problem.constraints[-1].dual_value > 0.01
    assert result.value == pytest.approx(hm.reference(problem).value, rel=1e-7)


def test_quantile_regression():
    result, residuals, problem = run("quantile_regression")
    assert result.status == "optimal" and result.rigorous
    # With a free intercept, at most a tenth of the rows lie above the fit, and a tenth on or above.
    assert np.mean(residuals > 1e-6) <= 0.1 <= np.mean(residuals > -1e-6)
    assert result.value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-7)


def test_pyportfolioopt():
    result, weights, covariance = run("pyportfolioopt")
    # Each weight is at a limit, or has the same marginal risk as the others between the limits.
    marginal, free = covariance @ weights, (weights > 1e-6) & (weights < 0.15 - 1e-6)
    level = marginal[free].mean()
    assert result.status == "optimal" and weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(marginal[free], level, rtol=1e-4)
    assert np.all(np.where(weights > 0.1, level - marginal, marginal - level)[~free] > 0)


def test_multinomial():
    result, W = run("multinomial")
    X, digit = load_digits(return_X_y=True)
    rival = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-10)
    assert result.status == "optimal"
    np.testing.assert_allclose(W, rival.fit(X[:1200] / 16, digit[:1200]).coef_.T, atol=2e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_certify_sklearn():
    default, tight = run("certify_sklearn")
    assert (default.verdict, tight.verdict) == ("suboptimal", "optimal")
    assert default.gap == pytest.approx(default.value - tight.value, rel=1e-6)


def test_inexact_step():
    *early, last = run("inexact_step")
    assert {check.verdict for check in early} == {"violated"} and last.verdict == "holds"


@pytest.mark.slow
def test_dask_fit():
    result, truth = run("dask_fit")
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, truth, atol=0.08)
