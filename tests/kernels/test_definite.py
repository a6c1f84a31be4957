"""Definiteness and norms in an inverse, against elimination in exact fractions."""

import numpy as np
import pytest
import scipy.sparse as sp
from kernels.rationals import exact

from hopss_model.base import EPS
from hopss_model.kernels import Ball
from hopss_model.kernels.definite import inverse_norm, is_definite, is_semidefinite

each_form = pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


def inverse_form(H, r):
    """⟨H⁻¹r, r⟩ for fractions; None unless H is positive definite."""
    H, r, total = H.copy(), r.copy(), 0
    while r.size:
        if H[0, 0] <= 0:
            return None
        total, column = total + r[0] ** 2 / H[0, 0], H[1:, 0] / H[0, 0]
        H, r = H[1:, 1:] - np.outer(column, H[0, 1:]), r[1:] - column * r[0]
    return total


def truly_definite(H):
    return inverse_form(exact(H), exact(np.zeros(len(H)))) is not None


def with_least_eigenvalue(rng, n, least, decades=0):
    """Before its rows and columns are scaled over these decades."""
    Q, D = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-decades, decades, n)
    H = (Q * np.r_[least, rng.uniform(0.1, 1, n - 1)] @ Q.T) * D * D[:, None]
    return (H + H.T) / 2


@each_form
@pytest.mark.parametrize("decades", [0, 30])
def test_just_on_either_side_of_singular(form, decades):
    rng, fooled = np.random.default_rng(decades), 0
    for least in (-1e-13, -1e-15, -1e-16, -2e-17, 0.0, 2e-17, 1e-16, 1e-15, 1e-14):
        for n in (2, 3, 3, 4, 4, 6):
            H = with_least_eigenvalue(rng, n, least, decades)
            if not truly_definite(H):
                assert not is_definite(form(H)) and not is_semidefinite(form(H))
                assert inverse_norm(form(H), np.sqrt(H.diagonal()), 0, Ball(np.ones(n))) == np.inf
                fooled += factors(H)
    assert fooled  # a plain Cholesky factorisation would have been
    for n in (2, 6, 120):
        assert is_definite(form(with_least_eigenvalue(rng, n, n * n * 100 * EPS, decades)))


def factors(H):
    try:
        return bool(np.linalg.cholesky(H).size)
    except np.linalg.LinAlgError:
        return False


@each_form
@pytest.mark.parametrize("n", [5, 700])
def test_a_laplacian_and_its_neighbours(form, n):
    """That of a star: it is singular, and one of its rows is full."""
    D = sp.csr_array(sp.hstack([-np.ones((n - 1, 1)), sp.eye_array(n - 1)]))
    L, nudge = (D.T @ D).toarray(), np.diag(np.arange(n) == 1)
    assert is_semidefinite(form(L)) and not is_definite(form(L))
    assert not is_semidefinite(form(L - EPS * nudge))


@each_form
@pytest.mark.parametrize("n", [5, 100, 700])
def test_an_arrow_that_is_far_from_singular(form, n):
    H = np.eye(n)
    H[0], H[:, 0], H[0, 0] = 1.0, 1.0, 2.0 * n
    assert is_definite(form(H))


@each_form
def test_empty_rows_and_junk(form):
    H = np.array([[1.0, 0, 2], [0, 0, 0], [2, 0, 5]])
    assert is_semidefinite(form(H)) and not is_definite(form(H))
    H[0, 1] = H[1, 0] = 1e-30
    assert not is_semidefinite(form(H))
    for junk in (np.nan, np.inf, -1.0):
        with np.errstate(all="ignore"):
            assert not is_definite(form(np.diag([1.0, junk])))
            assert not is_semidefinite(form(np.diag([1.0, junk])))


@each_form
def test_entries_that_are_known_only_to_some_roundings(form):
    H = np.array([[1, 1 - 1e-12], [1 - 1e-12, 1]])
    assert is_definite(form(H), roundings=10) and not is_definite(form(H), roundings=1e-12 / EPS)


@each_form
@pytest.mark.parametrize("least", [0.5, 1e-6, 1e-11, 1e-13])
@pytest.mark.parametrize("decades", [0, 30])
def test_the_norm_in_the_inverse(form, least, decades):
    rng, n, roundings = np.random.default_rng(1), 4, 8
    for blur in (0.0, 1e-12, 1.0):
        H = with_least_eigenvalue(rng, n, least, decades)
        sizes = np.sqrt(H.diagonal())
        weakest = np.sign(np.linalg.eigh(H / sizes / sizes[:, None])[1][:, 0]) * sizes
        for mid in (sizes * rng.normal(size=n), H @ (rng.normal(size=n) / sizes)):
            stated = inverse_norm(form(H), sizes, roundings, Ball(mid, blur * sizes))
            # The worst matrix and the worst vectors that are allowed.
            worst = exact(H) - exact(np.outer(weakest, weakest) * (roundings * EPS / 2))
            ends = (exact(mid) + sign * exact(blur * weakest) for sign in (1, -1))
            truth = max(inverse_form(worst, end) for end in ends)
            assert truth <= exact(stated) ** 2
            # The shift that pays for rounding comes off the least eigenvalue.
            assert stated**2 <= (100 if blur else 1.01) * (1 + 1e4 * EPS / least) * truth
