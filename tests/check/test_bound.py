"""The bound is true wherever it is computed, on any scale."""

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from check.problems import Hearing, compiled
from scipy.optimize import minimize
from scipy.special import expit

import hopss_model as hm
from hopss_model.search.witnesses.duals import DualSearch

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def test_gap_matches_the_true_error_near_the_optimum():
    counts, x = np.array([1.0, 5, 40]), cp.Variable(3)
    model = hm.Model(cp.sum(cp.exp(x)) - counts @ x)
    right = (counts - counts * np.log(counts)).sum()
    for distance, agreement in ((0.3, 0.2), (1e-3, 1e-3)):
        point = model.oracle.at(np.log(counts) + distance)
        judge = Hearing(compiled(model), tol=distance**2)
        duals = DualSearch(judge, judge.psi, np.ones(3))
        tangents, step, slope = next(duals.newton_steps(duals.model(point, None), None))
        dual = duals.proposal(point.x, point.value, tangents, step, slope, np.ones(3, bool))
        with np.errstate(all="ignore"):
            bound = judge.proposal(dual).bound
        assert bound <= right
        assert point.value - bound == pytest.approx(point.value - right, rel=agreement)


@pytest.mark.parametrize("steps", [0, 1, 2, 3])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_bound_is_true_at_every_limit(steps, ridge):
    rng, w = np.random.default_rng(0), cp.Variable(5)
    X = rng.normal(size=(80, 5)) + 0.3

    def own(v):
        return np.logaddexp(0, X @ v).sum() + ridge * v @ v, X.T @ expit(X @ v) + 2 * ridge * v

    right = minimize(own, np.zeros(5), jac=True, tol=1e-12).fun
    result = hm.solve(
        hm.Model(cp.sum(cp.logistic(X @ w)) + ridge * cp.sum_squares(w)), max_iter=steps
    )
    assert result.bound <= right <= result.value + 1e-12
    assert result.bound > -np.inf or not steps


def exact_least_squares(X, y):
    with mpmath.workdps(60):
        return float(mpmath.qr_solve(mpmath.matrix(X.tolist()), mpmath.matrix(y.tolist()))[1] ** 2)


@pytest.mark.parametrize("closeness", [1e-3, 1e-5, 1e-6, 1e-7, 1e-9, 1e-11])
def test_nearly_collinear_columns_never_give_a_false_optimum(closeness):
    rng, w = np.random.default_rng(4), cp.Variable(3)
    X, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    X[:, 2] = X[:, 1] + closeness * X[:, 2]
    result, right = hm.solve(hm.Model(cp.sum_squares(X @ w - y))), exact_least_squares(X, y)
    assert result.bound <= right * (1 + 1e-12)
    assert result.status == "optimal" or closeness < 1e-6
    assert result.status != "optimal" or result.value == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("optimum", [1e-9, 1.0, 1e14])
def test_gap_is_relative_to_the_value(optimum):
    x = cp.Variable()
    result = hm.solve(hm.Model(optimum / 2 * (cp.exp(x - 3) + cp.exp(3 - x))))
    assert result.status == "optimal"
    assert result.bound <= optimum and result.value == pytest.approx(optimum, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "loss",
    [
        cp.square,
        cp.huber,
        lambda r: r**4,
        lambda r: cp.square(cp.pos(r)),
        lambda r: cp.exp(r) - r - 1,
    ],
)
def test_an_optimum_of_exactly_zero(loss):
    rng, w = np.random.default_rng(1), cp.Variable(4)
    X = rng.normal(size=(25, 4))
    result = hm.solve(hm.Model(cp.sum(loss(X @ w - X @ [1, -2, 0.5, 1]))))
    assert result.status == "optimal"
    assert result.bound <= 0 and abs(result.value) <= 1e-12


def test_a_wide_box_does_not_magnify_rounding():
    rng, w = np.random.default_rng(2), cp.Variable(3)
    X, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    result = hm.solve(hm.Model(cp.sum_squares(X @ w - y), constraints=[cp.abs(w) <= 1e15]))
    assert result.status == "optimal"
    assert result.value == pytest.approx(exact_least_squares(X, y), rel=1e-10)


@pytest.mark.parametrize("junk", [1e12, 1e300])
def test_junk_in_rows_of_weight_zero(junk):
    counts, w = np.array([3.0, 7, 0]), cp.Variable(2)
    X, weights = np.array([[1.0, 0], [0, 1], [junk, junk]]), np.array([1.0, 1, 0])
    result = hm.solve(hm.Model(weights @ (cp.exp(X @ w) - cp.multiply(counts, X @ w))))
    assert result.status == "optimal" and w.value == pytest.approx(np.log([3, 7]))


def test_an_outlier_row_does_not_freeze_its_column():
    # The first row's curvature dwarfs the others' until it is far out in its tail.
    X, w = np.array([[-1e10], [-1.0], [-1.0], [1.0]]), cp.Variable(1)
    result = hm.solve(hm.Model(cp.sum(cp.logistic(X @ w))))
    assert result.status == "optimal"
    assert result.value == pytest.approx(2 * np.log(1.5) + np.log(3), rel=1e-8)


@pytest.mark.parametrize("span", [86_400, 3600, 60])
def test_a_timestamp_beside_an_intercept(span):
    rng, values = np.random.default_rng(0), []
    seconds, noise = np.round(span * rng.random(400)), rng.logistic(size=400)
    y = np.sign(3 * (seconds / span - 0.5) + noise)
    for column in (seconds / span, 1.7e9 + seconds):
        w = cp.Variable(2)
        loss = cp.sum(cp.logistic(-cp.multiply(y, np.column_stack([np.ones(400), column]) @ w)))
        result = hm.solve(hm.Model(loss))
        assert result.status == "optimal" and result.value == pytest.approx(loss.value, rel=1e-8)
        values.append(result.value)
    assert values[1] == pytest.approx(values[0], rel=1e-8)


def test_a_value_lost_in_the_rounding_of_its_data_is_not_optimal():
    rng, b = np.random.default_rng(0), cp.Variable()
    result = hm.solve(hm.Model(cp.sum_squares(b - (1e11 + rng.normal(size=200)))))
    assert result.status == "inaccurate" or result.gap <= 1e-8 * result.value


def test_a_start_at_which_exp_overflows():
    x = cp.Variable()
    result = hm.solve(hm.Model(cp.exp(x + 2000) - 3 * x))
    assert result.status == "optimal" and x.value == pytest.approx(np.log(3) - 2000, abs=1e-2)
