"""Variables with a pattern, and semidefinite or complex ones, against closed forms."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import minimise
from compile.solving import assert_solves

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile.compat import HAS_EXACT_POWERS

random = np.random.default_rng(0)
recent = pytest.mark.skipif(not HAS_EXACT_POWERS, reason="an old CVXPY cannot state this")


# Patterns

C, PATTERN = np.arange(-4.0, 8).reshape(3, 4), ([2, 0, 1, 0], [0, 3, 1, 0])
MASK = sp.coo_array((np.ones(4), PATTERN), (3, 4)).toarray()
TERMS = {
    "linear": lambda X: cp.sum(cp.multiply(C, X)) + X[0, 1] + 2 * X[0, 0] + cp.sum(X.T[1] + 1),
    "rows": lambda X: cp.sum(cp.logistic(C.T @ X)) + cp.sum(cp.exp(X @ C[1] / 9)),
    "spread": lambda X: cp.sum(X[0, 2] + X[2, 0] + np.ones(3)) + cp.log_sum_exp(X),
    "l1": lambda X: cp.norm1(X) + cp.norm(X[0]),
    "cone": lambda X: cp.normNuc(X),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_pattern_is_as_a_mask(name):
    X, Y = cp.Variable((3, 4), sparsity=PATTERN), cp.Variable((3, 4))
    ours, masked = (
        minimise(cp.sum_squares(Z - C) + TERMS[name](Z), Z <= 1) for Z in (X, cp.multiply(MASK, Y))
    )
    result = assert_solves(ours, masked.solve(solver=cp.CLARABEL), rel=1e-6)
    np.testing.assert_allclose(result.x, (MASK * Y.value).ravel(order="F"), atol=1e-3)
    assert np.array_equal(X.value_sparse.toarray().ravel(order="F"), result.x)
    assert source_of(ours).read().layout.n == 4


def test_flat_points_keep_every_entry():
    D, target = cp.Variable((3, 3), diag=True), np.arange(9.0).reshape(3, 3)
    model = hm.Model(cp.sum_squares(D - target))
    best = np.diag(target.diagonal()).ravel()
    for options in ({}, {"x0": np.ones(9)}, {"norm": np.ones(9)}, {"trace": True}):
        result = assert_solves(model, 124, **options)
        assert result.x == pytest.approx(best, abs=(124 * 1e-8) ** 0.5)
        assert result.x0.size == result.norm.size == 9
    assert result.history[0].x.size == 9 and hm.reference(model).x == pytest.approx(best, abs=1e-6)
    assert model.oracle.gradient(best) == pytest.approx(2 * (best - target.ravel(order="F")))
    assert hm.certify(model).verdict == "optimal"
    assert hm.certify(model, {D: target}).verdict == "infeasible"


def test_a_ray_in_a_pattern():
    D = cp.Variable((2, 2), diag=True, name="D")
    result = hm.solve(minimise(cp.square(D[0, 0]) - cp.sum(D)))
    assert result.status == "unbounded" and "D[1, 1]" in result.message
    assert list(np.sign(result.direction)) == [0, 0, 0, 1]


@recent
def test_a_pattern_with_other_attributes():
    X = cp.Variable((3, 4), sparsity=PATTERN, nonneg=True)
    assert_solves(minimise(cp.sum_squares(X - C)), np.sum((MASK * C.clip(0) - C) ** 2))
    Z = cp.Variable((3, 4), sparsity=PATTERN, complex=True)
    result = assert_solves(
        minimise(cp.sum_squares(Z - (1 + 2j) * C)), 5 * np.sum(C**2 * (1 - MASK))
    )
    assert result.x == pytest.approx(np.outer([1, 2], (MASK * C).T).ravel(), abs=1e-4)


def test_a_long_cumsum_takes_linear_memory():
    x = cp.Variable(5000)
    problem = minimise(cp.sum_squares(cp.cumsum(x) - 1) + cp.norm1(x), cp.cumsum(x) <= 2)
    tracemalloc.start()
    try:
        assert source_of(problem).read().psi.form.description.conic
        assert tracemalloc.get_traced_memory()[1] < 5000**2
    finally:
        tracemalloc.stop()
    # In the levels z = cumsum(x), the optimality conditions are tridiagonal.
    y, D = np.random.default_rng(0).normal(size=5000), sp.eye(5000) - sp.eye(5000, k=-1)
    z = sp.linalg.spsolve(sp.csc_array(sp.eye(5000) + D.T @ D), y)
    assert_solves(minimise(cp.sum_squares(cp.cumsum(x) - y) + cp.sum_squares(x)), y @ (y - z))


# Semidefinite and complex variables


def negative_part(matrices):
    return np.sum(np.minimum(np.linalg.eigvalsh(matrices), 0) ** 2)


@recent
@pytest.mark.parametrize(("attribute", "sign"), [("PSD", 1), ("NSD", -1)])
@pytest.mark.parametrize("shape", [(2, 3, 3), (3, 3)], ids=["stacked", "complex"])
def test_projections_on_the_cone(attribute, sign, shape):
    imaginary = len(shape) == 2
    M = random.normal(size=shape) + (1j * random.normal(size=shape) if imaginary else 0)
    M = M + np.swapaxes(M, -1, -2).conj()
    S = cp.Variable(shape, complex=imaginary, **{attribute: True})
    assert_solves(minimise(cp.sum_squares(S - M)), negative_part(sign * M))


def test_the_imaginary_part_counts_in_a_cone():
    H, z = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    indefinite = np.array([[1, 2j], [-2j, 1]])
    problem = minimise(cp.sum_squares(H - indefinite), H >> 0)
    assert hm.certify(problem, {H: indefinite}).verdict == "infeasible"
    assert_solves(minimise(cp.sum_squares(z - [3j, 4]), cp.SOC(cp.Constant(1), z)), 16)


def test_an_imaginary_variable_times_i_is_real():
    z = cp.Variable(imag=True)
    assert_solves(minimise(1j * z, cp.imag(z) <= 2), -2)
