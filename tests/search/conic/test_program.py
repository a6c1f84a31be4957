from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import fused_fit

import hopss_model as hm
from hopss_model.form.cones import Cone
from hopss_model.search.conic.cone_product import Cones

CONES = Cones((Cone("zero", 2), Cone("nonneg", 4), *[Cone("soc", 4)] * 5, Cone("psd", 6, 3)))


@pytest.mark.parametrize("seed", range(4))
def test_projection_is_moreaus_and_its_jacobian_is_its_derivative(seed):
    rng = np.random.default_rng(seed)
    w, h = rng.normal(size=(2, 32))
    w[6], w[10] = 5, -5
    s, z, J = CONES.project(w)
    assert s - z == pytest.approx(w) and s @ z == pytest.approx(0, abs=1e-12)
    for v in (s, z):
        assert np.all(v[6:26:4] >= np.linalg.norm(v[6:26].reshape(5, 4)[:, 1:], axis=1) - 1e-12)
        a, b, c, d, e, f = v[26:] / [1, 2**0.5, 1, 2**0.5, 2**0.5, 1]
        assert np.linalg.eigvalsh([[a, b, d], [b, c, e], [d, e, f]]).min() >= -1e-12
    difference = (CONES.project(w + 1e-6 * h)[0] - CONES.project(w - 1e-6 * h)[0]) / 2e-6
    assert J @ h == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize("cone", [Cone("exp", 3), Cone("power", 3, 0.3)], ids=["exp", "power"])
def test_projection_on_three_dimensional_cones(cone):
    w, h = np.random.default_rng(0).normal(size=(2, 300))
    cones, v = Cones((cone,) * 100), cp.Variable(300)
    s, z, J = cones.project(w)
    parts = (v[0::3], v[1::3], v[2::3])
    inside = cp.ExpCone(*parts) if cone.kind == "exp" else cp.PowCone3D(*parts, 0.3)
    cp.Problem(cp.Minimize(cp.sum_squares(v - w)), [inside]).solve(solver="CLARABEL")
    assert s == pytest.approx(v.value, abs=1e-3)
    assert s - z == pytest.approx(w, abs=1e-10) and s @ z == pytest.approx(0, abs=1e-12)
    difference = (cones.project(w + 1e-6 * h)[0] - cones.project(w - 1e-6 * h)[0]) / 2e-6
    assert J @ h == pytest.approx(difference, abs=1e-4)


def nearest_in_ball(scale=1.0):
    x, target = cp.Variable(3), scale * np.array([3.0, 4.0, 12.0])
    return x, cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= scale])


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e8])
def test_polish_reaches_rounding_at_any_scale(scale):
    x, problem = nearest_in_ball(scale)
    result = hm.solve(problem, tol=1e-12)
    assert result.status == "optimal"
    assert x.value == pytest.approx(scale * np.array([3, 4, 12]) / 13, rel=1e-11)


@pytest.mark.parametrize("scale", [1e-7, 1e4, 1e9])
def test_a_bounded_sum_of_squares_at_any_scale(scale):
    x, target = cp.Variable(3), scale * np.array([3.0, 4.0, 12.0])
    budget = cp.sum_squares(x) <= scale**2
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [budget]))
    assert result.status == "optimal" and result.value / scale**2 == pytest.approx(144, rel=1e-8)
    assert budget.dual_value == pytest.approx(12, rel=1e-6)


def spy_on_clarabel(monkeypatch, spoil=lambda count: False):
    """Record each program's matrices; a spoiled solve ends in a numerical error."""
    real, calls = clarabel.DefaultSolver, []

    def solver(P, q, A, b, cones, settings):
        calls.append((P, A))
        if spoil(len(calls)):
            x, s = np.full(q.size, np.nan), np.full(b.size, np.nan)
            failure = SimpleNamespace(status="NumericalError", x=x, s=s, z=s, iterations=1)
            return SimpleNamespace(solve=lambda: failure, set_termination_callback=id)
        return real(P, q, A, b, cones, settings)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    return calls


def exponential_budget():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cp.sum(cp.exp(x)) <= 2 * np.e])


def test_a_failed_subproblem_is_retried(monkeypatch):
    spy_on_clarabel(monkeypatch, lambda count: count % 2)
    result = hm.solve(exponential_budget())
    assert result.status == "optimal" and result.value == pytest.approx(8, rel=1e-8)


def test_subproblems_that_keep_failing_are_never_passed_off(monkeypatch):
    spy_on_clarabel(monkeypatch, lambda count: True)
    with pytest.warns(UserWarning, match="inaccurate"):
        result = hm.solve(exponential_budget())
    assert result.status == "inaccurate" and result.bound <= 8 <= result.value


def test_subproblem_size_does_not_depend_on_the_rows(monkeypatch):
    calls, shapes = spy_on_clarabel(monkeypatch), []
    for rows in (2000, 5000):
        hm.solve(fused_fit(rows, 6))
        shapes.append({A.shape for _, A in calls})
        calls.clear()
    assert shapes[0] == shapes[1] != set()


def test_a_sparse_hessian_stays_sparse(monkeypatch):
    calls, n = spy_on_clarabel(monkeypatch), 1500
    x, signal = cp.Variable(n), np.sin(np.arange(n) / 50)
    f = cp.sum(cp.huber(x - signal, 0.5)) + cp.sum_squares(cp.diff(x))
    assert hm.solve(hm.Model(f, 0.1 * cp.tv(x))).status == "optimal"
    assert calls and all(P.nnz <= 4 * n for P, _ in calls)


def test_optimum_on_the_edge_of_a_term_of_psi():
    x, y = cp.Variable(), cp.Variable()
    f = cp.square(x + 2) + cp.square(y + 1)
    result = hm.solve(hm.Model(f, cp.kl_div(x, y)))
    assert result.status == "optimal" and result.value == pytest.approx(5, rel=1e-8)
    assert np.isfinite(cp.kl_div(x, y).value)
