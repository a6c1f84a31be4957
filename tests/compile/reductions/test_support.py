"""Support functions of sets in each kind of cone, against their closed forms."""

import math

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm

Z = np.array([1.0, 2.0])
SETS = {
    "small pivot": (lambda u: [cp.quad_form(u, np.diag([1e10, 1.0])) <= 1], math.sqrt(4 + 1e-10)),
    "ellipse": (lambda u: [cp.quad_form(u, np.array([[2.0, 1], [1, 2]])) <= 1], math.sqrt(2)),
    "simplex": (lambda u: [u >= 0, cp.sum(u) == 1], 2.0),
    "rounded box": (lambda u: [cp.abs(u) / 3 <= 1], 9.0),
    "exponential": (lambda u: [cp.sum(cp.exp(u)) <= 3], 2 * math.log(2)),
    "power": (lambda u: [cp.sum(cp.power(u, 3)) <= 1], (1 + 2**1.5) ** (2 / 3)),
    "matrix": (lambda u: [cp.bmat([[1 + u[0], u[1]], [u[1], 1 - u[0]]]) >> 0], math.sqrt(5)),
    "attributes": (lambda u: [u == 1 - cp.Variable(2, nonneg=True)], 3.0),
}


def solved(objective, constraints=()):
    return hm.solve(cp.Problem(cp.Minimize(objective), list(constraints)))


@pytest.mark.parametrize("name", SETS)
def test_the_value_at_a_point(name):
    u, z, (constraints, exact) = cp.Variable(2), cp.Variable(2), SETS[name]
    result = solved(cp.suppfunc(u, constraints(u))(z), [z == Z])
    assert result.status == "optimal"
    assert result.value == pytest.approx(exact, rel=1e-7)
    assert result.bound <= exact + 1e-12
    assert any("factored" in a for a in result.assumptions) == (name in ("small pivot", "ellipse"))
    assert result.rigorous == (name in ("simplex", "rounded box", "attributes"))


def test_a_small_pivot_still_limits_the_set():
    u, z = cp.Variable(2), cp.Variable(2)
    support = cp.suppfunc(u, SETS["small pivot"][0](u))(z)
    for result, exact in [
        (solved(support, [z[1] == 1]), 1.0),
        (solved(support + cp.sum_squares(z - np.array([0, 2.0]))), 1.75),
    ]:
        assert result.status == "optimal" and result.value == pytest.approx(exact, rel=1e-7)


def test_the_whole_space_allows_only_zero():
    u, z = cp.Variable(2), cp.Variable(2)
    result = solved(cp.suppfunc(u, [])(z) + cp.sum_squares(z - Z))
    assert result.status == "optimal" and result.value == pytest.approx(5.0)


def test_the_set_is_that_of_the_list_as_it_was_given():
    u, z = cp.Variable(2), cp.Variable(2)
    of_set = cp.suppfunc(u, constraints := [u <= 2])
    constraints.append(u <= 1)
    support = of_set(z)
    constraints.append(support <= 100)
    assert solved(support, [z == 1]).value == pytest.approx(4.0)


def test_a_list_that_has_lost_a_constraint_is_refused():
    u, z = cp.Variable(2), cp.Variable(2)
    support = cp.suppfunc(u, constraints := [u <= 2, u <= 1])(z)
    constraints.pop()
    with pytest.raises(hm.ModelError, match="give it a copy"):
        solved(support, [z == Z])
