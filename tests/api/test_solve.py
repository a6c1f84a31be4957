"""What a solve leaves in a CVXPY problem, and where it starts."""

import copy
import gc
import pickle
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import classes, logistic_loss, minimise

import hopss_model as hm


def fit():
    (X, y), w = classes(60, 4), cp.Variable(4, name="w")
    return minimise(logistic_loss(X @ w, y) + cp.norm1(w), w <= 0.1), w


def test_method_writes_what_a_solver_writes(capsys):
    problem, w = fit()
    expected = fit()[0].solve(solver=cp.CLARABEL)
    value = problem.solve(method="hopss")
    assert value == problem.value == pytest.approx(expected, rel=1e-7)
    assert problem.objective.value == pytest.approx(value, rel=1e-14)
    assert problem.status == problem.solution.status == cp.OPTIMAL
    stats = problem.solver_stats
    assert (stats.solver_name, stats.num_iters) == ("HOPSS", len(stats.extra_stats.history))
    assert np.array_equal(stats.extra_stats.x, w.value)
    assert not np.shares_memory(stats.extra_stats.x, w.value)
    assert capsys.readouterr() == ("", "")


def test_maximum_is_reported_in_its_own_sense():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.log(x) - x / 2 + 5))
    result = hm.solve(problem)
    assert result.value == problem.value == pytest.approx(np.log(2) + 4, rel=1e-8)
    assert result.value <= result.bound
    assert np.shape(x.value) == ()


def test_point_is_column_major_in_the_order_of_the_variables():
    W, b, target = cp.Variable((2, 2)), cp.Variable(), np.array([[1.0, 2], [3, 4]])
    result = hm.solve(hm.Model(cp.sum_squares(W - target) + (b - 5) ** 2 + 1), tol=1e-14)
    np.testing.assert_allclose(result.x, [1, 3, 2, 4, 5], atol=1e-6)
    np.testing.assert_allclose(W.value, target, atol=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("status", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_endings_without_a_point(status, sense):
    x = cp.Variable(value=1.0)
    cost = cp.exp(x) + x
    goal = cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost)
    problem = cp.Problem(goal, [x >= 1, x <= 0] if status == cp.INFEASIBLE else [])
    value = problem.solve(method="hopss")
    assert (problem.status, x.value) == (status, None)
    assert value == sense * (np.inf if status == cp.INFEASIBLE else -np.inf)


@pytest.mark.parametrize(
    "solve", [hm.solve, lambda p, **options: p.solve(method="hopss", **options)]
)
def test_limit_warns_at_the_callers_line(solve):
    problem, _ = fit()
    with pytest.warns(UserWarning, match="^Solution may be inaccurate") as caught:
        solve(problem, max_iter=1, tol=1e-14)
    assert [warning.filename for warning in caught] == [__file__]
    assert problem.status == cp.USER_LIMIT
    assert problem.objective.value == pytest.approx(problem.value)


def test_answer_is_written_even_if_warnings_are_errors():
    problem, w = fit()
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        hm.solve(problem, max_iter=1, tol=1e-14)
    assert w.value is not None


def test_interrupt_leaves_the_best_point():
    def interrupt(_):
        raise KeyboardInterrupt

    problem, _ = fit()
    with pytest.raises(KeyboardInterrupt):
        hm.solve(problem, callback=interrupt)
    assert problem.status == cp.USER_LIMIT
    assert problem.objective.value < 60 * np.log(2)


def test_starting_points():
    problem, w = fit()
    guess = np.array([0.05, -0.2, 0.0, 0.1])
    for options, start in [
        ({}, np.zeros(4)),
        ({"warm_start": False}, np.zeros(4)),
        ({"warm_start": True}, guess),
        ({"x0": guess / 2, "warm_start": True}, guess / 2),
        ({"x0": {w: guess / 2}}, guess / 2),
    ]:
        w.value = guess
        assert np.array_equal(hm.solve(problem, **options).x0, start)
    assert np.array_equal(guess, [0.05, -0.2, 0.0, 0.1])


@pytest.mark.parametrize("value", [None, [-1.0, 5.0]])
def test_warm_start_from_values_of_no_use(value):
    x = cp.Variable(2)
    x.save_value(None if value is None else np.array(value))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= 2])
    hm.solve(problem, warm_start=True)
    np.testing.assert_allclose(x.value, 1, atol=1e-4)


def test_verbose_starts_with_the_split(capsys):
    problem, _ = fit()
    hm.solve(problem, verbose=True)
    assert capsys.readouterr().out.startswith(str(hm.Model.from_problem(problem)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_solved_problem_can_be_copied_and_solved_again(clone):
    problem, _ = fit()
    value = problem.solve(method="hopss")
    twin = clone(problem)
    assert twin.solve(method="hopss") == value
    assert twin.solve(solver=cp.CLARABEL) == pytest.approx(value, rel=1e-7)


def test_solved_problem_is_not_kept_alive():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.exp(x) - cp.Parameter(value=2.0) * x))
    hm.solve(problem)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None
