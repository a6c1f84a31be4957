"""The oracle of every smooth CVXPY atom, against its formula differentiated by mpmath."""

import math

import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm

random = np.random.default_rng(1)
A, X, H = random.normal(size=(6, 3)), 0.1 * random.normal(size=3), random.normal(size=3)
W, C, POSITIVE = random.uniform(0.5, 2, size=(3, 6))
MIXED = np.array([-2.0, 1.5, 0.4, -0.6, 2.5, -1.1])
P = np.cov(random.normal(size=(6, 4)))  # singular


def entrywise(atom, formula, offset=POSITIVE):
    def total(t):
        return mp.fsum(w * formula(entry, c) for w, entry, c in zip(W, t, C, strict=True))

    return lambda t: W @ atom(t), total, offset


def lse(t):
    return mp.log(mp.fsum(map(mp.exp, t)))


def grid(t):
    return cp.reshape(t, (2, 3), order="F")


CASES = {
    "logistic": entrywise(cp.logistic, lambda t, c: mp.log(1 + mp.exp(t)), MIXED),
    "exp": entrywise(cp.exp, lambda t, c: mp.exp(t), MIXED),
    "xexp": entrywise(cp.xexp, lambda t, c: t * mp.exp(t)),
    "log": entrywise(lambda t: -cp.log(t), lambda t, c: -mp.log(t)),
    "log1p": entrywise(lambda t: -cp.log1p(t), lambda t, c: -mp.log(1 + t)),
    "entr": entrywise(lambda t: -cp.entr(t), lambda t, c: t * mp.log(t)),
    "kl_div(t, c)": entrywise(lambda t: cp.kl_div(t, C), lambda t, c: t * mp.log(t / c) - t + c),
    "kl_div(c, t)": entrywise(lambda t: cp.kl_div(C, t), lambda t, c: c * mp.log(c / t) - c + t),
    "kl_div(t, 2)": entrywise(lambda t: cp.kl_div(t, 2), lambda t, c: t * mp.log(t / 2) - t + 2),
    "kl_div(0, t)": entrywise(lambda t: cp.kl_div(0, t), lambda t, c: t),
    "rel_entr(t, c)": entrywise(lambda t: cp.rel_entr(t, C), lambda t, c: t * mp.log(t / c)),
    "rel_entr(c, t)": entrywise(lambda t: cp.rel_entr(C, t), lambda t, c: c * mp.log(c / t)),
    "square": entrywise(cp.square, lambda t, c: t * t, MIXED),
    "power 1": entrywise(lambda t: t**1, lambda t, c: t, MIXED),
    "power 4": entrywise(lambda t: t**4, lambda t, c: t**4, MIXED),
    "power 3": entrywise(lambda t: t**3, lambda t, c: t**3),
    "power pi": entrywise(lambda t: t**math.pi, lambda t, c: t**math.pi),
    "power 0.3": entrywise(lambda t: -(t**0.3), lambda t, c: -(t**0.3)),
    "power -2": entrywise(lambda t: t**-2, lambda t, c: t**-2),
    "sqrt": entrywise(lambda t: -cp.sqrt(t), lambda t, c: -mp.sqrt(t)),
    "inv_pos": entrywise(cp.inv_pos, lambda t, c: 1 / t),
    "huber": entrywise(cp.huber, lambda t, c: t * t if abs(t) < 1 else 2 * abs(t) - 1, MIXED),
    "square(pos)": entrywise(lambda t: cp.pos(t) ** 2, lambda t, c: max(t, 0) ** 2, MIXED),
    "cube(neg)": entrywise(lambda t: cp.neg(t) ** 3, lambda t, c: max(-t, 0) ** 3, MIXED),
    "power(abs)": entrywise(lambda t: cp.abs(t) ** 1.5, lambda t, c: abs(t) ** 1.5, MIXED),
    "sum_squares": (cp.sum_squares, lambda t: mp.fdot(t, t), MIXED),
    "norm squared": (lambda t: cp.norm(t) ** 2, lambda t: mp.fdot(t, t), MIXED),
    "norm cubed": (lambda t: cp.norm(t, 3) ** 3, lambda t: sum(abs(e) ** 3 for e in t), MIXED),
    "quad_form": (
        lambda t: cp.quad_form(t, P),
        lambda t: mp.fdot(t, [mp.fdot(row, t) for row in P]),
        MIXED,
    ),
    "log_sum_exp": (cp.log_sum_exp, lse, MIXED),
    "log_sum_exp of columns": (
        lambda t: W[:3] @ cp.log_sum_exp(grid(t), axis=0),
        lambda t: sum(W[j] * lse(t[2 * j : 2 * j + 2]) for j in range(3)),
        MIXED,
    ),
    "log_sum_exp of rows": (
        lambda t: W[:2] @ cp.log_sum_exp(grid(t), axis=1),
        lambda t: sum(W[i] * lse(t[i::2]) for i in range(2)),
        MIXED,
    ),
    "log_sum_exp with constants": entrywise(
        lambda t: cp.log_sum_exp(cp.vstack([C, t]), axis=0), lambda t, c: lse([t, c]), MIXED
    ),
    "log_sum_exp of one entry": entrywise(
        lambda t: cp.log_sum_exp(cp.vstack([t]), axis=0), lambda t, c: t, MIXED
    ),
}
MAPS = {"dense": A, "sparse": sp.csr_array(A * (np.abs(A) > 0.4))}


@pytest.mark.parametrize("storage", MAPS)
@pytest.mark.parametrize("name", CASES)
def test_oracle_against_mpmath(name, storage):
    atom, formula, b = CASES[name]
    M = MAPS[storage] @ np.eye(3)
    oracle = hm.Model(atom(MAPS[storage] @ cp.Variable(3) + b)).oracle

    def along(h, order):
        def line(step):
            x = [mp.mpf(a) + step * d for a, d in zip(X, h, strict=True)]
            return formula([mp.fdot(row, x) + shift for row, shift in zip(M, b, strict=True)])

        with mp.workdps(40):
            return [float(d) for d in mp.diffs(line, 0, order)]

    exact, I = along(H, 6), np.eye(3)
    assert oracle.value(X) == pytest.approx(exact[0], rel=1e-13)
    np.testing.assert_allclose(oracle.gradient(X), [along(e, 1)[1] for e in I], rtol=1e-12)
    hessian = [[(along(d + e, 2)[2] - along(d - e, 2)[2]) / 4 for d in I] for e in I]
    np.testing.assert_allclose(oracle.hessian(X), hessian, rtol=1e-11, atol=1e-13)
    for k in range(7):
        assert oracle.derivative(X, H, k) == pytest.approx(exact[k], rel=1e-11, abs=1e-25)
    for k in range(1, 7):
        assert abs(exact[k]) <= oracle.bound(k) * np.linalg.norm(H) ** k * (1 + 1e-12) + 1e-25


def test_bounds_in_closed_form():
    x, top = cp.Variable(3), np.linalg.norm(A, 2) ** 2
    squares = hm.Model(cp.sum_squares(A @ x)).oracle
    assert [squares.bound(k) for k in (1, 2, 3)] == pytest.approx([math.inf, 2 * top, 0])
    assert hm.Model(cp.sum(cp.logistic(A @ x))).oracle.bound(2) == pytest.approx(top / 4)
    row, length = hm.Model(cp.logistic(A[0] @ x)).oracle, np.linalg.norm(A[0])
    expected = [length, length**2 / 4, length**3 / math.sqrt(108), length**4 / 8]
    assert [row.bound(k) for k in (1, 2, 3, 4)] == pytest.approx(expected)
    assert hm.Model(cp.sum(cp.exp(A @ x))).oracle.bound(3) == math.inf


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.entr, lambda t: -cp.inv_pos(t)])
def test_outside_the_domain(atom):
    oracle = hm.Model(-cp.sum(atom(cp.Variable(2)))).oracle
    assert oracle.value([1.0, -1.0]) == math.inf
    assert np.isnan(oracle.gradient([1.0, -1.0])).all()


def test_bad_points_and_orders_are_errors():
    oracle = hm.Model(cp.sum(cp.exp(cp.Variable(2)))).oracle
    with pytest.raises(hm.ModelError, match="2 numbers"):
        oracle.value([1.0])
    with pytest.raises(hm.ModelError, match="order"):
        oracle.bound(0)
