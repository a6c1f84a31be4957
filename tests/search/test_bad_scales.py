"""Models whose scales tempt a false claim. Each must end "optimal", with a true, rigorous bound."""

import cvxpy as cp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import minimise, poisson_loss

import hopss_model as hm

CASES = {}
ANGLE = 2.0**-34


def case(make):
    CASES[make.__name__] = make
    return make


def least_squares(X, y):
    with mpmath.workdps(120):
        X, y = mpmath.matrix(X.tolist()), mpmath.matrix(y.tolist())
        return float(mpmath.norm(X * mpmath.lu_solve(X.T * X, X.T * y) - y) ** 2)


def clock(span, degree):
    """Powers of a Unix time, and a response that follows the time."""
    rng = np.random.default_rng(1)
    ticks = np.round(span * rng.random(80))
    return np.vander(1.6e9 + ticks, degree + 1, True), ticks / span + rng.normal(size=80)


@case
def clock_beside_an_intercept_with_a_slack_inequality():
    (X, y), w = clock(1.0e3, 1), cp.Variable(2)
    X[:, 1] += 1.6e12
    return minimise(cp.sum_squares(X @ w - y), w[0] - w[1] <= 1e14), least_squares(X, y)


@case
def parabola_in_an_hour():
    (X, y), w = clock(3600, 2), cp.Variable(3)
    return minimise(cp.sum_squares(X @ w - y)), least_squares(X, y)


@case
def counts_at_two_times():
    """Each time has a rate of its own, which is its mean count."""
    w, counts = cp.Variable(2), np.array([1.0, 2, 6, 4, 9, 8])
    score = np.c_[np.ones(6), 1.6e9 + np.repeat([0, 60], 3)] @ w
    optimum = sum(3 * (rate - rate * np.log(rate)) for rate in (3, 7))
    return minimise(poisson_loss(score, counts)), optimum


@case
def small_price_on_a_large_amount():
    x = cp.Variable(2)
    return minimise(x[0] - 2.0**-40 * x[1], x[0] >= 3, x[1] >= 0, cp.sum(x) <= 2.0**41 + 3), 1.0


@case
def tiny_budget():
    x = cp.Variable(2)
    return minimise(cp.sum_squares(x), cp.sum(cp.exp(-x)) <= 2 * np.exp(-30)), 1800.0


@case
def huge_limit():
    x = cp.Variable(2)
    return minimise(-cp.sum(cp.log(x)), np.array([1e22, 2e22]) @ x <= 8e22), -np.log(8)


@case
def narrow_domain():
    x, width = cp.Variable(2), 2.0**-36
    row_limits = cp.hstack([x[0] - width, x[1] - width, 5 * width - cp.sum(x)])
    return minimise(-cp.sum(cp.log(row_limits))), -3 * np.log(width)


@case
def light_objective():
    x = cp.Variable(2)
    return minimise(1e-20 * cp.sum(cp.inv_pos(cp.hstack([x - 1, 5 - cp.sum(x)])))), 3e-20


@case
def small_share_of_a_huge_total():
    x = cp.Variable(2)
    return minimise(-cp.sum(cp.sqrt(x)), x[0] <= 0.25, cp.sum(x) == 1e12), -0.5 - 1e6 + 1.25e-7


@case
def stiff_quadratic_form():
    n = 600
    D, x = sp.diags([1.0, -2, 1], [0, -1, -2], shape=(n, n)).tocsr(), cp.Variable(n)
    optimum = -sum((k * (k + 1) // 2) ** 2 for k in range(1, n + 1)) / 4
    return minimise(cp.quad_form(x, cp.psd_wrap(D.T @ D)) - cp.sum(x)), optimum


@case
def long_ellipse():
    x = cp.Variable(2)
    inside = cp.norm(cp.multiply([1e-13, 1], x)) <= 1
    return minimise(-cp.sum(cp.log(x)), inside), -np.log(1e13 / 2)


@case
def light_penalty_on_separated_classes():
    w, weight = cp.Variable(2), 1e-11
    loss = cp.logistic(-w[0]) + cp.abs(w[1]) + weight * cp.norm_inf(w)
    return minimise(loss), -np.log1p(-weight) + weight * np.log(1 / weight - 1)


@case
def walls_that_hardly_open():
    x = cp.Variable(2)
    row_limits = cp.log(x[0] - x[1] - 1) + cp.log((1 + ANGLE) * x[1] - x[0])
    return minimise(ANGLE * x[1] - row_limits), 3.0


@case
def wedge_far_away():
    x = cp.Variable(2)
    wedge = [x[0] - x[1] >= 1, x[0] <= (1 + ANGLE) * x[1]]
    return minimise(cp.sum_squares(x), *wedge), ANGLE**-2 + (1 + 1 / ANGLE) ** 2


@case
def nearly_parallel_equalities():
    x = cp.Variable(3)
    both = [cp.sum(x) == 2, np.array([1, 1, 1 + ANGLE]) @ x == 2]
    return minimise(cp.sum_squares(x - 3), *both), 17.0


@case
def tiny_optimum():
    x = cp.Variable()
    return minimise(cp.exp(30 - x) + cp.exp(x - 130)), 2 * np.exp(-50)


@case
def mean_of_timestamps_under_a_bound():
    x, ticks = cp.Variable(), np.random.default_rng(0).integers(-999, 999, 5000) / 1024
    problem = minimise(cp.sum_squares(x - (1.7e12 + ticks)), x >= 1.7e12 + 1)
    return problem, np.sum((1 - ticks) ** 2)


@case
def squares_about_centres_that_no_float_holds():
    x = cp.Variable(2)
    cost = cp.sum_squares(10 * x - (1.7e13 + 1)) + cp.sum_squares(3 * x - (5.1e12 + 1))
    return minimise(cost, x >= 1.7e12 + 1), 2 * (9**2 + 2**2)


@case
def harmonic_mean_of_fixed_entries():
    x = cp.Variable(2)
    return minimise(-cp.harmonic_mean(x), x == [2.0**-30, 1]), -2 / (2**30 + 1)


@pytest.mark.parametrize("name", CASES)
def test_solved_and_proved(name):
    problem, optimum = CASES[name]()
    result = hm.solve(problem)
    assert result.status == "optimal" and result.rigorous
    assert result.value == pytest.approx(optimum, rel=1e-8, abs=0)
    assert result.bound <= optimum + 4e-16 * abs(optimum)  # the closed form's own rounding


def test_a_far_point_is_not_excused_by_its_own_rounding():
    x = cp.Variable(2)
    problem = minimise(cp.square(x[0] - x[1]) + 1)
    assert hm.certify(problem, {x: [2.0**52 + 1, 2.0**52]}).verdict == "suboptimal"


def test_large_terms_do_not_excuse_a_point_when_a_better_one_is_known():
    x, y = cp.Variable(), cp.Variable()
    problem = minimise(x - y, x - y >= 40, y >= 1.7e15)
    assert hm.certify(problem, {x: 1.7e15 + 50, y: 1.7e15}).verdict == "suboptimal"
    assert hm.certify(problem, {x: 1.7e15 + 20, y: 1.7e15}).verdict == "infeasible"
    assert (
        hm.solve(minimise(cp.Variable(), *problem.constraints, x <= 1.7e15)).status == "infeasible"
    )


def flat_parabola():
    u, t, price = cp.Variable(), cp.Variable(), 2.0**-8
    return minimise(price * t - u, cp.norm(cp.hstack([t, u])) <= t + 1), -(1 / price + price) / 2


def tangent_discs():
    x = cp.Variable(2)
    return minimise(cp.square(x[1] - 1), *(cp.sum_squares(x - [c, 0]) <= 1 for c in (1, -1))), 1.0


def scaled_limit():
    x = cp.Variable()
    return minimise(cp.square(x - 1.7e12), 10 * x >= 1.7e13 + 1), 0.01


def beside_a_ball(weight=1e20, miss=5e-10):
    x = cp.Variable(2)
    objective = weight * cp.sum_squares(x - np.array([1 + miss, 0]))
    return cp.Problem(cp.Minimize(objective), [cp.pnorm(x, 3) <= 1]), weight * ((1 + miss) - 1) ** 2


def beside_a_far_limit():
    x, limit = cp.Variable(2), 10 * 2.0**28
    return cp.Problem(cp.Minimize(cp.square(x[0] - limit - 1)), [cp.norm(x / 10) <= limit / 10]), 1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "make", [flat_parabola, tangent_discs, scaled_limit, beside_a_ball, beside_a_far_limit]
)
def test_a_tiny_miss_that_is_worth_much(make):
    problem, optimum = make()
    result = hm.solve(problem)
    assert result.bound <= optimum
    assert result.status == "inaccurate" or result.value == pytest.approx(optimum, rel=1e-8)


def test_a_miss_that_is_worth_nothing_stays_optimal():
    problem, optimum = beside_a_ball(1.0, 5e-10)
    result = hm.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(optimum, abs=1e-15)


def test_an_odd_power_of_a_negative_parameter_is_negative():
    x, s = cp.Variable(nonneg=True), cp.Parameter(value=-2.0)
    assert hm.solve(minimise(s**3 * x)).status == "unbounded"
    with pytest.warns(UserWarning, match="inaccurate"):
        assert hm.solve(minimise(s**3 * x + cp.exp(x)), max_iter=0).bound <= 8 - 8 * np.log(8)


def test_an_indicator_inside_an_atom():
    x = cp.Variable(2)
    cost = cp.maximum(cp.sum_squares(x - [1, -2]), cp.transforms.indicator([x >= 0]))
    assert hm.solve(minimise(cost)).value == pytest.approx(4, rel=1e-8)
