import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit, softmax

import hopss_model as hm
from hopss_model.search.conic import exact_operator as conic


@pytest.mark.parametrize(
    ("xbar", "ubar", "point", "tau"),
    [
        (3, 1, 1.6212033, 0),
        (3, -1, 0.7865883, 1),
        (-3, -1, -1.6212033, 0),
        (-3, 1, -0.7865883, 1),
        (2, -4, 0, 0.5),
        (-0.5, -1, 0, 0),
        (0.5, -0.2, 0, 1),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_one_dimensional_example(xbar, ubar, point, tau):
    x = cp.Variable()
    step = hm.sprox(hm.Model(cp.square(x) / 2, cp.abs(x)), [xbar], [ubar], p=3, H=1)
    assert (step.x[0], step.tau) == pytest.approx((point, tau), abs=1e-7)
    assert x.value is None


def planted(psi, p, H, r, full):
    """A model whose operator has a known answer at τ = 0.4: the linear term makes it so."""
    rng, x = np.random.default_rng(p), cp.Variable(6)
    A, C, (u, d) = rng.normal(size=(40, 6)), rng.normal(size=(6, 6)), rng.normal(size=(2, 6))
    B = C @ C.T / 6 + np.eye(6) if full else np.eye(6)
    d -= u * (u @ B @ d) / (u @ B @ u)
    d *= r / np.sqrt(d @ B @ d)
    point = np.array([0.6, -0.8, 0, 0, 0, 0])
    penalty, constraints, g = {
        "l1": (cp.norm1(x) / 10, [], np.array([1, -1, 0.3, -0.5, 0, 0.7]) / 10),
        "ball": (0, [cp.norm(x) <= 1], point / 5),
        "exp": (cp.log_sum_exp(x), [], softmax(point)),
    }[psi]
    G = -H * r ** (p - 1) * B @ d
    f = cp.sum(cp.logistic(A @ x)) / 40 + (G - g - A.T @ expit(A @ point) / 40) @ x
    return hm.Model(f, penalty, constraints), point - d - 0.4 * u, u, B, point, g, G


@pytest.mark.parametrize("psi", ["l1", "ball", "exp"])
@pytest.mark.parametrize("p", [1, 2, 3, 5])
@pytest.mark.parametrize(("H", "pull"), [(0.1, 1e-2), (1.0, 1e-3), (1e6, 0.1)])
def test_planted_solutions(psi, p, H, pull):
    model, xbar, ubar, B, point, g, G = planted(psi, p, H, (pull / H) ** (1 / p), full=p % 2)
    step = hm.sprox(model, xbar, ubar, p=p, H=H, norm=B)
    assert step.accuracy <= 1e-6 and step.tau == pytest.approx(0.4, abs=1e-7)
    assert np.linalg.norm(step.x - point) <= 1e-7
    assert np.linalg.norm(step.g - g) <= 1e-6 * np.linalg.norm(G)


def test_clarabel_finds_the_point_and_newton_can_do_without_it(monkeypatch):
    model, xbar, ubar, B, point, _, _ = planted("l1", 3, 1e6, 1e-2, full=True)
    starts, polish = [], conic.polish
    monkeypatch.setattr(conic, "polish", lambda *args: starts.append(args[2]) or polish(*args))
    hm.sprox(model, xbar, ubar, p=3, H=1e6, norm=B)
    assert len(starts) == 1 and np.linalg.norm(starts[0] - point) <= 1e-4
    monkeypatch.setattr(conic, "_conic_point", lambda *_: None)
    np.testing.assert_allclose(hm.sprox(model, xbar, ubar, p=3, H=1e6, norm=B).x, point, atol=1e-9)


def test_a_segment_outside_the_domain():
    x = cp.Variable()
    step = hm.sprox(cp.Problem(cp.Maximize(cp.log(x))), [-3], [1], p=1, H=1)
    assert (step.x[0], step.tau) == pytest.approx((np.sqrt(2) - 1, 1), abs=1e-12)


def test_an_answer_that_rounding_spoils_warns():
    x = cp.Variable()
    with pytest.warns(UserWarning, match="inaccurate"):
        assert hm.sprox(hm.Model(cp.exp(x)), [1.0], [0.0], p=1, H=1e14).accuracy > 1e-6


def test_bad_input():
    x = cp.Variable(2)
    with pytest.raises(hm.ModelError, match="ubar"):
        hm.sprox(hm.Model(cp.sum_squares(x)), [0, 0], [1], p=2, H=1)
    with pytest.raises(hm.ModelError, match="no point satisfies"):
        hm.sprox(hm.Model(cp.sum_squares(x), 0, [x >= 1, x <= 0]), [0, 0], [1, 1], p=2, H=1)
