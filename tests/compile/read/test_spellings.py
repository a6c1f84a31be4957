"""The same model gives the same split and answer however it is written and stored."""

import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import expit, softmax

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile.read.affine import Term
from hopss_model.form.atoms import Logistic, PosPower, Square

N, D = 40, 4
random = np.random.default_rng(0)
X = (random.random((N, D)) < 0.5).astype(float)  # zeros and ones, so that every type holds it
Y = random.choice([-1.0, 1.0], N)
Z = -Y[:, None] * X
ONES, COLUMN = np.ones(N), Y[:, None]


def newton():
    w = np.zeros(D)
    for _ in range(20):
        p = expit(Z @ w)
        w -= np.linalg.solve((Z.T * (p * (1 - p))) @ Z + np.eye(D), Z.T @ p + w)
    return w, np.logaddexp(0, Z @ w).sum() + w @ w / 2


def column(e):
    return cp.reshape(e, (e.size, 1), order="F")


LOSSES = {
    "sum": lambda w: cp.sum(cp.logistic(-cp.multiply(Y, X @ w))),
    "mean": lambda w: N * cp.mean(cp.logistic(Z @ w)),
    "weights on the left": lambda w: ONES @ cp.logistic(Z @ w),
    "weights on the right": lambda w: cp.logistic(Z @ w) @ ONES,
    "vdot": lambda w: cp.vdot(ONES, cp.logistic(Z @ w)),
    "division": lambda w: cp.sum(cp.logistic((X @ w) / -Y) / 4) / 0.25,
    "two signs": lambda w: -cp.sum(-1 * cp.logistic(cp.multiply(X @ w, -Y))),
    "log-likelihood": lambda w: cp.sum(cp.logistic(X @ w) - cp.multiply(Y > 0, X @ w)),
    "broadcast data": lambda w: cp.sum(cp.logistic(cp.multiply(-COLUMN, X) @ w)),
    "broadcast variable": lambda w: cp.sum(
        cp.logistic(cp.sum(cp.multiply(Z, column(w).T), axis=1))
    ),
    "broadcast atom": lambda w: cp.sum(column(cp.logistic(Z @ w)) + np.ones((N, 2))) / 2 - N,
    "transposes": lambda w: cp.sum(cp.logistic(w.T @ Z.T).T),
    "transposed constant": lambda w: cp.sum(cp.logistic(cp.Constant(Z.T).T @ w)),
    "column": lambda w: cp.sum(cp.logistic(-cp.multiply(COLUMN, X @ column(w)))),
    "slices of the variable": lambda w: cp.sum(cp.logistic(Z[:, :1] @ w[:1] + Z[:, 1:] @ w[1:])),
    "slices of the rows": lambda w: cp.sum(cp.logistic((Z @ w)[::2]) + cp.logistic(Z[1::2] @ w)),
    "masks": lambda w: sum(cp.sum(cp.logistic(Z @ w)[y == Y]) for y in (-1, 1)) * 1,
    "reshape": lambda w: cp.sum(cp.logistic(cp.reshape(Z @ w, (8, 5), order="C"))),
    "hstack": lambda w: cp.sum(cp.logistic(cp.hstack([Z[:7] @ w, Z[7:] @ w]))),
    "vstack": lambda w: cp.sum(cp.vstack([cp.logistic(Z[:20] @ w), cp.logistic(Z[20:] @ w)])),
    "python sum": lambda w: sum(cp.logistic(row @ w) for row in Z),
    "python sum of entries": lambda w: sum(cp.logistic(Z @ w)),
    "sum of a list": lambda w: cp.sum(
        [cp.logistic(sum(z * w[j] for j, z in enumerate(row))) for row in Z]
    ),
    "trace": lambda w: cp.trace(cp.diag(cp.logistic(Z @ w))),
    "diagonal matrix": lambda w: cp.sum(cp.logistic(sp.diags_array(-Y) @ (X @ w))),
    "first powers": lambda w: cp.sum(cp.logistic(Z @ w**1) ** 1),
    "zeroth power": lambda w: cp.sum(cp.logistic(Z @ w)) + cp.sum(w**0) - D,
    "a column of zeros": lambda w: cp.sum(
        cp.log_sum_exp(cp.hstack([np.zeros((N, 1)), column(Z @ w)]), axis=1)
    ),
    "a row of zeros": lambda w: cp.sum(cp.log_sum_exp(cp.vstack([Z @ w, np.zeros(N)]), axis=0)),
}
RIDGES = {
    "square": lambda w: cp.sum(cp.square(w)),
    "norm": lambda w: cp.norm(w) ** 2,
    "frobenius": lambda w: cp.square(cp.norm(column(w), "fro")),
    "scaled norm": lambda w: cp.square(cp.norm(w) / 2) * 4,
    "abs": lambda w: cp.sum(cp.abs(w) ** 2),
    "quad_form": lambda w: cp.quad_form(w, np.eye(D)),
    "sparse quad_form": lambda w: cp.quad_form(w, sp.eye_array(D, format="csc")),
    "concave quad_form": lambda w: -cp.quad_form(w, -np.eye(D)),
    "quad_over_lin": lambda w: cp.quad_over_lin(2 * w, 4),
    "entries": lambda w: sum(entry**2 for entry in w),
}
FORMATS = ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
STORES = {
    **{t.__name__: lambda t=t: X.astype(t) for t in (bool, int, np.uint8, np.float32)},
    "fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "read-only": lambda: np.broadcast_to(X, X.shape),
    "pandas": lambda: pd.DataFrame(X),
    "pandas of integers": lambda: pd.DataFrame(X.astype(int)),
    **{f"{f} array": lambda f=f: sp.csr_array(X).asformat(f) for f in FORMATS},
    **{f"{f} matrix": lambda f=f: sp.csr_matrix(X).asformat(f) for f in FORMATS},
    "sparse integers": lambda: sp.csr_array(X.astype(np.int8)),
    "parameter": lambda: cp.Parameter(X.shape, value=X),
    "parameter of integers": lambda: cp.Parameter(X.shape, value=X.astype(int)),
}


def check(loss, ridge=cp.sum_squares, shape=(D,)):
    w = cp.Variable(shape)
    model = hm.Model.from_problem(cp.Problem(cp.Minimize(loss(w) + ridge(w) / 2)))
    oracle, psi = model.oracle, source_of(model).read().psi
    [block] = oracle.rows.items
    assert block.loss.atom == Logistic()
    assert np.count_nonzero(block.loss.weights) == N
    assert not psi.terms.nodes
    np.testing.assert_allclose(oracle.ridge.mu, 1, rtol=1e-15)
    best, least = newton()
    result = hm.solve(model, tol=1e-13)
    assert result.value == pytest.approx(least, rel=1e-12)
    np.testing.assert_allclose(w.value, best.reshape(shape, order="F"), atol=1e-5, strict=True)


@pytest.mark.parametrize("name", LOSSES)
def test_spellings_of_the_loss(name):
    check(LOSSES[name])


@pytest.mark.parametrize("name", RIDGES)
def test_spellings_of_the_ridge(name):
    check(LOSSES["sum"], RIDGES[name])


@pytest.mark.parametrize("shape", [(D, 1), (1, D), (2, 2)])
def test_matrix_variables(shape):
    check(lambda w: LOSSES["sum"](cp.vec(w, order="F")), shape=shape)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", STORES)
def test_types_of_data(name):
    data, labels = STORES[name](), pd.Series(Y.astype(int))
    check(lambda w: cp.sum(cp.logistic(-cp.multiply(labels, cp.matmul(data, w)))))


@pytest.mark.parametrize("store", [sp.csr_array, sp.csr_matrix])
def test_rows_of_sparse_data(store):
    check(lambda w: sum(cp.logistic(store(Z)[[i]] @ w) for i in range(N)))


@pytest.mark.parametrize(
    "spelling",
    [
        lambda r: cp.sum(cp.square(cp.pos(r))),
        lambda r: cp.sum(cp.maximum(0, r) ** 2),
        lambda r: cp.sum(cp.neg(-r) ** 2),
        lambda r: cp.sum(cp.minimum(-r, 0) ** 2),
        lambda r: cp.sum_squares(cp.pos(r)),
        lambda r: cp.norm(cp.pos(r)) ** 2,
        lambda r: cp.sum_squares(cp.multiply(2 * ONES, cp.pos(r))[::-1]) / 4,
    ],
)
def test_spellings_of_the_squared_hinge(spelling):
    oracle, x = hm.Model(spelling(1 + Z @ cp.Variable(D))).oracle, np.arange(D) - 1.5
    assert [block.loss.atom for block in oracle.rows.items] == [PosPower(2)]
    assert oracle.value(x) == pytest.approx((np.maximum(1 + Z @ x, 0) ** 2).sum(), rel=1e-14)


@pytest.mark.parametrize("classes", [3, 210])
@pytest.mark.parametrize("transposed", [False, True])
def test_multinomial_model_with_an_intercept(classes, transposed):
    random = np.random.default_rng(1)
    data = random.normal(size=(120, 20))
    W, b = cp.Variable((20, classes)), cp.Variable((1, classes))
    scores = (W.T @ data.T + b.T) if transposed else data @ W + b
    oracle = hm.Model(cp.sum(cp.log_sum_exp(scores, axis=1 - transposed))).oracle
    point = random.normal(size=(21, classes))
    p = softmax(data @ point[:20] + point[20], axis=1)
    gradient = oracle.gradient(np.r_[point[:20].ravel(order="F"), point[20]])
    np.testing.assert_allclose(gradient, np.r_[(data.T @ p).ravel(order="F"), p.sum(0)], atol=1e-12)
    assert len({id(data) for data in matrices(oracle) if data.shape == (120, 20)}) == 1


def matrices(oracle):
    bands = (band for block in oracle.rows.items for band in block.A.bands)
    return [panel.data.matrix for band in bands for panel in band.panels]


@pytest.mark.parametrize("width", [3, 2500])
def test_many_scalar_terms_are_one_block(width):
    count = 2000 if width == 3 else 30
    A, w = np.random.default_rng(2).normal(size=(count, width)), cp.Variable(width)
    terms = [cp.logistic(row @ w) if i % 2 else (row @ w - 1) ** 2 for i, row in enumerate(A)]
    oracle, x = hm.Model(cp.sum(cp.hstack(terms))).oracle, np.full(width, 0.1)
    blocks = {block.loss.atom: (block.loss.size, len(block.A.bands)) for block in oracle.rows.items}
    assert blocks == {Square(): (count // 2, 1), Logistic(): (count // 2, 1)}
    expected = np.logaddexp(0, A[1::2] @ x).sum() + ((A[::2] @ x - 1) ** 2).sum()
    assert oracle.value(x) == pytest.approx(expected, rel=1e-13)


def test_work_on_scalar_terms_grows_linearly(monkeypatch):
    def work(count):
        w, sizes, build = cp.Variable(count), [], Term.__init__
        shared = cp.exp(2 * w + 1)
        f = sum(cp.logistic(w[i] - w[i - 1]) + shared[i] for i in range(count))
        with monkeypatch.context() as patch:
            patch.setattr(Term, "__init__", lambda s, *a, **k: build(s, *a, **k) or sizes.append(s))
            hm.Model(f)
        return sum(term.at.size for term in sizes)

    assert work(400) <= 4 * work(100)


def test_scalar_penalties_and_constraints_need_no_clarabel():
    c, w = np.linspace(-3, 3, 200), cp.Variable(200)
    model = hm.Model(cp.sum_squares(w - c) / 2, sum(map(cp.abs, w)), [e <= 1 for e in w])
    assert bool(source_of(model).read().psi.form.closed)
    hm.solve(model, tol=1e-14)
    np.testing.assert_allclose(w.value, np.minimum(c - np.clip(c, -1, 1), 1), atol=1e-6)


@pytest.mark.parametrize(
    "store", [np.asarray, sp.csc_array, lambda A: cp.Parameter(A.shape, value=A)]
)
@pytest.mark.parametrize("flipped", [False, True])
def test_data_is_held_by_reference_and_left_unchanged(store, flipped):
    random = np.random.default_rng(3)
    A, y = random.normal(size=(4000, 100)), random.choice([-1.0, 1.0], 4000)
    data = cp.Expression.cast_to_const(store(A.T.copy() if flipped else A))
    stored = data.value.data if sp.issparse(data.value) else data.value
    before, w, b = stored.copy(), cp.Variable(100), cp.Variable()
    margins = cp.multiply(y, (w @ data if flipped else data @ w) + b)
    tracemalloc.start()
    model = hm.Model(cp.sum(cp.logistic(-margins)) / 4000, 0.01 * cp.norm1(w))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 3
    held = [M.data if sp.issparse(M) else M for M in matrices(model.oracle)]
    assert any(np.shares_memory(entries, stored) for entries in held)
    assert hm.solve(model).status == "optimal"
    assert np.array_equal(stored, before)


@pytest.mark.parametrize(
    "operator",
    [
        lambda W: cp.upper_tri(W),
        lambda W: cp.cumsum(W, axis=1),
        lambda W: cp.diff(W, 2),
        lambda W: cp.kron(W, X[:2]),
        lambda W: cp.convolve(Y[:4], W[0]),
        lambda W: cp.diag(W, 1),
        lambda W: cp.hstack([W[0, :0], W[1]]),
        lambda W: cp.bmat([[W, X[:3]], [W.T, -X[:3]]]),
        lambda W: cp.sum(cp.reshape(W, (3, 1, 3), order="C"), axis=(0, 1)),
        lambda W: W[[0, 2], [1, 1]],
    ],
)
def test_other_affine_operators_stay_in_f(operator):
    W = cp.Variable((3, 3), value=np.sin(np.arange(9.0)).reshape(3, 3))
    f = cp.sum(cp.exp(operator(W)))
    assert hm.Model(f).oracle.value(W.value.ravel(order="F")) == pytest.approx(f.value, rel=1e-14)


def test_shared_subtrees_are_read_once():
    x = cp.Variable(2)
    e = x
    for _ in range(14):
        e = 0.5 * e + e[::-1] / 2
    assert hm.Model(cp.sum(cp.exp(e))).oracle.value([1, 3]) == pytest.approx(2 * np.exp(2))


def test_deep_tree_is_solved():
    state = x = cp.Variable()
    for _ in range(100):
        state = 0.5 * state + x
    hm.solve(cp.Problem(cp.Minimize(cp.square(state - 2))))
    assert x.value == pytest.approx(1)


def test_tree_beyond_the_recursion_limit_is_refused():
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10 * limit)
    try:
        state = x = cp.Variable()
        for _ in range(limit):
            state = -state
        problem = cp.Problem(cp.Minimize(cp.exp(x) + cp.abs(state - 1)))
    finally:
        sys.setrecursionlimit(limit)
    with pytest.raises(hm.ModelError, match="too deep"):
        hm.solve(problem)
