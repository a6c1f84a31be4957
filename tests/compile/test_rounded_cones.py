"""Claims about ψ hold in fractions, whatever the arithmetic on its constants rounds."""

import math
from fractions import Fraction

import cvxpy as cp
import mpmath
import numpy as np
import pytest

import hopss_model as hm

fractions = np.vectorize(Fraction, otypes=[object])


def assert_truthful(objective, constraints, optimum, slack=0.0):
    result = hm.solve(cp.Problem(cp.Minimize(objective), constraints))
    assert result.status in ("optimal", "inaccurate")
    assert result.bound == -math.inf or Fraction(result.bound) <= optimum
    if result.status == "optimal":
        assert abs(Fraction(result.value) - optimum) <= 2e-8 * abs(optimum) + slack
    return result


def root(value, p):
    with mpmath.workdps(50):
        return Fraction(str(mpmath.root(mpmath.mpf(value.numerator) / value.denominator, p)))


def symmetric(r):
    return cp.bmat([[0, r[0]], [r[0], 0]])


# Of r = (b − y)/3, which for two times y is ±h at the best b; and the least value.
SPREADS = {
    "3-norm": (lambda r: cp.norm(r, 3), lambda h: h * root(Fraction(2), 3)),
    "norm of pos": (lambda r: cp.norm(cp.pos(cp.hstack([r, -r]))), lambda h: root(2 * h * h, 2)),
    "squares": (lambda r: cp.sum_squares(r), lambda h: 2 * h * h),
    "eigenvalue": (lambda r: cp.lambda_max(cp.diag(cp.hstack([r, -r]))), lambda h: h),
    "off the diagonal": (
        lambda r: cp.maximum(cp.lambda_max(symmetric(r)), cp.lambda_max(symmetric(r[1:]))),
        lambda h: h,
    ),
    "complex": (lambda r: cp.max(cp.abs(1j * r)), lambda h: h),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.slow
def test_timestamps_under_an_atom(name, seed):
    (atom, least), b, t = SPREADS[name], cp.Variable(), cp.Variable()
    y = 1.7e9 + np.array([-1, 1]) * np.random.default_rng(seed).uniform(1, 2, 2)
    h = (Fraction(y[1]) - Fraction(y[0])) / 6
    assert_truthful(t, [atom((b - y) / 3) <= t], least(h))


def holdings(seed):
    """Amounts whose exact sum is a float, which adding them up in floats misses."""
    h = np.random.default_rng(seed).uniform(1e8, 1e9, 50)
    h[-1] = 0.0
    total = float(sum(fractions(h)))
    h[-1] = Fraction(total) - sum(fractions(h))
    assert sum(fractions(h)) == total
    return h, total


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("above", [False, True])
def test_constants_that_are_summed_under_or_above_an_atom(seed, above):
    (h, total), z, t = holdings(seed), cp.Variable(50), cp.Variable()
    if above:
        constraints = [cp.sum(cp.exp(z) + h) - total <= 50 * t, z == 0]
    else:
        constraints = [cp.exp(cp.sum(h + z) - total) <= t, z == 0]
    assert assert_truthful(t, constraints, 1).bound > 1 - 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_summed_constants_make_no_conflict(seed):
    (h, total), z = holdings(seed), cp.Variable(50)
    constraints = [cp.norm(cp.hstack([cp.sum(h + z) - total, 0]), 3) <= 1e-8, cp.sum(z) == 0]
    assert_truthful(cp.sum_squares(z - 1), constraints, 50)


@pytest.mark.parametrize("seed", range(6))
def test_timestamps_in_a_perspective(seed):
    b, s = cp.Variable(), cp.Variable(nonneg=True)
    y = 1.7e9 + np.array([-1, 1]) * np.random.default_rng(seed).uniform(1, 2, 2)
    spread = cp.perspective(cp.max(cp.abs(cp.hstack([(b - y[0]) / 3, (b - y[1]) / 3]))), s)
    # Its value is a variable in linear rows, which may be missed by one rounding.
    slack = np.finfo(float).eps * y.sum() / 3
    assert_truthful(spread, [s == 1], (Fraction(y[1]) - Fraction(y[0])) / 6, slack)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("atom", [cp.norm1, cp.norm2, lambda r: cp.norm(cp.hstack([r, 0]), 3)])
@pytest.mark.slow
def test_a_product_of_matrices_that_cancels(atom, seed):
    rng, w = np.random.default_rng(seed), cp.Variable(1)
    X, B = rng.uniform(1, 2, (1, 3)), rng.uniform(1e9, 2e9, (3, 1))
    B[2] = (1 - X[0, :2] @ B[:2]) / X[0, 2]
    slope = (fractions(X) @ fractions(B)).item()
    assert_truthful(atom(X @ (B @ w) + 1), [w >= 1, w <= 2], slope + 1)


@pytest.mark.parametrize("seed", range(6))
def test_coefficients_that_are_added_up(seed):
    x, a = cp.Variable(1), np.random.default_rng(seed).uniform(1e9, 2e9)
    slope = Fraction(a) / 3 - Fraction(a / 3 - 1)
    assert_truthful(cp.norm1(a * x / 3 - (a / 3 - 1) * x + 1), [x >= 1, x <= 2], slope + 1)


@pytest.mark.parametrize("divisor", [3, 7, 10, 11])
def test_the_scales_in_a_level_set(divisor):
    x, t, far = cp.Variable(), cp.Variable(), 1.7e9
    limit = cp.abs(x) / divisor <= t + (far / divisor - 1)
    assert_truthful(t, [limit, x >= far], Fraction(far) / divisor - Fraction(far / divisor - 1))


@pytest.mark.parametrize("shift", [0.0, 1.0])
@pytest.mark.parametrize(
    "tenth",
    [
        lambda t: cp.norm1(t) / 10,
        lambda t: cp.norm1(t / 10),
        lambda t: cp.norm2(cp.hstack([t, 0])) / 10,
        lambda t: cp.sum(cp.maximum(t / 10, -t)),
        lambda t: cp.norm(cp.hstack([t, 0]), 3) / 10,
    ],
)
def test_a_weight_that_balances_a_slope_only_in_floats(tenth, shift):
    """The float 0.1 is above a tenth, so the far end is best."""
    x, far = cp.Variable(1), 10**12
    optimum = 1 + Fraction(far + int(shift), 10) - Fraction(0.1) * far
    objective = 1 + tenth(x + shift) - 0.1 * cp.sum(x)
    result = hm.solve(cp.Problem(cp.Minimize(objective), [x >= 0, x <= far]))
    assert result.assumptions or result.bound <= optimum


def test_a_conflict_of_rows_that_are_multiplied_out_is_still_found():
    X, w = np.random.default_rng(0).normal(size=(30, 3)), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(w[0]), [cp.mean(X @ w) >= 1, cp.mean(X @ w) <= 0])
    assert hm.solve(problem).status == "infeasible"
