"""Algorithms 1, 4 and 5, the tensor step, and the paper's stopping criteria."""

import math

import cvxpy as cp
import numpy as np
import pytest
from catalogue.paper import chain, logarithms, logistic, poisson
from scipy.optimize import brentq

import hopss_model as hm

METHODS = {
    "bregman": {"lower": "bregman"},
    "tensor": {"lower": "tensor"},
    "exact": {"algorithm": "exact"},
}
MODELS = {
    "l1": logistic,
    "general": lambda: logistic("general"),
    "poisson": poisson,
    "log": logarithms,
}


def assert_solved(model, result):
    truth = hm.reference(model)
    assert result.status == "optimal" and result.history and "barrier" not in result.message
    assert abs(result.value - truth.value) <= 1e-8 * abs(truth.value) + truth.accuracy
    assert result.bound <= truth.value + truth.accuracy


@pytest.mark.parametrize(
    ("method", "p"),
    [("bregman", p) for p in (2, 3, 4, 5)] + [(m, p) for m in ("tensor", "exact") for p in (2, 3)],
)
def test_the_chain_function_under_the_rate(method, p):
    result = hm.solve(chain(p), p=p, H="theory", norm="identity", trace=True, **METHODS[method])
    optimum, history = -10 * p / (p + 1), result.history
    assert result.status == "optimal" and result.bound <= optimum <= result.value + 1e-12
    constant = 2**p if method == "exact" else 4**p / (1 - result.beta)
    for k, step in enumerate(history):
        rate = constant * step.H * 385 ** ((p + 1) / 2) * (1 + 2 * k / (p + 1)) ** (-1.5 * p - 0.5)
        assert step.value - optimum <= 385 / (2 * step.A) <= rate
    assert {step.case for step in history} == {1, 2, 3}
    if method != "exact":
        assert max(step.bisections for step in history) >= 2
        assert not any(pair.rescued for step in history for pair in step.pairs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("p", "H"), [(2, "adaptive"), (4, "adaptive"), (3, 1.0)])
def test_any_model_in_any_norm(method, name, p, H):
    model = MODELS[name]()
    n = model.oracle.n
    norm = {2: "auto", 3: 10 * np.eye(n) + 3, 4: "identity"}[p]
    result = hm.solve(model, p=p, H=H, norm=norm, trace=True, **METHODS[method])
    assert_solved(model, result)
    B = result.norm if result.norm.ndim == 2 else np.diag(result.norm)
    for pair in (pair for step in result.history for pair in step.pairs):
        G, d = model.oracle.gradient(pair.T) + pair.g, pair.T - pair.y
        residual = G + pair.H * (d @ B @ d) ** ((p - 1) / 2) * B @ d
        squares = [v @ np.linalg.solve(B, v) for v in (residual, G)]
        assert squares[0] <= (result.beta or 1e-6) ** 2 * squares[1]
        assert H in ("adaptive", pair.H)


@pytest.mark.parametrize("p", [2, 3, 4, 6])
def test_first_steps_by_hand(p):
    """On eˣ − 3x from 0, where every derivative from the second on is 1."""
    x, H = cp.Variable(), 5.0
    model, options = hm.Model(cp.exp(x) - 3 * x), {"p": p, "H": H, "norm": "identity"}

    def first_pair(lower):
        with pytest.warns(UserWarning):
            return hm.solve(model, lower=lower, trace=True, max_iter=1, tol=1e-30, **options)

    def grad_rho(z):
        return sum(z ** (k - 1) / math.factorial(k - 1) for k in range(2, p + 1, 2)) + H * z**p

    def grad_taylor(z):
        return sum(z**k / math.factorial(k) for k in range(p)) - 3 + H * z**p

    z = 0.0
    for found in first_pair("bregman").history[0].pairs[0].path:
        target = grad_rho(z) - (math.exp(z) - 3 + H * z**p) / 3
        z = brentq(lambda t, target=target: grad_rho(t) - target, 0, 2)
        assert found[0] == pytest.approx(z, abs=1e-6)
    assert z > 0
    T = first_pair("tensor").history[0].pairs[0].T
    assert T[0] == pytest.approx(brentq(grad_taylor, 0, 2), abs=1e-9)


@pytest.mark.parametrize("options", [{}, *METHODS.values()], ids=["auto", *METHODS])
def test_theory_H(options):
    x = cp.Variable()
    model = hm.Model(cp.logistic(2 * x) - x / 2)  # M_4 = 2⁴/8
    result = hm.solve(model, p=3, H="theory", norm="identity", **options)
    H = (1 + 3 / 11) / (3 / 11) * 2 / 6 if options.get("lower") == "tensor" else 6 * 2 / 2
    assert [step.H for step in result.history] == pytest.approx([H] * len(result.history))
    assert_solved(model, result)


def test_theory_H_names_the_term_that_has_no_bound():
    x = cp.Variable(2, name="x")
    with pytest.raises(hm.ModelError, match=r'M_3.* infinite for exp\(x\);.*H="adaptive"'):
        hm.solve(hm.Model(cp.sum(cp.exp(x)) + cp.sum(cp.logistic(-x))), H="theory")
    with pytest.raises(hm.ModelError, match=r'M_4.* zero for .*H="adaptive"'):
        hm.solve(hm.Model(cp.sum_squares(np.ones((3, 2)) @ x - 1)), H="theory", p=3)
    assert x.value is None


@pytest.mark.parametrize("lower", ["bregman", "tensor"])
def test_too_small_an_H_is_rescued_and_marked(lower):
    model = logarithms()
    result = hm.solve(model, lower=lower, H=1e-3, trace=True)
    assert_solved(model, result)
    assert result.history[0].pairs[0].rescued


@pytest.mark.parametrize("options", [{}, *METHODS.values()], ids=["auto", *METHODS])
def test_radius(options):
    fixed = {"p": 3, "H": "theory", "norm": "identity", "tol": 0.1, **options}
    result = hm.solve(chain(3, 6), radius=10.0, **fixed)  # ‖x₀ − x*‖ = √91
    assert result.status == "optimal" and result.bound <= -4.5
    for step in result.history:
        assert step.value - 100 / (2 * step.A) - 1e-12 <= step.bound <= -4.5
    met = [step.value - step.bound <= 0.1 * abs(step.value) for step in result.history]
    assert met[-1] and not any(met[:-1])


def test_a_radius_that_covers_the_domain_gives_at_least_the_dual_bound():
    model = logistic("box")  # −0.5 ≤ w ≤ 1
    result = hm.solve(model, radius=3.0, norm="identity", H="theory", tol=1e-3, trace=True)
    slope, offset, A, best = 0.0, 0.0, 0.0, -np.inf
    optimum = hm.reference(model).value
    for step in result.history:
        for weight, pair in zip(step.weights, step.pairs, strict=True):
            a, gradient = weight * (step.A - A), model.oracle.gradient(pair.T)
            slope = slope + a * gradient
            offset += a * (model.oracle.value(pair.T) - gradient @ pair.T)
        A = step.A
        best = max(best, (offset + np.minimum(-0.5 * slope, slope).sum()) / A)
        # The tangent with the mean slope lies above the mean of the tangents.
        assert best * (1 - 1e-6) <= step.bound <= optimum
    assert result.status == "optimal" and result.value - optimum <= 1e-3 * result.value


@pytest.mark.parametrize("method", METHODS)
def test_the_time_limit(method):
    with pytest.warns(UserWarning):
        result = hm.solve(chain(3, 60), p=3, H="theory", time_limit=0.05, **METHODS[method])
    assert result.status == "limit" and result.seconds < 5
