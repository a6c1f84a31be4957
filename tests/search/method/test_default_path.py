"""The default path is Algorithm 2: checked from the trace alone, with this file's own gradient."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import counts, logistic_loss, poisson_loss
from scipy.special import expit

import hopss_model as hm


def logistic_fit(rows, n, seed=0, density=None):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, n)) * np.geomspace(0.1, 10, n)
    X = X if density is None else sp.csr_array(X * (rng.random(X.shape) < density))
    y = np.sign(X @ (rng.normal(size=n) * (rng.random(n) < 0.3)) + 3 * rng.logistic(size=rows))
    w = cp.Variable(n)

    def f(x):
        t = -y * (X @ x)
        return np.logaddexp(0, t).sum(), X.T @ (-y * expit(t))

    return w, logistic_loss(X @ w, y), f


def check_trace(result, f, l1):
    p, beta = result.p, result.beta
    B = np.diag(result.norm) if result.norm.ndim == 1 else result.norm

    def dual(g):
        return np.sqrt(g @ np.linalg.solve(B, g))

    def F(x):
        return f(x)[0] + l1 * np.abs(x).sum()

    x = v = x0 = result.x0
    A, slope, offset = 0.0, np.zeros_like(x0), 0.0
    assert result.history
    for step in result.history:
        sizes = []
        for pair, tau in zip(step.pairs, step.taus, strict=True):
            G, d = f(pair.T)[1] + pair.g, pair.T - pair.y
            pull = pair.H * (d @ B @ d) ** ((p - 1) / 2) * (B @ d)
            assert dual(G + pull) <= beta * dual(G)
            assert np.allclose(pair.y, x + tau * (v - x))
            assert np.all(np.abs(pair.g) <= l1)
            assert np.array_equal(pair.g[pair.T != 0], l1 * np.sign(pair.T[pair.T != 0]))
            sizes.append(dual(G))
        g = (np.dot(step.weights, np.power(sizes, 1 + 1 / p))) ** (p / (p + 1))
        a, A = step.A - A, step.A
        assert a * a / A == pytest.approx(
            ((1 - beta) / step.H) ** (1 / p) * g ** (1 / p - 1) / 2, rel=1e-4
        )
        for weight, pair in zip(step.weights, step.pairs, strict=True):
            value, gradient = f(pair.T)
            slope = slope + a * weight * gradient
            offset += a * weight * (value - gradient @ pair.T)
        x, v = step.x, step.v
        Psi = offset + slope @ v + A * l1 * np.abs(v).sum() + (v - x0) @ B @ (v - x0) / 2
        force = slope + B @ (v - x0)
        assert np.abs(force).max() <= A * l1 + 1e-9 * A
        assert np.allclose(force[v != 0], -A * l1 * np.sign(v[v != 0]), atol=1e-9 * A)
        assert A * F(x) <= Psi * (1 + 1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 1},
        {"p": 3, "beta": 0.05},
        {"norm": "identity"},
        {"norm": np.eye(12) + 0.5},
        {"H": 30.0, "norm": "identity"},
        {"H": 30.0, "p": 4, "norm": np.linspace(1, 2, 12)},
    ],
)
@pytest.mark.parametrize("l1", [0.0, 4.0])
def test_every_step_is_the_papers(options, l1):
    w, loss, f = logistic_fit(300, 12)
    result = hm.solve(hm.Model(loss, l1 * cp.norm1(w)), trace=True, **options)
    assert result.status == "optimal"
    check_trace(result, f, l1)
    if isinstance(options.get("H"), float):
        assert {step.H for step in result.history} == {options["H"]}


@pytest.mark.parametrize(
    ("rows", "n", "density", "l1"),
    [
        (20_000, 60, None, 0.0),
        (20_000, 150, 0.1, 5.0),
        (50, 900, None, 8.0),
        (400, 3000, 0.02, 1.0),
    ],
    ids=["sampled", "sampled sparse", "working sets", "sparse working sets"],
)
def test_cheap_curvature_still_ends_in_acceptable_pairs(rows, n, density, l1):
    w, loss, f = logistic_fit(rows, n, density=density)
    result = hm.solve(hm.Model(loss, l1 * cp.norm1(w)), trace=True)
    assert result.status == "optimal"
    if n < 1000:
        check_trace(result, f, l1)
    gradient = f(result.x)[1]
    assert np.abs(gradient[result.x == 0]).max(initial=0) <= l1 * (1 + 1e-6)


def test_the_segment_search_takes_all_three_cases_on_a_chain():
    n, x = 10, cp.Variable(10)
    f = cp.sum(cp.power(cp.abs(cp.hstack([x[:-1] - x[1:], x[-1:]])), 3)) / 3 - x[0]
    result = hm.solve(hm.Model(f), p=2, H=48.0, norm="identity", trace=True)
    assert result.status == "optimal"
    assert result.value == pytest.approx(-2 * n / 3, rel=1e-8)
    assert {step.case for step in result.history} == {1, 2, 3}

    def own(z):
        t = np.append(z[:-1] - z[1:], z[-1])
        u = t * np.abs(t)
        return (np.abs(t) ** 3).sum() / 3 - z[0] + 100, u - np.r_[1, u[:-1]]

    check_trace(result, own, 0.0)


def test_the_default_norm_is_blind_to_column_scales():
    (X, y), units = counts(seed=1), 10.0 ** np.arange(-4, 6, 2)
    runs = []
    for data in (X, X * units):
        w = cp.Variable(5)
        runs.append(hm.solve(hm.Model(cp.sum(cp.exp(data @ w)) - y @ data @ w)))
    plain, scaled = ([step.value for step in run.history] for run in runs)
    assert scaled == pytest.approx(plain, rel=1e-10)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_beta_below_rounding_with_a_given_H():
    y, x = np.array([1.0, 5, 40]), cp.Variable(3)
    result = hm.solve(hm.Model(poisson_loss(x, y)), H=1.0, beta=1e-18, max_iter=10)
    assert result.bound <= np.sum(y - y * np.log(y)) <= result.value + 1e-12


def test_rows_at_the_limit_of_their_slope_do_not_hold_the_bound_back():
    """They make the margin inside the l1 ball dearer than the penalty's own size suggests."""
    X, w = np.random.default_rng(0).normal(size=(5000, 10)), cp.Variable(10)
    loss = cp.sum(cp.logistic(X @ w + 2 * X[:, 0] ** 3))
    result = hm.solve(cp.Problem(cp.Minimize(loss + cp.norm1(w))), max_iter=7)
    assert result.status == "optimal" and result.rigorous
