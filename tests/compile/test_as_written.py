"""The objective and the constraints, valued on the user's own nodes."""

import math
import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.check.guards import guard_constraints, guard_objective, guard_ray
from hopss_model.compile.as_written import along_ray, as_written
from hopss_model.form.atoms import Square

pytestmark = pytest.mark.filterwarnings("error")

X, POINT = np.arange(6.0).reshape(3, 2), np.array([0.5, -2.0])
T = X @ POINT
w = cp.Variable(2)


def opinion(objective, point=POINT):
    return as_written(source_of(cp.Problem(objective)).read(), point).objective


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
    assert as_written(reading, np.array([1.0, 2, 7, 9, 3, 4])).objective == 49 + 5


def test_it_does_not_share_our_reading(monkeypatch):
    monkeypatch.setattr("hopss_model.compile.read.rules.atoms.Huber", lambda M: Square())
    reading = source_of(hm.Model(cp.sum(cp.huber(w, 1)))).read()
    assert (reading.f.smooth.value(POINT), as_written(reading, POINT).objective) == (4.25, 3.25)


def changed_index(to):
    key = np.array([0, 0])
    term = cp.sum_squares(w[key])
    key[:] = to
    return term


AWKWARD = {
    "much data": (lambda: cp.sum_squares(np.ones((60_000, 2)) @ w), 60_000 * 1.5**2),
    "many nodes": (
        lambda: sum(cp.square(w[0] - k) for k in range(200)),
        np.square(0.5 - np.arange(200)).sum(),
    ),
    "narrow matrix": (
        lambda: cp.sum_squares(
            (2 * cp.Parameter((3, 2), value=sp.csr_array((25 * X).astype(np.int8)))) @ w
        ),
        2500 * T @ T,
    ),
    "narrow scalar": (lambda: cp.Parameter(value=np.float16(3)) * cp.sum_squares(w), 12.75),
    "changed index": (lambda: changed_index(1), 0.5),
    "index out of range": (lambda: changed_index(7), 0.5),
    "overflow with weight zero": (lambda: np.array([0.0, 1.0]) @ cp.exp(2e3 * w + 3999), 1 / np.e),
    "outside the domain": (lambda: -cp.sum(cp.log(w)), math.inf),
    "beyond a pole": (lambda: cp.inv_pos(w[1]), math.inf),
    "below a divisor's pole": (lambda: cp.quad_over_lin(w[0], w[1]), math.inf),
    "high norm": (lambda: cp.norm(10 * w, 1024), 20),
    "small exponential": (lambda: -cp.log(1 - cp.exp(20 * w[1])), np.exp(-40)),
    "exponential near 1": (lambda: -cp.log1p(-cp.exp(1e-20 * w[1])), -np.log(2e-20)),
    "indicator": (lambda: cp.sum_squares(w) + cp.transforms.indicator([w <= 1]), 4.25),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_where_cvxpys_own_value_is_dear_or_wrong(name):
    term, expected = AWKWARD[name]
    assert opinion(cp.Minimize(term())) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        (cp.norm(w, np.pi) ** np.pi, (np.abs(POINT) ** np.pi).sum()),
        (cp.square(w[0] / 5 + 1e12 - 1e12), 0.01),
    ],
)
def test_the_error_covers_what_the_value_misses(term, exact):
    written = as_written(source_of(cp.Problem(cp.Minimize(term))).read(), POINT, exact)
    assert written.objective != pytest.approx(exact, rel=1e-9)
    assert not guard_objective(written, exact, 0.0)
    assert guard_objective(written, exact + 1, 0.0)


def test_chunks_are_valued_at_the_parameters_of_their_reading():
    weight = cp.Parameter(nonneg=True, value=2.0)
    model = hm.Model.from_chunks(
        lambda X, y: weight * cp.sum_squares(X @ w - y), da.from_array(X, 2), T + 1, psi=cp.norm1(w)
    )
    reading = source_of(model).read()
    weight.value = 5.0
    assert as_written(reading, POINT).objective == 2 * 3 + 2.5


def test_no_copy_of_the_data_is_made():
    A = np.random.default_rng(0).normal(size=(20_000, 40))
    x, b = cp.Variable(40), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(A[:, 0], A @ x + b)))))
    reading = source_of(problem).read()
    tracemalloc.start()
    as_written(reading, np.ones(41))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 8


@pytest.mark.parametrize(
    ("attributes", "inside", "outside"),
    [
        ({"nonneg": True}, [1, 0, 0, 1], [1, 0, 0, -1e-6]),
        ({"nonpos": True}, [-1, 0, 0, -1], [-1, 0, 0, 1e-6]),
        ({"bounds": [0, 1]}, [1, 0, 0, 1], [1, 0, 0, 1 + 1e-6]),
        ({"symmetric": True}, [1, 2, 2, 1], [1, 2, 2 + 1e-6, 1]),
        ({"PSD": True}, [1, 1, 1, 1], [1, 1, 1, 1 - 1e-6]),
        ({"NSD": True}, [-1, 1, 1, -1], [-1, 1, 1, 1e-6 - 1]),
    ],
)
def test_attributes(attributes, inside, outside):
    V = cp.Variable((2, 2), name="V", **attributes)
    reading = source_of(cp.Problem(cp.Minimize(cp.sum_squares(V)))).read()
    assert not guard_constraints(as_written(reading, np.array(inside, float)))
    assert "attributes of V" in guard_constraints(as_written(reading, np.array(outside, float)))


def test_a_domain_that_no_value_shows():
    reading = source_of(cp.Problem(cp.Minimize(cp.sum(w**3)))).read()
    assert "the domain of" in guard_constraints(as_written(reading, POINT))
    assert not guard_constraints(as_written(reading, np.array([0.5, -1e-17])))


def test_a_small_constraint_is_measured_in_its_own_units():
    reading = source_of(cp.Problem(cp.Minimize(w[0]), [cp.sum_squares(w) <= 4e-14])).read()
    assert guard_constraints(as_written(reading, 1e-7 * POINT))
    assert not guard_constraints(as_written(reading, np.array([0, 2e-7])))


def test_rays():
    objective = cp.Minimize(cp.pos(w[1] - 100) - w[0] - w[1] / 2)
    reading = source_of(cp.Problem(objective, [w[0] <= 100])).read()
    reasons = [guard_ray(along_ray(reading, POINT, d)) for d in np.array([[1.0, 0], [0, 1]])]
    assert "misses the constraint" in reasons[0] and "rises" in reasons[1]
    reading = source_of(cp.Problem(objective)).read()
    assert not guard_ray(along_ray(reading, POINT, np.array([1.0, 1.0])))


def test_cvxpys_rounding_of_one_minus_a_small_exponential_is_no_misreading():
    x = cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(-cp.log(1 - cp.exp(x - 30)) - np.exp(-30) * (x - 1))))
    assert result.status == "optimal" and result.value == pytest.approx(2 * np.exp(-30), abs=1e-20)


def test_a_perspective_at_its_apex():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    term = cp.perspective(x + 1, s, f_recession=x)  # x + s, which CVXPY values at 0 where s = 0
    with pytest.warns(UserWarning, match="value of the objective"):
        assert hm.solve(cp.Problem(cp.Minimize(term), [x >= -1])).status == "inaccurate"
    result = hm.solve(cp.Problem(cp.Maximize(x), [term <= -1]))
    assert result.status == "optimal" and result.value == pytest.approx(-1)
