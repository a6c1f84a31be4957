"""F at a point, enclosed, against mpmath."""

import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
from catalogue.known import DIGITS, KNOWN, known
from check.problems import compiled
from form.atoms.formulas import precisely

from hopss_model.base import EPS


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


def assert_enclosed(stated, x, truth):
    quick, precise = (stated.evaluated(x).value(precise) for precise in (False, True))
    # CVXPY values a conic ψ, and the rounding of that is left to the level.
    trusted = precise.level if stated.form.psi.cones else 0.0
    for value in (quick, precise):
        assert abs(value.ball.mid - truth) <= value.ball.radius + trusted
    assert precise.ball.radius <= precise.level
    return precise


@pytest.mark.parametrize("name", KNOWN)
def test_at_and_near_the_optimum(name):
    case, rng = known(name), np.random.default_rng(0)
    stated, star = compiled(case.problem), case.star.astype(float)
    for x in (star, star * rng.uniform(0.5, 1, star.size)):
        value = assert_enclosed(stated, x, case.value(x))
        assert value.ball.radius <= 200 * EPS * abs(case.value(x))


@pytest.mark.parametrize("centre", [0.0, 1e3, 1e12])
@pytest.mark.parametrize("n", [4, 300])
def test_terms_that_cancel(centre, n):
    rng, x = np.random.default_rng(1), cp.Variable(n)
    a, c, point = centre + rng.normal(size=n), rng.normal(size=n), centre + rng.normal(size=n)
    smooth = cp.sum_squares(x - a) / 3 + c @ x + cp.sum_squares(x) / 7e20
    terms = smooth + cp.norm1(x[2:]) / 10 + cp.norm(x[:2]) / 7
    p = precisely(point)
    truth = (p - a) @ (p - a) / 3 + p @ c + p @ p / 7e20
    truth += sum(abs(p[2:])) / 10 + mp.norm(p[:2]) / 7
    constant = -float(truth)
    assert_enclosed(compiled(cp.Problem(cp.Minimize(terms + constant))), point, truth + constant)


def test_a_linear_term_that_was_added_up_from_data():
    rng, x = np.random.default_rng(2), cp.Variable(3)
    X, y, point = rng.normal(size=(50, 3)), rng.normal(size=50), 1e6 * rng.normal(size=3)
    y -= X @ np.linalg.lstsq(X, y, rcond=None)[0]
    stated = compiled(cp.Problem(cp.Minimize(y @ (X @ x + 0.1))))
    truth = y @ (precisely(X) @ precisely(point) + 0.1)
    for precise in (False, True):
        ball = stated.evaluated(point).value(precise).ball
        assert abs(ball.mid - truth) <= ball.radius <= 1e-5


@pytest.mark.parametrize("point", [[-1.0, 1, 1], [0.0, 0.5, 0.5], [np.nan, 1, 1], [np.inf, 1, 1]])
@pytest.mark.parametrize("precise", [False, True])
def test_no_value_outside_the_domain(point, precise):
    ball = compiled(known("simplex").problem).evaluated(np.array(point)).value(precise).ball
    assert ball.upper == np.inf
