"""The problems that the scripts share. All data are generated, from fixed seeds."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import hopss_model as hm


def chain(p: int, n: int = 10) -> hm.Model:
    """The hard function of order p. It has x*_i = n − i + 1 and F* = −np/(p+1)."""
    x, D = cp.Variable(n), np.eye(n) - np.eye(n, k=1)
    return hm.Model(cp.sum(cp.power(cp.abs(D @ x), p + 1)) / (p + 1) - x[0])


def logistic(psi: str = "l1", rows: int = 120, n: int = 6) -> hm.Model:
    """A logistic fit with an l1 penalty, a box, or a general ψ that needs Clarabel."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, n))
    y = np.sign(X @ np.linspace(-1, 2, n) + rng.logistic(size=rows))
    w = cp.Variable(n)
    penalty, constraints = {
        "l1": (4 * cp.norm1(w), []),
        "box": (0, [w >= -0.5, w <= 1]),
        "general": (2 * cp.tv(w), [cp.norm(w) <= 1.5, cp.sum(w) <= 1]),
    }[psi]
    return hm.Model(cp.sum(cp.logistic(-cp.multiply(y, X @ w))), penalty, constraints)


def poisson(rows: int = 80, n: int = 5) -> hm.Model:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(rows, n)) / 2
    counts = rng.poisson(np.exp(X @ np.linspace(-1, 2, n)))
    w = cp.Variable(n)
    return hm.Model(cp.sum(cp.exp(X @ w)) - counts @ X @ w, 3 * cp.norm1(w))


def logarithms(rows: int = 40, n: int = 5) -> hm.Model:
    """The paper's application: −Σ log(⟨a_i, x⟩ − b_i) + ψ, here with a cost that nears the edge."""
    rng = np.random.default_rng(2)
    A, x = rng.normal(size=(rows, n)), cp.Variable(n)
    return hm.Model(-cp.sum(cp.log(A @ x + 1)) + 30 * np.linspace(-1, 2, n) @ x, cp.norm1(x))
