"""`hm.certify`, held against optima that are known in closed form or found by SciPy or Clarabel."""

import json
import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import by_clarabel, classes, logistic_loss
from scipy.optimize import minimize
from scipy.special import expit

import hopss_model as hm
from hopss_model.api import certify as api


def logistic_fit():
    """The problem, its variable, F by NumPy, and its minimiser by SciPy."""
    X, y = classes()
    A, w = -y[:, None] * X, cp.Variable(5, name="w")

    def F(v):
        return np.logaddexp(0, A @ v).sum()

    best = minimize(
        F,
        np.zeros(5),
        jac=lambda v: A.T @ expit(A @ v),
        hess=lambda v: (A.T * (expit(A @ v) * expit(-A @ v))) @ A,
        method="trust-exact",
        tol=1e-10,
    ).x
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ w)))), w, F, best


@pytest.mark.parametrize("distance", [0, 1e-7, 1e-3, 1, 1e3, 1e12])
def test_gap_is_between_the_true_error_and_twice_it(distance):
    problem, w, F, best = logistic_fit()
    point = best + distance * np.array([1, -1, 2, 0, 1])
    found, error = hm.certify(problem, {w: point}), F(point) - F(best)
    assert found.value == pytest.approx(F(point), rel=1e-14)
    assert found.bound <= F(best)
    assert error <= found.gap <= 2 * error + 1e-8
    assert found.verdict == ("optimal" if distance < 1e-5 else "suboptimal")
    assert found.violation == 0 and found.reference is None


def test_tol_sets_the_verdict():
    problem, w, F, best = logistic_fit()
    error = F(best + 0.01) / F(best) - 1
    assert hm.certify(problem, {w: best + 0.01}, tol=1.1 * error).verdict == "optimal"
    assert hm.certify(problem, {w: best + 0.01}, tol=0.9 * error).verdict == "suboptimal"


def test_general_psi_against_clarabel():
    X, y = classes()
    w = cp.Variable(5)
    loss = logistic_loss(X @ w, y)
    problem = cp.Problem(cp.Minimize(loss + 3 * cp.tv(w)), [cp.norm(w) <= 0.5])
    best = by_clarabel(problem)
    assert hm.certify(problem).verdict == "optimal"
    w.value = w.value / 2
    found = hm.certify(problem)
    assert found.verdict == "suboptimal"
    assert found.gap == pytest.approx(problem.objective.value - best, rel=1e-7)


def test_variables_duals_and_status_are_left_alone():
    problem, w, _, best = logistic_fit()
    problem = cp.Problem(problem.objective, [cp.norm(w) <= 100])
    hm.certify(problem, {w: best}, reference=True)
    assert w.value is None and problem.status is None
    assert problem.constraints[0].dual_value is None
    w.value = np.ones(5)
    hm.certify(problem, {w: best})
    assert np.array_equal(w.value, np.ones(5))


def entropy():
    p = cp.Variable(4, name="p")
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1]), p


def test_a_closed_edge_is_feasible_and_maximize_keeps_its_sense():
    problem, p = entropy()
    found = hm.certify(problem, {p: [0.5, 0.5, 0, 0]})
    assert found.verdict == "suboptimal" and found.violation == 0
    assert found.value == pytest.approx(math.log(2), rel=1e-14)
    assert math.log(4) <= found.bound <= math.log(4) + 1e-9
    assert hm.certify(problem, {p: np.full(4, 0.25)}).verdict == "optimal"


def test_many_rows_on_an_edge():
    x = cp.Variable(3000)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.sqrt(x)) - cp.sum(x)))
    found = hm.certify(problem, {x: np.zeros(3000)})
    assert (found.verdict, found.value) == ("suboptimal", 0)
    assert found.gap == pytest.approx(750, rel=1e-9)


def test_outside_a_domain():
    problem, p = entropy()
    found = hm.certify(problem, {p: [0.75, 0.5, -0.25, 0]})
    assert found.verdict == "infeasible" and "domain of entr(p)" in found.message
    assert (found.violation, found.value, found.gap) == (0.25, -math.inf, math.inf)
    logarithms = cp.Problem(cp.Maximize(cp.sum(cp.log(p))), problem.constraints)
    found = hm.certify(logarithms, {p: [0.5, 0.5, 0, 0]})
    assert found.verdict == "infeasible" and "domain of log(p)" in found.message


def test_outside_the_domain_of_psi():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - cp.geo_mean(x)))
    found = hm.certify(problem, {x: [-1, -1]})
    assert found.verdict == "infeasible" and "domain of" in found.message


def test_a_violated_constraint_is_named():
    w, budget = cp.Variable(3, name="w", nonneg=True), cp.Variable(name="budget")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - 1) + budget**2), [budget >= 20])
    found = hm.certify(problem, {w: np.ones(3), budget: 17})
    assert found.verdict == "infeasible" and "budget" in found.message and "20" in found.message
    assert (found.violation, found.value) == (3, 289)
    assert found.bound == pytest.approx(400, rel=1e-9)
    found = hm.certify(problem, {w: [1, -0.5, 1], budget: 20})
    assert found.verdict == "infeasible" and "attributes of w" in found.message


def test_a_huge_limit_does_not_hide_a_violation():
    x = cp.Variable(3, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[1:]) + 1), [x <= np.array([1, 1e9, np.inf])])
    found = hm.certify(problem, {x: [1.5, 0, 0]})
    assert (found.verdict, found.violation) == ("infeasible", 0.5) and "x <=" in found.message


def test_a_pole_of_psi_is_infeasible_and_an_overflow_is_not():
    S = cp.Variable((2, 2), PSD=True, name="S")
    found = hm.certify(cp.Problem(cp.Minimize(cp.trace(S) - cp.log_det(S))), {S: np.diag([1, 0])})
    assert found.verdict == "infeasible" and "domain of log_det(S)" in found.message
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.exp(cp.norm(x))))
    assert hm.certify(problem, {x: [1e3, 0]}).verdict == "suboptimal"


def test_a_tiny_violation_that_beats_the_optimum_is_not_optimal():
    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Minimize(cp.exp(x) + 1e6 * x), [x >= 0])
    assert hm.certify(problem, {x: -1e-9}).verdict == "infeasible"
    assert hm.certify(problem, {x: -1e-18}).verdict == "optimal"


def test_an_infeasible_problem():
    x = cp.Variable(name="x")
    found = hm.certify(cp.Problem(cp.Minimize(cp.exp(x)), [x >= 1, x <= 0]), {x: 0.5})
    assert found.verdict == "infeasible" and "no point satisfies" in found.message


@pytest.mark.parametrize("scale", [0, 10, 1e6])
def test_separated_classes_have_no_minimiser_however_far_out_the_point_is(scale):
    X, w = classes()[0], cp.Variable(5)
    problem = cp.Problem(cp.Minimize(logistic_loss(X @ w, np.sign(X[:, 0]))))
    found = hm.certify(problem, {w: scale * np.eye(5)[0]})
    assert found.verdict == "no_minimizer"
    assert -1e-8 <= found.bound <= 0 and found.gap >= found.value


def test_an_unbounded_problem():
    x = cp.Variable()
    found = hm.certify(cp.Problem(cp.Minimize(cp.exp(-x) - x)), {x: 1.0})
    assert (found.verdict, found.bound, found.gap) == ("no_minimizer", -math.inf, math.inf)


def test_overflow_is_suboptimal():
    x = cp.Variable()
    found = hm.certify(cp.Problem(cp.Minimize(cp.exp(x) - x)), {x: 1e4})
    assert (found.verdict, found.value, found.gap) == ("suboptimal", math.inf, math.inf)
    assert found.bound == pytest.approx(1, rel=1e-9)


def test_a_perfect_fit():
    X, w = classes()[0], cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - X @ np.arange(5))))
    assert hm.certify(problem, {w: np.linalg.lstsq(X, X @ np.arange(5))[0]}).verdict == "optimal"
    assert hm.certify(problem, {w: np.arange(5) + 1e-7}).verdict == "suboptimal"


def test_a_solve_that_is_cut_short_proves_nothing(monkeypatch):
    problem, w, F, best = logistic_fit()

    @dataclass(frozen=True)
    class CutShort(api.Options):
        max_iter: int = 0

    monkeypatch.setattr(api, "Options", CutShort)
    # The default start gives no bound in no steps; a start at the point itself does.
    assert hm.certify(problem, {w: best}).verdict == "optimal"
    found = hm.certify(problem, {w: best + 0.01})
    assert found.verdict == "inconclusive" and found.gap >= F(best + 0.01) - F(best)


def test_the_reference_is_shown_beside_the_bound():
    problem, w, F, best = logistic_fit()
    found = hm.certify(problem, {w: best + 0.1}, reference=True)
    assert found.reference.value == pytest.approx(F(best), rel=1e-8)
    labels = [line.split()[0] for line in str(found).splitlines()]
    assert labels[:4] == ["verdict", "value", "bound", "reference"]
    stored = json.loads(found.to_json())
    assert list(stored) == [
        *("format", "kind", "verdict", "message", "value", "bound", "gap", "violation"),
        *("tol", "reference", "rigorous", "assumptions"),
    ]
    assert stored["kind"] == "certificate" and stored["gap"] == found.gap
    assert stored["reference"]["value"] == found.reference.value


@pytest.mark.parametrize(("status", "shift"), [("failed", math.nan), ("optimal", -1e-3)])
def test_a_bad_reference_changes_nothing(monkeypatch, status, shift):
    problem, w, F, best = logistic_fit()
    bad = replace(hm.reference(problem), status=status, value=F(best) + shift)
    monkeypatch.setattr(api, "conic_reference", lambda _: bad)
    found = hm.certify(problem, {w: best}, reference=True)
    assert found.verdict == "optimal" and "stands on its own bound" in found.message
    assert found.bound == hm.certify(problem, {w: best}).bound


def test_bad_values_name_the_variable():
    w, b = cp.Variable(2, name="w"), cp.Variable(name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w + b)))
    for values, words in [
        (None, "w has no value"),
        ({w: [1, 2]}, "b has no value"),
        ({w: [1, 2, 3], b: 0}, "w has shape"),
        ({w: [1, 2], b: math.nan}, "b holds NaN"),
        ({w: [1, 2], b: 0, cp.Variable(name="stray"): 0}, "stray"),
        ({"w": [1, 2]}, "key w"),
        (np.zeros(3), "must be a dict"),
    ]:
        with pytest.raises(hm.ModelError, match=words):
            hm.certify(problem, values)
    with pytest.raises(hm.ModelError, match="tol"):
        hm.certify(problem, {w: [1, 2], b: 0}, tol=0)
