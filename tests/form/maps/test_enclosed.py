"""Ax + b and Aᵀu, with their stated errors, against exact fractions."""

import numpy as np
import pytest
import scipy.sparse as sp
from form.maps.examples import SHORT, TALL, WIDTH, linear_map
from kernels.rationals import encloses, exact, magnitudes, scattered

from hopss_model.base import EPS
from hopss_model.form.maps import Band, Data, LinearMap, Panel, enclosed
from hopss_model.kernels import Ball, Wide

CASES = [(kind, decades) for kind in SHORT for decades in (0, 6, 40)] + [(k, 2) for k in TALL]


@pytest.fixture(scope="module", params=CASES, ids=str)
def case(request):
    """A map, an x that b nearly cancels, and a u that is nearly orthogonal to the columns."""
    kind, decades = request.param
    rng = np.random.default_rng(decades)
    A, matrix, terms = linear_map(kind, rng, decades)
    x, u = scattered(rng, WIDTH, decades), rng.normal(size=A.shape[0])
    x[3] = 0.0
    Q = np.linalg.qr(matrix.astype(float))[0]
    return A, matrix, terms, x, -A.dot(x) * (1 + 1e-15 * u), u - Q @ (Q.T @ u)


def test_the_error_of_the_rows(case):
    A, matrix, terms, x, cancelling, _ = case
    product = matrix @ exact(x)
    for b in (cancelling, 0.0, 1e9 * cancelling):
        t = A.affine(x, b)
        error, stated = exact(t) - product - exact(b), enclosed.row_error(A, x, t)
        assert error @ error <= exact(stated) ** 2
    # A panel's largest scale stands for all of its rows.
    scales = [np.abs(np.ravel(panel.scale)) for _, panel in A.panels()]
    spread = max(scale.max() / scale.min() for scale in scales)
    limit = 20 * EPS * spread * np.linalg.norm(terms @ np.abs(x))
    assert enclosed.row_error(A, x, A.affine(x, cancelling)) <= limit


def test_the_transposed_product(case):
    A, matrix, terms, _, _, u = case
    assert encloses(enclosed.transposed(A, Ball(u)), exact(u) @ matrix)
    radius = 1e-9 * np.abs(u)
    farthest = exact(u) @ matrix + exact(radius) @ abs(matrix)
    assert encloses(enclosed.transposed(A, Ball(u, radius)), farthest)
    limit = min(u.size, 1100) * EPS * enclosed.column_norms(A) * np.linalg.norm(u)
    assert np.all(enclosed.transposed(A, Ball(u)).radius <= limit)
    assert np.all(exact(enclosed.column_norms(A)) ** 2 >= (matrix * matrix).sum(axis=0))
    if all(isinstance(panel.scale, float) for _, panel in A.panels()):
        assert np.all(enclosed.column_norms(A) <= 2 * np.linalg.norm(terms, axis=0))


def test_rows_in_extended_precision(case):
    A, matrix, _, x, b, _ = case
    t, truth = enclosed.exact_rows(A, x, b), matrix @ exact(x) + exact(b)
    assert encloses(t, truth) and np.all(t.radius <= EPS * magnitudes(truth))
    accurate = enclosed.AccurateMap(A).affine(x, b)
    assert encloses(Ball(accurate, 2 * EPS * np.abs(accurate)), truth)


def test_the_transposed_product_in_extended_precision(case, monkeypatch):
    monkeypatch.setattr(enclosed, "_ENTRIES_AT_A_TIME", case[0].entries // 3)
    A, matrix, terms, _, _, u = case
    low, radius = 1e-17 * u[::-1], 1e-25 * np.abs(u)
    truth = (exact(u) + exact(low)) @ matrix
    total = enclosed.exact_transposed(A, Wide(u, low, 0 * u))
    assert encloses(total, truth)
    assert np.all(total.radius <= 1e-25 * ((np.abs(u) + np.abs(low)) @ terms))
    farthest = truth + exact(radius) @ abs(matrix)
    assert encloses(enclosed.exact_transposed(A, Wide(u, low, radius)), farthest)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("unit", [1e-200, 1e-160, 1e-100, 1e100])
def test_columns_in_extreme_units(form, unit):
    """No product here underflows, though the squares in a column's norm may."""
    rng = np.random.default_rng(0)
    M, x, u = unit * rng.normal(size=(20, 3)), rng.normal(size=3) / unit, rng.normal(size=20)
    A = LinearMap.of_matrix(form(M))
    b = -1.000001 * A.dot(x)
    t = A.affine(x, b)
    error = exact(t) - exact(M) @ exact(x) - exact(b)
    assert error @ error <= exact(enclosed.row_error(A, x, t)) ** 2
    assert encloses(enclosed.transposed(A, Ball(u)), exact(u) @ exact(M))
    assert np.all(exact(enclosed.column_norms(A)) ** 2 >= (exact(M) ** 2).sum(axis=0))


def test_junk_in_a_row_without_a_dual_value_does_not_count():
    A, u = LinearMap.of_matrix(np.array([[0.1], [1e308], [0.7]])), np.array([3.0, 0.0, -1.0])
    assert encloses(enclosed.exact_transposed(A, Wide.of(u)), 3 * exact(0.1) - exact(0.7))


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_panel_is_not_rounded_again_by_the_columns_of_a_later_one(order):
    small = np.full((20, 400), 0.49 * np.spacing(1e6), order=order)
    panels = [
        Panel(Data(np.full((20, 1), 1e6)), np.arange(1)),
        Panel(Data(small), np.arange(1, 401)),
    ]
    A, x = LinearMap((20, 401), [Band(slice(0, 20), panels)]), np.ones(401)
    t = A.affine(x, -1e6)
    assert np.linalg.norm(t - small.sum(axis=1)) <= enclosed.row_error(A, x, t)


def test_products_in_twice_the_digits(case, monkeypatch):
    monkeypatch.setattr(enclosed, "_LARGE", 0)
    (A, matrix, terms), rng = case[:3], np.random.default_rng(9)
    x, b, u = (
        scattered(rng, WIDTH, 3),
        scattered(rng, len(matrix), 3),
        scattered(rng, len(matrix), 3),
    )
    rows = enclosed.precise_rows(A, x, b)
    assert encloses(rows, matrix @ exact(x) + exact(b))
    assert np.all(rows.radius <= EPS * np.abs(rows.high) + 100 * EPS**2 * (terms @ abs(x) + abs(b)))
    sums = enclosed.precise_transposed(A, Wide(u, EPS * u / 3, 0 * u))
    assert encloses(sums, (exact(u) + exact(EPS * u / 3)) @ matrix)
    assert np.all(sums.radius <= EPS * np.abs(sums.high) + (u.size * EPS) ** 2 * (abs(u) @ terms))
