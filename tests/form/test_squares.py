"""A quadratic form as a sum of squares, against fractions."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.form.squares import squares_of

RNG = np.random.default_rng(0)
B = RNG.normal(size=(12, 8))
UNITS = 10.0 ** np.arange(-16, 16, 4)
DIFFERENCES = np.diff(np.eye(8), axis=0)
PROVED = {
    "diagonal": np.diag([1e30, 3.0, 0.0, 1e-30]),
    "definite": B.T @ B,
    "in many units": UNITS[:, None] * (B.T @ B) * UNITS,
    "nearly singular": np.array([[1, 1 - 2.0**-40], [1 - 2.0**-40, 1]]),
    "with an empty row": np.pad(B.T @ B, (1, 0)),
    "Laplacian": 3 * DIFFERENCES.T @ DIFFERENCES,
}


def is_semidefinite(M):
    """By elimination in fractions."""
    while M.size:
        if M[0, 0] < 0 or (M[0, 0] == 0 and M[0].any()):
            return False
        M = M[1:, 1:] - (np.outer(M[0, 1:], M[0, 1:]) / M[0, 0] if M[0, 0] else 0)
    return True


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("name", PROVED)
def test_the_squares_lie_just_below_the_form(name, storage):
    P, exact = PROVED[name], np.vectorize(Fraction, otypes=[object])
    R, proved, _ = squares_of(storage(P))
    R, sizes = R.toarray(), np.sqrt(P.diagonal())
    assert proved and is_semidefinite((exact(P) + exact(P.T)) / 2 - exact(R.T) @ exact(R))
    assert np.all(np.abs(P - R.T @ R) <= 1e-13 * np.outer(sizes, sizes))


def test_a_large_definite_matrix_loses_little():
    G = RNG.normal(size=(700, 600))
    R, proved, _ = squares_of(P := G.T @ G)
    assert proved and np.abs(P - R.T @ R).max() <= 1e-12 * P.max()


def test_what_is_not_proved_says_so():
    R, proved, left_out = squares_of(B @ B.T)
    assert not proved and R.shape[0] == 8 and left_out < 1e-13
    assert squares_of(np.diag([1.0, -1e-11]))[1:] == (False, 1e-11)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_a_thin_ellipse_keeps_its_long_axis(storage):
    P, x = np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]]), cp.Variable(2)
    result = hm.solve(cp.Problem(cp.Minimize(x[1] - x[0]), [cp.quad_form(x, storage(P)) <= 1]))
    assert result.status == "optimal" and result.rigorous
    assert result.value == pytest.approx(-np.sqrt(2 / (1 - P[0, 1])), rel=1e-8)
