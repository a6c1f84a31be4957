"""Witnesses that are wrong in ways that no noise would find, on ordinary data."""

import cvxpy as cp
import numpy as np
import pytest
from check.problems import Hearing, compiled

from hopss_model.check import Ending
from hopss_model.check.membership import in_curved_cones, into_dual
from hopss_model.form.cones import Cone, ConeLayout
from hopss_model.form.witness import Farkas, Ray


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def judge_of(objective, *constraints):
    return Hearing(compiled(cp.Problem(cp.Minimize(objective), list(constraints))))


@pytest.mark.parametrize("size", [1.0, 1e-170])
def test_a_ray_so_short_that_its_norm_underflows(size):
    x = cp.Variable(2)
    assert judge_of(2 * cp.norm(x) - x[0]).ray(Ray(np.array([size, 0.0]))) is None


@pytest.mark.parametrize("size", [1.0, 5e-324])
def test_multipliers_so_small_that_their_slope_underflows(size):
    x = cp.Variable(2)
    judge = judge_of(cp.sum_squares(x), cp.sum(x) / 4 >= 100)
    assert judge.multipliers(Farkas(np.array([size]), {})) is None


def test_an_exponential_that_underflows_is_not_zero():
    cones = ConeLayout((Cone("exp", 3),))
    assert into_dual(cones, np.array([-1.0, 800.0, 0.0]))[2] > 0
    assert not in_curved_cones(cones, np.array([-800.0, 1.0, 0.0]), np.zeros(3))


def test_a_ray_along_which_an_exponential_underflows():
    x = cp.Variable(2)
    judge = judge_of(-x[1], cp.ExpCone(x[0], x[1], cp.Constant(0.0)))
    size = judge.form.description(True).size
    assert judge.ray(Ray(np.array([-800.0, 1.0]), np.zeros(size - 2))) is None


@pytest.mark.parametrize("junk", [np.nan, np.inf])
def test_junk_in_a_variable_that_only_a_box_holds(junk):
    x, y = cp.Variable(), cp.Variable()
    judge = judge_of(cp.huber(2 * x - 1), y >= 0, y <= 1)
    judge.progress.add_evident_bounds()
    assert judge.claim(np.array([0.5, 0.5]), Ending.DONE).status == "optimal"
    assert judge.claim(np.array([0.5, junk]), Ending.DONE).status != "optimal"


def test_a_row_of_weight_zero_is_no_pole():
    x = cp.Variable(2)
    judge = judge_of(x[0] - np.array([1.0, 0.0]) @ cp.log(x), x[1] <= 0)
    [block] = judge.form.f.rows.items
    psi = judge.form.description(True)
    z = np.r_[1.0 * (psi.A.toarray()[:, 1] > 0), 0.0, 1.0]
    assert judge.multipliers(Farkas(z, {block.name: np.array([0, 1])})) is None
