"""Linear terms stay with their rows, exactly. What is folded has a true bound on its rounding."""

from fractions import Fraction

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import kl_div, logsumexp

import hopss_model as hm
from hopss_model.api.model import source_of

M, N = 30, 4
random = np.random.default_rng(0)
X, Z = random.normal(size=(M, N)), random.normal(size=(M, 2))
Y = random.random(M) * (random.random(M) < 0.7)
OFFSET, SCALE, PICKED = random.normal(size=M), 1 + random.random(M), random.integers(M, size=50)
B, TWICE = random.normal(size=(N, N)), np.vstack([X[:5], X[:5]])
w, u, b = cp.Variable(N), cp.Variable(2), cp.Variable()


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def linear_terms(oracle):
    return np.concatenate(
        [block.linear_term for block in oracle.rows.items if block.linear_term is not None]
    )


def assert_same_function(model, f):
    x = np.random.default_rng(1).normal(size=model.oracle.n) / 4
    for variable, value in source_of(model).layout.unpack(x).items():
        variable.value = value
    assert model.oracle.value(x) == pytest.approx(f.value, rel=1e-13)


def shared(t, weights=Y):
    return cp.sum(cp.exp(t) - cp.multiply(weights, t))


def twice(t, weights=Y):
    return cp.sum(cp.exp(t())) - weights @ t()


def scalar_terms(rows):
    return sum(cp.exp(rows(k)) - Y[k] * rows(k) for k in range(10))


T = X @ w + b
KEPT = {
    "shared": (lambda: shared(T), -Y),
    "shared, of any scale": (lambda: shared(cp.multiply(SCALE, T) + OFFSET), -Y),
    "shared, with repeats": (lambda: shared(T[PICKED], Y[PICKED]), -Y[PICKED]),
    "a mean": (lambda: cp.mean(cp.logistic(T) - cp.multiply(Y, T)), -Y * (1 / M)),
    "twice": (lambda: twice(lambda: X @ w), -Y),
    "twice, with an intercept": (lambda: twice(lambda: X @ w + b + OFFSET), -Y),
    "an entry as intercept": (lambda: twice(lambda: X[:, 1:] @ w[1:] + w[0]), -Y),
    "two matrices": (lambda: twice(lambda: X @ w - Z @ u), -Y),
    "multiplied out": (lambda: twice(lambda: X @ (B @ w)), -Y),
    "sparse": (lambda: twice(lambda: sp.csr_array(X) @ w), -Y),
    "a Parameter": (lambda: twice(lambda: cp.Parameter(X.shape, value=X) @ w), -Y),
    "transposed": (lambda: cp.sum(cp.exp(X @ w)) - (w @ X.T) @ Y, -Y),
    "sparse, transposed": (
        lambda: cp.sum(cp.exp(sp.csr_array(X) @ w)) - (w @ sp.csr_array(X.T)) @ Y,
        -Y,
    ),
    "a sign, and idle rows": (lambda: Y @ cp.exp(-T) + cp.sum(T), -np.ones(M)),
    "a power of two": (lambda: cp.sum(cp.exp(T / 4)) - Y @ T, -4 * Y),
    "an exact division": (lambda: cp.sum(cp.exp(3 * T)) - 6 * cp.sum(T), np.full(M, -2)),
    "another order": (lambda: cp.sum(cp.exp(T[::-1])) - Y @ T, -Y[::-1]),
    "two terms": (
        lambda: twice(lambda: X @ w, np.arange(M)) + cp.sum(X @ w),
        1.0 - np.arange(M),
    ),
    "two atoms": (
        lambda: cp.sum(cp.exp(T)[:9]) + cp.sum(cp.logistic(T)[9:]) - Y @ T,
        -np.r_[Y[:9], np.zeros(M), Y[9:]],
    ),
    "rows twice in an atom": (
        lambda: cp.sum(cp.exp(cp.hstack([T, -T]))) - Y @ T,
        -np.r_[Y, np.zeros(M)],
    ),
    "scalar terms": (lambda: scalar_terms(lambda k: X[k] @ w + b), -Y[:10]),
    "entries": (lambda: scalar_terms(lambda k: T[k]), -Y[:10]),
    "binary log_sum_exp": (
        lambda: cp.sum(cp.log_sum_exp(cp.vstack([np.zeros(M), T]), axis=0)) - Y @ T,
        -Y,
    ),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_linear_term_stays_with_its_rows(name):
    build, expected = KEPT[name]
    model = hm.Model(f := build())
    oracle = model.oracle
    assert not oracle.linear.any() and oracle.constant == 0 and oracle.folding == (0, 0)
    np.testing.assert_array_equal(linear_terms(oracle), expected)
    assert_same_function(model, f)
    assert "a linear term" in str(model)


def test_duplicate_rows_take_one_term_each():
    oracle = hm.Model(scalar_terms(lambda k: TWICE[k] @ w)).oracle
    assert sorted(linear_terms(oracle)) == sorted(-Y[:10])


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("rows", "classes"), [(M, 3), (M, 11), (700, 11)])
def test_one_hot_labels(rows, classes, axis, share):
    data = np.random.default_rng(2).normal(size=(rows, N))
    labels = np.eye(classes)[np.arange(rows) ** 2 % classes]
    W, bias = cp.Variable((N, classes)), cp.Variable((1, classes))

    def scores():
        return data @ W + bias if axis else W.T @ data.T + bias.T

    first = scores()
    chosen = cp.multiply(labels if axis else labels.T, first if share else scores())
    oracle = hm.Model(cp.sum(cp.log_sum_exp(first, axis=axis)) - cp.sum(chosen)).oracle
    assert not oracle.linear.any() and oracle.folding == (0, 0)
    x = np.cos(np.arange(oracle.n))
    t = data @ x[:-classes].reshape(classes, N).T + x[-classes:]
    assert oracle.value(x) == pytest.approx(logsumexp(t, axis=1).sum() - (labels * t).sum())


@pytest.mark.parametrize("merged", [False, True])
def test_kl_div_keeps_its_linear_part(merged):
    x, point = cp.Variable(M), SCALE
    f = sum(cp.kl_div(Y[k], x[k]) for k in range(M)) if merged else cp.sum(cp.kl_div(Y, x))
    oracle = hm.Model(f).oracle
    assert not oracle.linear.any()
    assert oracle.value(point) == pytest.approx(kl_div(Y, point).sum(), rel=1e-13)
    assert 0 < abs(Fraction(oracle.constant) + exact(Y).sum()) <= oracle.folding.constant


def assert_encloses(sums, linear, constant=0, sharp=True):
    """Against exact fractions."""
    assert np.all(abs(exact(sums.linear) - linear) <= exact(sums.folding.linear))
    assert abs(Fraction(sums.constant) - constant) <= sums.folding.constant
    if sharp:
        assert np.all(sums.folding.linear <= np.spacing(abs(sums.linear)))
        assert sums.folding.constant <= np.spacing(abs(sums.constant))


def test_what_a_move_leaves_over_is_folded():
    f = cp.sum(cp.exp(X @ w + Z @ u + b + OFFSET)) - Y @ (X @ w)
    model, y = hm.Model(f), exact(Y)
    np.testing.assert_array_equal(linear_terms(model.oracle), -Y)
    assert_encloses(model.oracle, np.r_[[0] * N, y @ exact(Z), y.sum()], y @ exact(OFFSET))
    assert_same_function(model, f)


def test_a_division_that_would_round_is_not_made():
    oracle = hm.Model(cp.sum(cp.exp(3 * (X @ w))) - Y @ (X @ w)).oracle
    [block] = oracle.rows.items
    moved = 3 * exact(np.zeros(M) if block.linear_term is None else block.linear_term)
    assert np.all((moved == 0) | (moved == -exact(Y))) and oracle.linear.all()
    assert_encloses(oracle, (-exact(Y) - moved) @ exact(X))


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_data_that_differ_in_one_entry_are_told_apart(store):
    data = np.random.default_rng(3).normal(size=(1000, N))
    other, y = data.copy(), np.cos(np.arange(1000))
    other[997, 1] = np.nextafter(other[997, 1], 9)
    oracle = hm.Model(cp.sum(cp.exp(store(data) @ w)) - y @ (store(other) @ w)).oracle
    assert oracle.rows.items[0].linear_term is None
    assert_encloses(oracle, -exact(y) @ exact(other))


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("most", [1e6, 10])
def test_the_bound_on_a_fold(monkeypatch, most, store):
    monkeypatch.setattr("hopss_model.compile.read.tally._EXACT_ENTRIES", most)
    W = cp.Variable((N, 2))
    for term in (cp.multiply(Z, store(X) @ W), cp.multiply(Z.T, W.T @ store(X.T))):
        oracle = hm.Model(cp.sum_squares(W) + cp.sum(term)).oracle
        assert_encloses(oracle, (exact(X).T @ exact(Z)).ravel(order="F"), sharp=most > 10)


def test_roundings_are_carried_through_later_folds():
    inner = B @ cp.cumsum(w) + 0.1
    outer = X @ inner
    oracle = hm.Model(Y @ outer + SCALE @ outer + cp.sum(inner)).oracle
    weights = (exact(Y) + exact(SCALE)) @ exact(X) + 1
    linear = np.cumsum((weights @ exact(B))[::-1])[::-1]
    assert_encloses(oracle, linear, weights.sum() * Fraction(0.1), sharp=False)


def test_the_rounding_of_two_terms_on_an_atoms_rows():
    oracle = hm.Model(shared(T) - SCALE @ T).oracle
    missing = -exact(Y) - exact(SCALE) - exact(linear_terms(oracle))
    [block] = oracle.rows.items
    assert missing.any() and not oracle.linear.any()
    assert np.all(
        abs(missing) <= exact(block.rows.rounding.weights * 2.0**-53 * abs(block.linear_term))
    )


@pytest.mark.parametrize("place", ["f", "psi"])
def test_sums_of_plain_terms(place):
    def sums(term):
        if place == "f":
            return hm.Model(term).oracle
        return source_of(hm.Model(cp.sum_squares(w), term)).read().psi.terms

    rounded = sums(X[0] @ w + 1e16 + X[1] @ w + 0.1 - 1e16 + 0.2)
    assert_encloses(rounded, exact(X[0]) + exact(X[1]), Fraction(0.1) + Fraction(0.2))
    assert sums(X[0] @ w + 0.1).folding == sums(cp.sum(w) + 2 * w[0] + 1 + 2).folding == (0, 0)


def test_a_parameter_in_the_linear_term_alone():
    y = cp.Parameter(M, value=Y)
    model = hm.Model(cp.sum(cp.exp(T)) - y @ T)
    y.value = SCALE
    np.testing.assert_array_equal(linear_terms(model.oracle), -SCALE)


def test_a_ridge_stays_a_ridge():
    D = np.diag(SCALE[:N])
    model = hm.Model(f := cp.sum_squares(D @ w) + cp.sum(D @ w) + cp.log_sum_exp(w[:1]))
    assert model.oracle.ridge.mu == pytest.approx(2 * SCALE[:N] ** 2)
    assert_same_function(model, f)


def test_chunks():
    def loss(X, y):
        return cp.sum(cp.exp(X @ w + y[:, 1])) - y[:, 0] @ (X @ w)

    model = hm.Model.from_chunks(loss, da.from_array(X, (7, N)), np.c_[Y, OFFSET])
    assert not model.oracle.linear.any() and "a linear term" in str(model)
    assert_encloses(model.oracle, 0, exact(Y) @ exact(OFFSET), sharp=False)
    assert_same_function(model, loss(X, np.c_[Y, OFFSET]))
