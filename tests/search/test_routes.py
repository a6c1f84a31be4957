"""Which route a model takes, and that one conic solve is right for every atom."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import by_clarabel, fused_fit
from cvxpy.atoms.affine.wraps import nonneg_wrap

import hopss_model as hm
from hopss_model.search.conic.calling import allow
from hopss_model.search.conic.program import Program
from hopss_model.search.routes import one_solve
from hopss_model.search.routes.method import Method

METHOD, ONE_SOLVE = "the proximal-point method", "handed to Clarabel, in one conic solve"


@pytest.fixture
def calls(monkeypatch):
    real, made = clarabel.DefaultSolver, []
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *a: made.append(a) or real(*a))
    return made


@pytest.mark.parametrize(("rows", "route"), [(20, ONE_SOLVE), (5000, METHOD)])
def test_the_sizes_choose_and_the_choice_is_told(rows, route):
    problem = fused_fit(rows)
    assert str(hm.Model.from_problem(problem)).endswith(f"route: {route}")
    assert hm.solve(problem).message == f"the gap is within tol; {route}"


@pytest.mark.parametrize(
    "option",
    [
        {"algorithm": "inexact"},
        {"lower": "auto"},
        {"p": 2},
        {"beta": 0.3},
        {"H": "adaptive"},
        {"norm": "identity"},
        {"radius": 10.0},
        {"trace": True},
        {"callback": lambda _: None},
    ],
    ids=lambda option: next(iter(option)),
)
def test_the_options_of_the_paper_get_its_method(option):
    result = hm.solve(fused_fit(20), **option)
    assert result.history and ONE_SOLVE not in result.message


LOSSES = {
    "square": cp.square,
    "hinge squared": lambda t: cp.square(cp.pos(t - 1)),
    "hinge cubed": lambda t: cp.power(cp.pos(t - 1), 3),
    "power": lambda t: cp.power(cp.abs(t - 1), 1.5),
    "root": lambda t: -cp.sqrt(t),
    "cube root": lambda t: -cp.power(t, 1 / 3),
    "reciprocal": cp.inv_pos,
    "inverse square": lambda t: cp.power(t, -2),
    "huber": lambda t: cp.huber(t - 1, 0.3),
    "exp": cp.exp,
    "xexp": lambda t: cp.xexp(nonneg_wrap(t)),
    "log": lambda t: -cp.log(t),
    "log1p": lambda t: -cp.log1p(t),
    "log1mexp": lambda t: -cp.log(1 - cp.exp(-t)),
    "log1p of exp": lambda t: -cp.log1p(-cp.exp(-t)),
    "entropy": lambda t: -cp.entr(t),
    "kl_div": lambda t: cp.kl_div(2.0, t),
    "logistic": cp.logistic,
    "log_sum_exp": lambda t: cp.log_sum_exp(cp.vstack([t, -2 * t, t / 2]), axis=0),
}


@pytest.mark.parametrize("name", LOSSES)
def test_one_solve_of_each_atom(name, calls):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    t, weights = rng.normal(size=(9, 4)) @ x + 3, np.r_[0.0, rng.random(8)]
    G = rng.normal(size=(4, 4))
    cost = weights @ LOSSES[name](t) + cp.quad_form(x - 1, G.T @ G) / 9 + cp.sum_squares(x - 2) / 9
    problem = cp.Problem(cp.Minimize(cost + cp.tv(x)), [cp.norm(x) <= 0.6])
    result = hm.solve(problem)
    assert result.message == f"the gap is within tol; {ONE_SOLVE}" and len(calls) == 1
    dual = problem.constraints[0].dual_value
    assert result.value == pytest.approx(by_clarabel(problem), rel=1e-7)
    assert dual == pytest.approx(problem.constraints[0].dual_value, rel=1e-3, abs=1e-6)


def test_shrunk_singular_values_are_proved_without_assumptions(calls):
    C, X = np.random.default_rng(0).normal(size=(9, 8)), cp.Variable((9, 8))
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(X - C) / 2 + 2 * cp.normNuc(X))))
    values = np.linalg.svd(C, compute_uv=False)
    optimum = np.sum(np.where(values > 2, 2 * values - 2, values**2 / 2))
    assert result.status == "optimal" and result.rigorous and len(calls) == 1
    assert result.bound <= optimum <= result.value * (1 + 1e-15)


def test_a_linear_objective_on_a_box_needs_no_solver(calls):
    x, c = cp.Variable(4), np.array([3.0, -3, 0.5, -0.5])
    limits = [x >= -1, x <= 2]
    result = hm.solve(cp.Problem(cp.Minimize(c @ x + cp.norm1(x)), limits))
    assert (result.status, result.value, x.value.tolist()) == ("optimal", -6, [-1, 2, 0, 0])
    assert [limit.dual_value.tolist() for limit in limits] == [[2, 0, 0, 0], [0, 2, 0, 0]]
    assert hm.solve(cp.Problem(cp.Minimize(c @ x), [x >= -1])).status == "unbounded"
    assert not calls


def test_a_failed_solve_is_followed_by_the_method(monkeypatch):
    real, made = clarabel.DefaultSolver, []

    def spoiled(*arguments):
        made.append(arguments)
        P, q, *rest = arguments
        return real(P, q + (len(made) <= 2) * np.arange(q.size), *rest)

    problem = fused_fit(20)
    optimum = by_clarabel(problem)
    monkeypatch.setattr(clarabel, "DefaultSolver", spoiled)
    monkeypatch.setattr(Program, "polished", lambda *_: None)
    result = hm.solve(problem)
    assert result.message == f"the gap is within tol; {ONE_SOLVE}; {METHOD}"
    assert result.value == pytest.approx(optimum, rel=1e-7)


def test_a_start_far_away_does_not_excuse_a_gap():
    x, y = cp.Variable(), cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(cp.exp(x - y) - 2 * x + 2 * y)), x0=[1e20, 1e20])
    assert result.status == "optimal" and result.value == pytest.approx(2 - np.log(4), rel=1e-8)


@pytest.mark.parametrize("equal", [True, False])
@pytest.mark.parametrize(("excess", "status"), [(1e-12, "optimal"), (1e-7, "infeasible")])
def test_margins_whose_totals_differ(equal, excess, status):
    plan, supply, demand = cp.Variable((2, 2), nonneg=True), [0.3, 0.7], [0.6 + excess, 0.4]
    sent, taken = cp.sum(plan, axis=1), cp.sum(plan, axis=0)
    limits = [sent == supply, taken == demand] if equal else [sent <= supply, taken >= demand]
    result = hm.solve(cp.Problem(cp.Minimize(plan[0, 1] + plan[1, 0]), limits))
    assert result.status == status
    if status == "optimal":
        assert result.value == pytest.approx(0.3, rel=1e-8) and "conflict" in result.assumptions[-1]


def test_a_long_linear_program_needs_no_refinement(calls):
    x, rise = cp.Variable(1000), np.random.default_rng(0).uniform(0.5, 2, 999)
    result = hm.solve(cp.Problem(cp.Minimize(x[-1]), [cp.diff(x) >= rise, x[0] >= 1]))
    assert result.status == "optimal" and result.value == pytest.approx(1 + rise.sum(), rel=1e-8)
    assert [made[-1].iterative_refinement_enable for made in calls] == [False]


def test_newtons_steps_finish_a_poor_answer_from_exponential_cones(monkeypatch):
    counts = np.random.default_rng(0).poisson(np.exp(np.abs(np.linspace(-3, 3, 400))))
    rate, real, tries = cp.Variable(400), one_solve.OneSolve._by_newton, []
    cost = cp.sum(cp.exp(rate)) - counts @ rate + 100 * cp.norm1(cp.diff(rate, 2))
    problem = cp.Problem(cp.Minimize(cost))
    optimum = by_clarabel(problem)
    monkeypatch.setattr(one_solve, "_USABLE", 1e-4)
    monkeypatch.setattr(one_solve, "TIGHT", dict.fromkeys(("tol_gap_rel", "tol_feas"), 1e-5))
    monkeypatch.setattr(one_solve.OneSolve, "_by_newton", lambda *a: tries.append(a) or real(*a))
    result = hm.solve(problem)
    assert tries and result.message == f"the gap is within tol; {ONE_SOLVE}"
    assert result.value == pytest.approx(optimum, rel=1e-7)


def test_a_method_that_uses_up_its_conic_solves_leaves_some_to_the_refinement(monkeypatch):
    finish = Method._finish

    def exhausted(method):
        yield from finish(method)
        allow(0)

    monkeypatch.setattr(Method, "_finish", exhausted)
    rng, x, apart = np.random.default_rng(0), cp.Variable(4), 2.0**-38
    Z, y = rng.integers(-9, 10, (30, 4)).astype(float), rng.normal(size=30)
    X = np.c_[Z[:, :3], Z[:, 2] + apart * Z[:, 3]]  # exact, and the same fits as Z's

    def fit(data):
        return cp.Problem(cp.Minimize(cp.sum_squares(data @ x - y) + cp.max(x[:2])))

    optimum, result = fit(Z).solve(solver="CLARABEL"), hm.solve(fit(X))
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-7)
