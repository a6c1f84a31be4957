"""Libraries built on CVXPY work unmodified, and agree with their own runs of Clarabel."""

import numpy as np
import pandas as pd
import pypfopt
import pytest
from catalogue.fits import returns, tolerances

import hopss_model as hm

FRAME = pd.DataFrame(returns()).add_prefix("asset ")
MEAN, COVARIANCE = 252 * FRAME.mean(), 252 * FRAME.cov()


@pytest.mark.parametrize(
    ("kind", "data", "goal", "arguments"),
    [
        ("EfficientFrontier", COVARIANCE, "max_sharpe", ()),
        ("EfficientFrontier", COVARIANCE, "efficient_risk", (0.16,)),
        ("EfficientFrontier", COVARIANCE, "efficient_return", (0.3,)),
        ("EfficientFrontier", COVARIANCE, "max_quadratic_utility", (10,)),
        ("EfficientSemivariance", FRAME, "min_semivariance", ()),
        ("EfficientCVaR", FRAME, "min_cvar", ()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pyportfolioopt(kind, data, goal, arguments):
    ours, theirs = (
        getattr(pypfopt, kind)(MEAN, data, solver=solver, solver_options=tolerances(1e-10))
        for solver in ("HOPSS", "CLARABEL")
    )
    for frontier in (ours, theirs):
        getattr(frontier, goal)(*arguments)
    assert ours._opt.solver_stats.extra_stats.status == "optimal"
    np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "measure"),
    [("MeanRisk", "VARIANCE"), ("MeanRisk", "CVAR"), ("RiskBudgeting", "VARIANCE")],
)
def test_skfolio(kind, measure):
    skfolio = pytest.importorskip("skfolio")
    estimator = getattr(pytest.importorskip("skfolio.optimization"), kind)
    options = {"risk_measure": skfolio.RiskMeasure[measure], "save_problem": True}
    ours = estimator(solver="HOPSS", **options).fit(FRAME)
    result = ours.problem_.solver_stats.extra_stats
    assert isinstance(result, hm.Result) and result.status == "optimal"
    np.testing.assert_allclose(ours.weights_, estimator(**options).fit(FRAME).weights_, atol=2e-4)
