"""Rows of rounding noise are set aside, and rows that are only small are not."""

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm
from hopss_model.api.model import source_of


def noise_rows(model):
    return [(c.id, list(rows)) for c, rows in source_of(model).read().psi.noise_rows]


def fourier(n, rows):
    """The matrix, some coefficients, and the nearest signal to 1 that has them, by the FFT."""
    F = np.exp(-2j * np.pi * np.outer(rows, np.arange(n)) / n)
    b = F @ np.random.default_rng(0).normal(size=n)
    spectrum = np.fft.rfft(np.ones(n))
    spectrum[rows] = b
    return F, b, np.fft.irfft(spectrum)


SPELLINGS = {
    "two parts": lambda F, x, b: [F.real @ x == b.real, F.imag @ x == b.imag],
    "turned": lambda F, x, b: [b.real == x @ F.real.T, cp.Zero(1e3 * (b.imag - F.imag @ x))],
    "complex": lambda F, x, b: [F @ x == b],
    "parts of a complex product": lambda F, x, b: [
        cp.real(F @ x) == b.real,
        cp.imag(F @ x) == b.imag,
    ],
}


@pytest.mark.parametrize("conic", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("n", "rows"), [(16, [1, 8, 2]), (16, list(range(9))), (128, [64, 3])])
def test_the_nyquist_row_does_not_bind(n, rows, spelling, conic):
    (F, b, nearest), x = fourier(n, rows), cp.Variable(n)
    constraints = SPELLINGS[spelling](F, x, b)
    model = hm.Model(cp.sum_squares(x - 1), 0, [cp.norm(x) <= 1e3] * conic + constraints)
    result, nyquist = hm.solve(model), rows.index(n // 2)
    assert result.status == "optimal"
    assert result.value == pytest.approx(np.sum((nearest - 1) ** 2), rel=1e-7)
    assert noise_rows(model) == [(constraints[-1].id, [nyquist])]
    dual = constraints[-1].dual_value
    assert (dual.imag if spelling == "complex" else dual)[nyquist] == 0
    if spelling == "two parts":
        pull = F.real.T @ constraints[0].dual_value + F.imag.T @ dual
        assert pull == pytest.approx(2 * (1 - nearest), abs=1e-3)


@pytest.mark.parametrize("conic", [False, True])
def test_rows_of_a_matrix_equality_are_counted_by_columns(conic):
    X, A = cp.Variable((2, 2)), np.array([[1.0, 1.0], [0.0, 0.0]])
    equality = np.array([[2.0, 4.0], [0.0, 1e-17]]) == A @ X
    model = hm.Model(cp.sum_squares(X), 0, [equality] + [cp.max(X) <= 9] * conic)
    assert hm.solve(model).value == pytest.approx(10.0)
    assert noise_rows(model) == [(equality.id, [3])]
    assert equality.dual_value[1, 1] == 0
    assert np.abs(equality.dual_value[0]) == pytest.approx([2, 4], rel=1e-4)


@pytest.mark.parametrize(
    "A",
    [
        [[1e16, 0], [1, 1]],
        [[1e16, 1e16], [1, 3]],
        [[1, 0], [1e-16, 1e-16]],
        [[1, 0], [0, 1e-17]],
        [[1, 1e-16], [0, 1e-16]],
        [[1e-16, 1e-16], [1e-16, 3e-16]],
        [[1, 1], [1e-12, 3e-12]],
    ],
)
def test_a_row_in_other_units_binds(A):
    z, A = cp.Variable(2), np.array(A, float)
    model = hm.Model(cp.sum_squares(z - 5), 0, [A @ z == A.sum(axis=1)])
    assert noise_rows(model) == []
    assert hm.solve(model).value == pytest.approx(32.0)


def test_a_right_side_that_is_no_rounding_keeps_its_row():
    z, A = cp.Variable(2), np.array([[1.0, 1.0], [1e-17, -1e-17]])
    for side, rows in ((1e-17, [[1]]), (1e-12, []), (1.0, [])):
        model = hm.Model(cp.sum_squares(z), 0, [A @ z == [1, side], A @ z <= [1, side]])
        assert [found for _, found in noise_rows(model)] == rows
