"""The solver finds its own start, and returns a point at which CVXPY's own value is finite."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import hopss_model as hm


def solved(objective, constraints, right, **options):
    problem = cp.Problem(objective, constraints)
    result = hm.solve(problem, **options)
    assert result.status == "optimal"
    assert problem.objective.value == pytest.approx(right, rel=1e-8)
    assert all(np.max(constraint.violation()) <= 1e-9 for constraint in constraints)
    return result


def test_counts_of_zero_leave_a_finite_logarithm():
    counts, p = np.array([3.0, 0, 1, 0]), cp.Variable(4)
    solved(cp.Maximize(counts @ cp.log(p)), [cp.sum(p) == 1], 3 * np.log(0.75) + np.log(0.25))


@pytest.mark.parametrize("spread", [1, 30, 300])
def test_entropy_with_entries_far_below_rounding(spread):
    cost, p = spread * np.linspace(0, 1, 40), cp.Variable(40)
    solved(cp.Maximize(cp.sum(cp.entr(p)) - cost @ p), [cp.sum(p) == 1], logsumexp(-cost))


@pytest.mark.parametrize(("atom", "right"), [(cp.entr, np.log(2)), (cp.sqrt, 2**0.5)])
def test_entries_forced_to_zero_by_other_constraints(atom, right):
    p = cp.Variable(4)
    model = cp.Maximize(cp.sum(atom(p))), [cp.sum(p) == 1, p[0] + p[1] >= 1], right
    solved(*model)
    result = solved(*model, trace=True)
    assert "force 2 entries" in result.message


def test_a_general_row_forced_to_zero():
    x = cp.Variable(2)
    objective = cp.entr(0.3 * x[0] - 0.7 * x[1]) - cp.sum_squares(x - 1)
    solved(cp.Maximize(objective), [3 * x[0] <= 7 * x[1]], -16 / 58)


def test_a_power_keeps_its_domain():
    x = cp.Variable()
    solved(cp.Minimize(cp.power(x, 1.5) + cp.square(x + 1)), [], 1.0)


def test_a_start_inside_thousands_of_half_spaces():
    rng, w = np.random.default_rng(0), cp.Variable(3)
    X = np.column_stack([np.ones(20_000), rng.normal(size=(20_000, 2))])
    t = X @ [6.0, 1, -0.5]
    solved(cp.Minimize((1 / t) @ (X @ w) - cp.sum(cp.log(X @ w))), [], (1 - np.log(t)).sum())


def test_a_given_start_outside_the_constraints_is_projected():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [x[0] + 2 * x[1] <= 4])
    assert hm.solve(problem, x0=[-5, 50]).value == pytest.approx(np.log(2), rel=1e-8)


def test_an_entropy_of_general_rows_pressed_against_its_edge():
    # The rows are u = x₀ + x₁ and v = x₀ − x₁; the optimal v = e^(−201) is lost in rounding.
    x = cp.Variable(2)
    rows = np.array([[1.0, 1], [1, -1]]) @ x
    solved(cp.Maximize(cp.sum(cp.entr(rows)) - 200 * rows[1]), [], np.exp(-1))
