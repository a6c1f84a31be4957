"""perspective, suppfunc and partial_optimize, against the same functions written out by hand."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import minimise
from cvxpy.transforms.partial_optimize import partial_optimize

import hopss_model as hm
from hopss_model.compile.compat import HAS_EXACT_POWERS

C = np.array([3.0, 4.0])


def solved(problem):
    result = hm.solve(problem)
    assert result.status == "optimal", result.message
    return result


def matrix(x):
    return cp.bmat([[x[0], x[1]], [x[1], -x[0] / 2]])


FUNCTIONS = {
    "squares": lambda x: cp.sum(cp.square(x - 1)),
    "exponentials": lambda x: cp.sum(cp.exp(x)),
    "log_sum_exp": cp.log_sum_exp,
    "eigenvalue": lambda x: cp.lambda_max(matrix(x) + 1),
    "affine": lambda x: x[0] + 1,
    "norms": lambda x: cp.norm(x - 1) + cp.norm1(x),
}
if HAS_EXACT_POWERS:
    FUNCTIONS["power cone"] = lambda x: cp.sum(cp.power(x, 1.7, approx=False))
    FUNCTIONS["mean"] = lambda x: -cp.geo_mean(cp.hstack([x, 2]), [1, 2, 4], approx=False)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("sign", [1, -1])
def test_perspective(name, sign):
    f, x, s = FUNCTIONS[name], cp.Variable(2), cp.Variable(nonneg=True)
    expected = minimise(cp.sum_squares(x - C) + 2 * f(x / 2)).solve(solver=cp.CLARABEL)
    term = sign * cp.perspective(sign * f(x), s)
    result = solved(minimise(cp.sum_squares(x - C) + term, s == 2))
    assert result.value == pytest.approx(expected, rel=1e-6) and result.x.size == 3


def test_a_parameter_inside_a_perspective():
    x, s, c = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=1.0)
    problem = minimise(cp.perspective(cp.square(x) + c, s), x == 3)  # 9/s + cs
    assert [result.value for result in hm.path(problem, c, [1.0, 4.0])] == pytest.approx([6, 12])


def test_a_perspective_at_zero_is_the_recession_function():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    assert solved(minimise(cp.perspective(x + 1, s), x >= -1)).value == pytest.approx(-1)


def norm_by(name, x):
    z, t, u = cp.Variable(2), cp.Variable(), cp.Variable()
    if name == "suppfunc":
        return cp.suppfunc(z, [cp.norm(z) <= 1])(x)
    if name == "maximum":
        return -partial_optimize(cp.Problem(cp.Maximize(t), [cp.norm(x) <= -t]), [t])
    once = partial_optimize(minimise(t, cp.norm(x) <= t), [t])
    return once if name == "once" else partial_optimize(minimise(u, once <= u), [u])


NORMS = pytest.mark.parametrize("name", ["suppfunc", "once", "twice", "maximum"])


@NORMS
def test_only_the_users_variables_show(name):
    x = cp.Variable(2, name="x")
    ball = norm_by(name, x) <= 1
    problem = minimise(cp.sum_squares(x - C), ball)
    result = solved(problem)
    assert result.value == pytest.approx(16) and ball.dual_value == pytest.approx(8, rel=1e-4)
    assert result.variables == [("x", (2,))] and result.x0.shape == result.norm.shape == (2,)
    for point in (result.x, x.value, hm.reference(problem).x):
        np.testing.assert_allclose(point, C / 5, atol=1e-4)
    assert name != "suppfunc" or "duality gap" in result.assumptions[0]
    assert hm.solve(problem, x0=result.x).value == pytest.approx(16)
    copy = pickle.loads(pickle.dumps(hm.Model.from_problem(problem)))
    assert solved(copy).value == pytest.approx(16)


@NORMS
def test_certify(name):
    x = cp.Variable(2)
    in_objective = minimise(cp.sum_squares(x - C) + 2 * norm_by(name, x))
    in_constraint = minimise(cp.sum_squares(x - C), norm_by(name, x) <= 1)
    for problem, point, verdict, value in [
        (in_objective, 0.8 * C, "optimal", 9),
        (in_objective, C, "suboptimal", 10),
        (in_objective, 0.4 * C, "suboptimal", 13),
        (in_constraint, C / 5, "optimal", 16),
        (in_constraint, C / 5 * (1 + 1e-11), "optimal", 16),
        (in_constraint, C / 10, "suboptimal", 20.25),
        (in_constraint, C, "infeasible", np.nan),
    ]:
        found = hm.certify(problem, {x: point})
        assert (found.verdict, x.value) == (verdict, None)
        assert found.value == pytest.approx(value, nan_ok=True)


def test_ids_from_another_process_are_not_given_to_extra_variables():
    ahead = cp.Variable().id + 2000
    xs = [cp.Variable(var_id=ahead + k) for k in range(60)]
    x, s = cp.hstack(xs), cp.Variable(nonneg=True)
    problem = minimise(cp.perspective(cp.sum_squares(x), s) + s, x == 1)
    while cp.Variable().id < ahead - 10:
        pass
    assert solved(problem).value == pytest.approx(2 * 60**0.5)


def test_a_constraint_both_inside_and_outside_keeps_its_own_dual():
    x, y = cp.Variable(), cp.Variable()
    floor = y >= 1
    inner = partial_optimize(minimise(cp.square(x) + 5 * y, floor), [y])
    assert solved(
        minimise(inner + 2 * y + cp.norm(cp.hstack([x, 1])), floor)
    ).value == pytest.approx(8)
    assert floor.dual_value == pytest.approx(2)


def test_a_polyhedral_set_needs_no_assumption():
    x, z = cp.Variable(2), cp.Variable(2)
    result = solved(minimise(cp.sum_squares(x - C) + cp.suppfunc(z, [cp.abs(z) <= 2])(x)))
    assert result.value == pytest.approx(12) and "duality" not in "".join(result.assumptions)


def test_partial_optimize_in_a_geometric_program():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    root = partial_optimize(minimise(y + x / y), [y])  # 2√x
    result = hm.solve(minimise(root, x >= 9), gp=True)
    assert result.value == pytest.approx(6) and result.x == pytest.approx([9])
