"""What a point gains by missing a constraint counts in its gap."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.check.feasibility import worth_of_misses
from hopss_model.form.cones import Cone, ConeLayout
from hopss_model.form.description import Description
from hopss_model.form.quadratic import EXACT
from hopss_model.form.simple import Simple
from hopss_model.kernels import exact_product


def test_one_rounding_outside_two_discs_that_only_touch():
    """They share only the origin, so at (0, h) the objective −x₁ is h below its optimum."""
    h = 1e-8
    A, b = sp.csr_array([[0.0, 0], [-1, 0], [0, -1]] * 2), np.array([1.0, -1, 0, 1, 1, 0])
    cones = ConeLayout((Cone("soc", 3),) * 2)
    psi = Description(Simple.nothing(2), None, None, None, 0.0, EXACT, A, b, cones, True)
    x, z = np.array([0.0, h]), np.array([1, 1, -h, 1, -1, -h]) / (2 * h)
    held = SimpleNamespace(psi=psi, z=z, x=x, y=x, slack=exact_product(A, -x, b).rounded())
    assert worth_of_misses(held, x) == pytest.approx(h)


def beside_a_ball(weight, miss):
    x = cp.Variable(2)
    objective = weight * cp.sum_squares(x - np.array([1 + miss, 0]))
    return cp.Problem(cp.Minimize(objective), [cp.pnorm(x, 3) <= 1]), weight * ((1 + miss) - 1) ** 2


def beside_a_far_limit():
    x, limit = cp.Variable(2), 10 * 2.0**28
    return cp.Problem(cp.Minimize(cp.square(x[0] - limit - 1)), [cp.norm(x / 10) <= limit / 10]), 1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("model", [lambda: beside_a_ball(1e20, 5e-10), beside_a_far_limit])
def test_a_bound_without_multipliers_excuses_no_miss_that_is_worth_much(model):
    problem, optimum = model()
    result = hm.solve(problem)
    assert result.bound <= optimum
    assert result.status == "inaccurate" or result.value == pytest.approx(optimum, rel=1e-7)


def test_a_miss_that_is_worth_nothing_stays_optimal():
    problem, optimum = beside_a_ball(1.0, 5e-10)
    result = hm.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(optimum, abs=1e-15)
