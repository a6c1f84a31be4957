"""Data that meet a requirement only up to rounding, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import minimise
from compile.solving import assert_solves

import hopss_model as hm
from hopss_model.compile.compat import HAS_EXACT_POWERS

recent = pytest.mark.skipif(not HAS_EXACT_POWERS, reason="an old CVXPY cannot state this")


@pytest.mark.parametrize("seed", range(4))
def test_the_imaginary_part_of_a_real_trace_is_noise(seed):
    G = np.random.default_rng(seed).normal(size=(3, 3, 2)) @ [1, 1j]
    U, H = np.linalg.qr(G)[0], cp.Variable((3, 3), hermitian=True)
    A = U @ np.diag([1.0, 2, 4]) @ U.conj().T
    assert_solves(minimise(cp.real(cp.trace(H)), H >> 0, cp.trace(A @ H) == 8), 2)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_matrix_that_cvxpy_takes_for_semidefinite(sense):
    x = cp.Variable(2)
    form = cp.quad_form(x, sense * np.diag([-9e-11, 10]))
    assert not assert_solves(minimise(sense * form, x == [1, 2]), 40).rigorous


@pytest.mark.parametrize("p", [2.0, 4.0, pytest.param(6, marks=recent)])
def test_even_powers_have_no_edge(p):
    x = cp.Variable(2)
    power = cp.power(x, p, approx=False) if p == 6 else x**p
    assert_solves(minimise(cp.sum_squares(x - [-3, -0.5]), power <= 1), 4)


@pytest.mark.parametrize(("third", "rough"), [(0.3333333, True), (1 / 3, False)])
@pytest.mark.parametrize("axis", [0, 1])
def test_exponents_that_sum_to_one_roughly(third, rough, axis):
    W, t = cp.Variable((3, 2)), cp.Variable(2)
    alpha = np.array([[third, 0.1], [third, 0.2], [third, 0.7]])
    cone = cp.PowConeND(W.T if axis else W, t, alpha.T if axis else alpha, axis=axis)
    best = 1 + np.prod((3 * alpha[:, 1]) ** alpha[:, 1])
    result = assert_solves(minimise(-cp.sum(t), cone, cp.sum(W, axis=0) <= 3), -best, tol=1e-7)
    assert ("rescaled" in "".join(result.assumptions)) == rough


def test_assume_psd_allows_a_printed_matrix():
    B, x = np.random.default_rng(0).normal(size=(3, 6)), cp.Variable(6, nonneg=True)
    P, gain = np.round(B.T @ B, 6), np.arange(6.0) @ x
    assert np.linalg.eigvalsh(P)[0] < -1e-8
    expected = minimise(cp.sum_squares(B @ x) - gain, cp.sum(x) == 1).solve(solver=cp.CLARABEL)
    problem = minimise(cp.quad_form(x, P, assume_PSD=True) - gain, cp.sum(x) == 1)
    assert "semidefinite" in "".join(assert_solves(problem, expected, rel=1e-5).assumptions)
    with pytest.raises(cp.DCPError):
        hm.solve(minimise(cp.quad_form(x, P)))
