"""Any DCP term, constraint or attribute in ψ, against Clarabel on the whole problem."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import by_clarabel

import hopss_model as hm
from hopss_model.api.model import source_of

random = np.random.default_rng(0)
A, B = random.normal(size=(12, 9)), 3 * random.normal(size=12)
M = random.normal(size=(3, 3))
PATTERN = (np.array([0, 1, 2, 2]), np.array([1, 1, 0, 2]))


def vec(X):
    return cp.vec(X, order="F")


def loss(X):
    x = vec(X)
    if X.is_complex():
        return cp.sum_squares(A @ cp.real(x) - B) + cp.sum_squares(A @ cp.imag(x) + B[::-1])
    return cp.sum_squares(A @ x - B) + cp.sum(cp.exp(x / 4))


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def check(X, psi=0, constraints=(), closed=False):
    problem = cp.Problem(cp.Minimize(loss(X) + psi), list(constraints))
    by_clarabel(problem)
    value, point = problem.value, X.value
    for variable in problem.variables():
        variable.save_value(None)
    model = hm.Model.from_problem(problem)
    assert bool(source_of(model).read().psi.form.closed) == closed
    result = hm.solve(model, tol=1e-10)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=1e-7)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-12)
    assert sp.issparse(X.value) == sp.issparse(point)
    np.testing.assert_allclose(dense(X.value), dense(point), atol=5e-4)
    assert hm.solve(model, warm_start=True).value == pytest.approx(value, rel=1e-7)


CLOSED_TERMS = {
    "norm1": lambda X: 3 * cp.norm1(X),
    "weighted abs": lambda X: cp.sum(cp.multiply(np.abs(M), cp.abs(-2 * X))),
    "norm1 of columns": lambda X: np.array([9, 0, 1]) @ cp.norm1(X, axis=0),
    "norm1 of repeats": lambda X: cp.norm1(vec(X)[[0, 0, 4]]),
    "frobenius": lambda X: 5 * cp.norm(X, "fro"),
    "groups of rows": lambda X: np.array([20, 0, 1]) @ cp.norm(X, 2, axis=1),
    "sparse groups": lambda X: cp.norm1(X) + 5 * cp.sum(cp.norm(2 * X, 2, axis=0)),
}
CONIC_TERMS = {
    "shifted norm1": lambda X: cp.norm1(X - M),
    "matrix norm 1": lambda X: cp.norm(X, 1),
    "norm_inf": lambda X: 4 * cp.norm_inf(vec(X)),
    "norm 3": lambda X: cp.norm(vec(X), 3),
    "overlapping groups": lambda X: cp.norm(X[0]) + cp.norm(X[:, 0]),
    "uneven group": lambda X: cp.norm(cp.multiply([1, 2, 3], X[0])),
    "tv of a vector": lambda X: cp.tv(vec(X)),
    "tv of a matrix": cp.tv,
    "nuclear": lambda X: 4 * cp.normNuc(X),
    "spectral": cp.sigma_max,
    "lambda_max": lambda X: cp.lambda_max(X + X.T),
    "lambda_max, which implies symmetry": cp.lambda_max,
    "log_det": lambda X: -cp.log_det(X + X.T),
    "matrix_frac": lambda X: cp.matrix_frac(np.ones(3), X + X.T),
    "hinge": lambda X: cp.sum(cp.pos(1 - M @ X)),
    "sum_largest": lambda X: cp.sum_largest(vec(X), 3),
    "geo_mean": lambda X: -cp.geo_mean(X[0]),
    "smooth of rough": lambda X: cp.exp(cp.max(X) / 2) + cp.norm1(X) ** 2 / 10,
    "kl_div of two variables": lambda X: cp.sum(cp.kl_div(X[0] + 2, X[1] + 3)),
    "quad_over_lin": lambda X: cp.quad_over_lin(X[0], X[1, 1] + 3),
    "sparse weights": lambda X: cp.max(cp.multiply(sp.csr_array(np.abs(M)), X) + M),
    "upper triangle": lambda X: cp.sum(cp.abs(cp.upper_tri(X - 1))),
    "indicator": lambda X: cp.transforms.indicator([cp.norm(vec(X)) <= 1]),
    "parameter": lambda X: cp.norm(cp.Parameter((3, 3), value=M) @ X[0] - 1),
}


@pytest.mark.parametrize("name", CLOSED_TERMS | CONIC_TERMS)
def test_terms(name):
    X = cp.Variable((3, 3))
    check(X, (CLOSED_TERMS | CONIC_TERMS)[name](X), closed=name in CLOSED_TERMS)


ATTRIBUTES = {
    **{name: {name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag")},
    **{name: {name: True} for name in ("PSD", "NSD", "complex", "imag", "hermitian")},
    "bounds": {"bounds": [-0.2, np.abs(M)]},
    "one bound": {"bounds": [None, 0.1]},
    "some bounds": {"bounds": [np.where(M > 0, -np.inf, 0), None]},
    "sparsity": {"sparsity": PATTERN},
    "nonneg with bounds": {"nonneg": True, "bounds": [-1, 0.5]},
    "parameter bounds": {"bounds": [cp.Parameter(value=-0.1), cp.Parameter((3, 3), value=M * M)]},
    "symmetric and nonneg": {"symmetric": True, "nonneg": True},
    "PSD and nonneg": {"PSD": True, "nonneg": True},
}


@pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:Accessing a sparse")
@pytest.mark.parametrize("conic", [False, True])
@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name, conic):
    try:
        X = cp.Variable((3, 3), **ATTRIBUTES[name])
    except (ValueError, TypeError):
        pytest.skip("this CVXPY has no such variable")
    closed = not (conic or X.is_complex() or X.attributes["PSD"] or X.attributes["NSD"])
    check(X, cp.max(cp.abs(X)) if conic else 0, closed=closed)


def test_parameter_as_a_bound_may_be_infinite():
    top = cp.Parameter(value=1.0)
    try:
        x = cp.Variable(bounds=[0, top])
    except (ValueError, TypeError):
        pytest.skip("this CVXPY has no such variable")
    results = hm.path(hm.Model(cp.square(x - 3) + 1), top, [1.0, np.inf, 2.0])
    assert [result.value for result in results] == pytest.approx([5, 1, 2])


@pytest.mark.parametrize(
    ("attribute", "term"),
    [
        ("nonneg", lambda X: cp.square(cp.max(X))),
        ("nonpos", lambda X: cp.square(cp.min(X))),
        ("symmetric", cp.lambda_max),
        ("PSD", lambda X: -cp.log_det(X)),
        ("PSD", lambda X: cp.quad_form(M[0], X) + cp.trace(M @ X)),
        ("hermitian", cp.lambda_max),
    ],
)
def test_terms_that_rely_on_an_attribute(attribute, term):
    X = cp.Variable((3, 3), **{attribute: True})
    check(X, term(X))


@pytest.mark.parametrize(
    ("term", "best"),
    [
        (lambda x: x[0] ** 3, [0, -1]),
        (lambda x: x[0] ** 6, [0, -1]),
        (lambda x: x[0] ** 1.5, [0, -1]),
        (lambda x: x[0] ** 4 / 8, None),
        (lambda x: cp.xexp(x[0]), [0, -1]),
        (lambda x: -0 * cp.log(x[0]), [0, -1]),
        (lambda x: 0 * cp.log1p(2 * x[1]), [-1, -0.5]),
        (lambda x: -cp.log(x)[0], [(5**0.5 - 1) / 2, 0]),
        (lambda x: cp.kl_div(0, x[0]), [0, -1]),
        (lambda x: cp.rel_entr(x[0] - 2, 0), [2, -1]),
    ],
)
def test_domains_are_cvxpys(term, best):
    x = cp.Variable(2)
    hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x + 1) / 2 + term(x))), tol=1e-13)
    if best is None:
        assert x.value[0] + 1 + x.value[0] ** 3 / 2 == pytest.approx(0, abs=1e-5)
    else:
        np.testing.assert_allclose(x.value, best, atol=1e-5)


def test_smooth_terms_in_psi_stay_there():
    x = cp.Variable(9)
    for psi, closed in ((cp.sum_squares(2 * x - 1) + 3 + x[0], True), (cp.sum(cp.exp(x)), False)):
        model = hm.Model(cp.sum_squares(A @ x - B), psi)
        assert model.oracle.value(np.zeros(9)) == pytest.approx(B @ B)
        assert bool(source_of(model).read().psi.form.closed) == closed
        expected = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + psi)).solve(cp.CLARABEL)
        assert hm.solve(model).value == pytest.approx(expected, rel=1e-7)


def test_constant_that_holds_a_variable():
    x = cp.Variable(3)
    hm.solve(hm.Model(cp.sum_squares(x), 100 * cp.max(cp.abs(x - cp.sum(x**0)))))
    np.testing.assert_allclose(x.value, 3, rtol=1e-6)


def test_product_of_a_diagonal_and_a_matrix():
    X = cp.Variable((3, 3))
    hm.solve(hm.Model(cp.sum_squares(X), 1e3 * cp.norm(cp.diag(X) @ M - M.sum(axis=0))))
    np.testing.assert_allclose(X.value, np.eye(3), atol=1e-3)


@pytest.mark.skipif(isinstance(cp.power, type), reason="this CVXPY rounds every exponent")
@pytest.mark.parametrize("q", [np.pi, 1.0001])
def test_exponent_in_psi_is_not_rounded(q):
    # The slope of ‖x‖^q is q on the unit sphere.
    x = cp.Variable(2)
    result = hm.solve(hm.Model(cp.sum_squares(x - [1 + q / 2, 0]), cp.norm(x) ** q))
    assert result.status == "optimal"
    assert result.bound - 1e-13 <= 1 + q * q / 4 <= result.value + 1e-13


def test_singular_gram_matrix_is_accepted():
    x, root = cp.Variable(20), np.random.default_rng(1).normal(size=(10, 20))
    hm.solve(hm.Model(cp.quad_form(x, root.T @ root) + cp.sum_squares(x - 1)), tol=1e-13)
    expected = np.linalg.solve(root.T @ root + np.eye(20), np.ones(20))
    np.testing.assert_allclose(x.value, expected, atol=1e-6)


def test_wrapped_matrix_is_symmetrised():
    P = np.array([[2.0, 1.5], [-0.5, 1.0]])
    oracle = hm.Model(cp.quad_form(cp.Variable(2), P, assume_PSD=True)).oracle
    np.testing.assert_allclose(oracle.gradient([1.0, 2.0]), (P + P.T) @ [1, 2])
