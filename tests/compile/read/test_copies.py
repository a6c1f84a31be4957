"""What CVXPY's own copies and values get wrong: keepdims, index arrays and narrow types."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm


def assert_optimum(objective, constraints, expected):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    result = hm.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=1e-7)
    assert hm.certify(problem, tol=1e-6).verdict == "optimal"
    assert hm.reference(problem).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_a_norm_keeps_its_dimensions(p, axis):
    X, limits = cp.Variable((3, 3)), np.expand_dims([2.0, 3.0, 4.0], axis)
    norm = {1: cp.norm1, 2: cp.pnorm, np.inf: cp.norm_inf}[p]
    expected = 3 * np.sum((5 - limits / 3 ** (1 / p)) ** 2)
    scale = cp.Parameter(value=1.0)  # with a Parameter below it, CVXPY copies the norm again
    norms = norm(scale * X, axis=axis, keepdims=True)
    assert_optimum(cp.sum_squares(X - 5), [norms <= limits], expected)


def test_the_norm_of_a_parameter_keeps_its_dimensions():
    X, P = cp.Variable((2, 2)), cp.Parameter((2, 2), value=np.array([[1.0, 0], [1, -2]]))
    limits = cp.norm1(P, axis=1, keepdims=True)
    assert_optimum(cp.sum_squares(X - 5), [cp.max(X, axis=1, keepdims=True) <= limits], 40.0)


def test_a_copy_of_another_shape_is_refused():
    class Forgetful(cp.atoms.affine.sum.Sum):
        def get_data(self):
            return [None, False]

    X = cp.Variable((2, 2))
    with pytest.raises(hm.ModelError, match=r"has the shape \(\), not \(2,\)"):
        hm.solve(hm.Model(cp.sum_squares(X - 5), 0, [Forgetful(X, 0) <= 1]))


TARGET = np.arange(1.0, 5.0)
FIRST_TWO_AT_ZERO = {
    "bound": lambda x, key: (cp.sum_squares(x - TARGET), [x[key] == 0]),
    "cone": lambda x, key: (cp.sum_squares(x - TARGET), [cp.sum(cp.pos(x[key])) <= 0]),
    "penalty": lambda x, key: (cp.sum_squares(x - TARGET) + 9 * cp.norm1(x[key]), []),
    "rows": lambda x, key: (cp.sum(cp.square(x - TARGET)[key]), [x == 0]),
    "constant": lambda x, key: (cp.sum_squares(x[:2] - cp.Constant(TARGET)[key]), [x == 0]),
    "sparse data": lambda x, key: (
        cp.sum_squares(x - TARGET),
        [cp.sum(cp.Parameter((4, 4), value=sp.csr_array(np.eye(4)))[key, :] @ x) <= 0, x >= 0],
    ),
}


@pytest.mark.parametrize("place", FIRST_TWO_AT_ZERO)
@pytest.mark.parametrize("kind", ["mask", "array", "list", "slice"])
def test_an_index_that_is_overwritten_later(kind, place):
    keys = {"mask": TARGET < 3, "array": np.arange(2), "list": [0, 1], "slice": np.array(2)}
    key = keys[kind]
    model = FIRST_TWO_AT_ZERO[place](cp.Variable(4), slice(key) if kind == "slice" else key)
    if kind == "slice":
        key += 1
    else:
        key[:] = TARGET > 1 if kind == "mask" else [2, 3]
    assert_optimum(*model, 1.0 + 4.0)


def parameter(value):
    """With the value in its own type, which some versions of CVXPY would convert."""
    leaf = cp.Parameter(np.shape(value))
    leaf.save_value(value)
    return leaf


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool, np.float32])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("leaf", [cp.Constant, parameter])
def test_narrow_matrices_are_computed_with_in_double_precision(leaf, store, dtype):
    counts = np.diag([100.1, 120.7]).astype(dtype)
    C, x = leaf(store(counts)), cp.Variable(2)
    D, d = cp.multiply(C, C) + C + C, counts.diagonal().astype(float)
    d = d * d + 2 * d
    oracle = hm.Model(cp.sum_squares(D @ x)).oracle
    assert oracle.value(np.ones(2)) == pytest.approx(d @ d, rel=1e-15)
    assert_optimum(cp.sum_squares(x - 3), [cp.max(cp.multiply(1 / d, D @ x)) <= 1], 8.0)


@pytest.mark.parametrize("value", [np.int8(100), np.float16(300), np.True_, 2**40])
def test_narrow_scalars_are_computed_with_in_double_precision(value):
    c, x = parameter(value), cp.Variable(2)
    one = (c * c + c * c) / (2 * float(value) ** 2)
    assert_optimum(cp.sum_squares(x - 3 * one), [cp.max(x) <= one], 8.0)
