"""CVXPY's own value of the objective, where it is cheap and can be relied on."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile.second_opinion import cvxpy_value
from hopss_model.form.atoms import Square

pytestmark = pytest.mark.filterwarnings("error")

X, POINT = np.arange(6.0).reshape(3, 2), np.array([0.5, -2.0])
T = X @ POINT
w = cp.Variable(2)


def opinion(objective, point=POINT):
    return cvxpy_value(source_of(cp.Problem(objective)).read(), point)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (cp.sum(cp.logistic(X @ w)) + cp.norm1(w), np.log1p(np.exp(T)).sum() + 2.5),
        (cp.sum_squares(sp.csr_array(X) @ w), T @ T),
        (cp.sum_squares(cp.multiply(sp.csr_array(X), cp.vstack([w] * 3))), 5 + 4 * 35),
        (cp.Parameter(value=3) * cp.sum(cp.huber(w, 1)), 3 * (0.25 + 3)),
        (cp.sum_squares(w[[1, 1, 0]]) + cp.sum(w**0), 8.25 + 2),
        (cp.quad_form(w, X.T @ X) + cp.norm(w, 3), T @ T + 8.125 ** (1 / 3)),
    ],
)
def test_the_value_is_in_the_sense_of_minimisation(term, expected):
    assert opinion(cp.Minimize(term)) == pytest.approx(expected, rel=1e-14)
    assert opinion(cp.Maximize(-term)) == pytest.approx(expected, rel=1e-14)
    assert w.value is None


def test_f_and_psi_of_a_matrix_and_a_complex_variable():
    W, z = cp.Variable((2, 2)), cp.Variable(complex=True)
    reading = source_of(hm.Model(cp.square(W[0, 1]), cp.abs(z))).read()
    assert cvxpy_value(reading, np.array([1.0, 2, 7, 9, 3, 4])) == 49 + 5


def test_it_does_not_share_our_reading(monkeypatch):
    monkeypatch.setattr("hopss_model.compile.read.rules.atoms.Huber", lambda M: Square())
    reading = source_of(hm.Model(cp.sum(cp.huber(w, 1)))).read()
    assert (reading.f.smooth.value(POINT), cvxpy_value(reading, POINT)) == (4.25, 3.25)


def changed_index(to):
    key = np.array([0, 0])
    term = cp.sum_squares(w[key])
    key[:] = to
    return term


NO_OPINION = {
    "much data": lambda: cp.sum_squares(np.ones((60_000, 2)) @ w),
    "many nodes": lambda: sum(cp.square(w[0] - k) for k in range(200)),
    "narrow matrix": lambda: cp.sum_squares(
        cp.Parameter((3, 2), value=sp.csr_array(X.astype(np.int8))) @ w
    ),
    "narrow scalar": lambda: cp.Parameter(value=np.float16(3)) * cp.sum_squares(w),
    "changed index": lambda: changed_index(1),
    "index out of range": lambda: changed_index(7),
    "overflow with weight zero": lambda: np.array([0.0, 1.0]) @ cp.exp(1e4 * w),
    "outside the domain": lambda: -cp.sum(cp.log(w)),
    "rounded exponent": lambda: cp.norm(w, np.pi) ** np.pi,
    "indicator": lambda: cp.sum_squares(w) + cp.transforms.indicator([w <= 1]),
}


@pytest.mark.parametrize("name", NO_OPINION)
def test_no_opinion(name):
    assert opinion(cp.Minimize(NO_OPINION[name]())) is None


def test_no_opinion_on_chunks():
    model = hm.Model.from_chunks(lambda X, y: cp.sum_squares(X @ w - y), da.from_array(X, 2), T)
    assert cvxpy_value(source_of(model).read(), POINT) is None


def test_cvxpys_rounding_of_one_minus_a_small_exponential_is_no_misreading():
    x = cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(-cp.log(1 - cp.exp(x - 30)) - np.exp(-30) * (x - 1))))
    assert result.status == "optimal" and result.value == pytest.approx(2 * np.exp(-30), abs=1e-20)
