"""x/10 and 0.1·x are the same in floats, but not in the model, which a proof is about."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm

EXCESS = Fraction(0.1) - Fraction(1, 10)


def solved(objective, constraints=()):
    return hm.solve(cp.Problem(cp.Minimize(objective), list(constraints)), time_limit=10)


def holds(result, optimum):
    """A rigorous result must not contradict this finite optimum, or this value of some point."""
    wrong = result.status in ("infeasible", "unbounded") or result.bound > optimum
    return not (result.rigorous and wrong)


def test_constraints_that_meet_far_out_are_not_refuted():
    x, y = cp.Variable(), cp.Variable()
    assert holds(solved(x, [x / 10 <= y, y <= 0.1 * x - 1e-9]), Fraction(1e-9) / EXCESS)
    exact = solved(x, [0.1 * x <= y, y <= 0.1 * x - 1e-9])
    assert exact.status == "infeasible" and exact.rigorous


def test_a_domain_that_is_met_far_out_is_not_refuted():
    x, y = cp.Variable(), cp.Variable()
    # At x = 10⁹, y − x/10 can be above 10⁻⁹.
    assert holds(solved(x - cp.log(y - x / 10), [y <= 0.1 * x - 1e-9]), 1e9 + 21)
    # x = −1 is feasible, though the row's offset rounds to 1.
    assert holds(solved(-cp.log(x + 1 + 2.0**-59), [x <= -1]), 41)


@pytest.mark.parametrize("limit", [0.0, -1.0])
def test_a_scaled_domain_is_still_refuted(limit):
    x = cp.Variable()
    result = solved(-cp.log(x / 3), [x <= limit])
    assert result.status == "infeasible" and result.rigorous


def test_rows_that_part_far_out_give_no_rigorous_ray():
    x, y = cp.Variable(), cp.Variable()
    assert holds(solved(-x, [x / 10 >= y, y >= 0.1 * x - 1]), -1 / EXCESS)
    squares = cp.square(x / 10 - y) + cp.square(0.1 * x - y)
    assert holds(solved(squares - x), -1 / (2 * EXCESS**2))
    for ray in (solved(-x, [x / 3 == y]), solved(cp.square(x / 3 - y) - x)):
        assert ray.status == "unbounded" and ray.rigorous


def test_columns_that_are_equal_only_in_floats_are_not_exactly_dependent():
    x, y = cp.Variable(), cp.Variable()
    assert holds(solved(cp.square(x / 10 - y) + cp.square(0.1 * x - y - 1)), 0)


def test_a_rounded_weight_does_not_pay_for_an_equal_slope():
    x = cp.Variable()
    result = solved(cp.abs(x) / 10 - 0.1 * x + 1, [x <= 1e12])
    assert holds(result, 1 - EXCESS * 10**12)
    assert not any("collinear" in sentence for sentence in result.assumptions)
    for objective in (0.1 * cp.abs(x) - 0.1 * x, cp.abs(x) / 10 - 0.09 * x):
        exact = solved(objective + 1, [x <= 1e12])
        assert exact.status == "optimal" and exact.rigorous and exact.bound <= 1


@pytest.mark.parametrize("m", [30, 600])
def test_scaled_dummies_stay_rigorous(m):
    group, y = np.arange(m) % 3, np.random.default_rng(0).normal(size=m)
    w, b = cp.Variable(3), cp.Variable()
    result = solved(cp.sum_squares((np.eye(3)[group] @ w + b - y) / 3) / m)
    assert result.status == "optimal" and result.rigorous
    assert result.value == pytest.approx(np.mean([y[group == k].var() for k in range(3)]) / 9)


def test_one_column_is_not_collinear():
    class Gamma(hm.Atom):
        edge = 0.0

        def derivative(self, t, k):
            return [t - np.log(t), 1 - 1 / t, 1 / t**2][k]

    x = cp.Variable()
    assert solved(Gamma()(x) - (1 + 1e-15) * x).bound == -np.inf
