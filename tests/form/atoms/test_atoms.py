"""Every atom and loss against its formula, differentiated by mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import scipy.sparse as sp

from hopss_model.form import atoms

LINE = [-30.0, -2.5, -0.3, 0.2, 0.9, 4.0, 30.0]
HALF_LINE = [1e-6, 0.2, 0.9, 4.0, 1e5]
ORDERS = range(8)

# The atom, its formula, and points of its domain.
ATOMS = [
    (atoms.Logistic(), lambda t: mp.log1p(mp.exp(t)), LINE),
    (atoms.Exp(), mp.exp, LINE),
    (atoms.XExp(), lambda t: t * mp.exp(t) if t > 0 else t + t * t, LINE),
    (atoms.NegLog(), lambda t: -mp.log(t), HALF_LINE),
    (atoms.NegLog1mExp(), lambda t: mp.log1p(1 / mp.expm1(t)), HALF_LINE),
    (atoms.NegLog1p(), lambda t: -mp.log1p(t), [-0.99, -1e-9, *HALF_LINE]),
    (atoms.Entropy(), lambda t: t * mp.log(t), HALF_LINE),
    (atoms.Huber(1.5), lambda t: t * t if abs(t) < 1.5 else 3 * abs(t) - 2.25, LINE),
    (atoms.PosHuber(1.5), lambda t: max(t, 0) ** 2 if t < 1.5 else 3 * t - 2.25, LINE),
    (atoms.Probit(), lambda t: -mp.log1p(-mp.ncdf(-t)) if t > 0 else -mp.log(mp.ncdf(t)), LINE),
    (atoms.LogGamma(), mp.loggamma, HALF_LINE),
    (atoms.LogCosh(), lambda t: mp.log(mp.cosh(t)), LINE),
    (atoms.Hinge(), lambda t: max(t, 0), LINE),
    (atoms.Square(), lambda t: t * t, LINE),
    *((atoms.AbsPower(q), lambda t, q=q: abs(t) ** q, LINE) for q in (1.5, 2.5, 3.0, 4.0)),
    *((atoms.PosPower(q), lambda t, q=q: max(t, 0) ** q, LINE) for q in (1.5, 2.0, 3.0)),
    *((atoms.DecreasingPower(q), lambda t, q=q: -(t**q), HALF_LINE) for q in (0.25, 0.5)),
    *((atoms.DecreasingPower(q), lambda t, q=q: t**q, HALF_LINE) for q in (-1.0, -2.5)),
]
each_atom = pytest.mark.parametrize(
    ("atom", "formula", "points"), ATOMS, ids=[repr(case[0]) for case in ATOMS]
)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60):
        yield


def test_the_table_holds_every_atom():
    exported = (getattr(atoms, name) for name in atoms.__all__)
    classes = {c for c in exported if issubclass(c, atoms.Atom)} - {atoms.Atom, atoms.Supplied}
    assert classes == {type(atom) for atom, _, _ in ATOMS}


@each_atom
def test_derivatives_of_any_order(atom, formula, points):
    t = np.array(points)
    exact = np.array([[float(d) for d in mp.diffs(formula, mp.mpf(p), 7)] for p in points]).T
    for k in ORDERS:
        np.testing.assert_allclose(atom.derivative(t, k), exact[k], rtol=1e-12, atol=1e-50)
    np.testing.assert_allclose(atom.value_and_slope(t), exact[:2], rtol=1e-13, atol=1e-50)
    np.testing.assert_allclose(atom.curvature(t), exact[2], rtol=1e-13, atol=1e-50)
    assert np.array_equal(t, points)


@each_atom
def test_conjugate_and_fenchel_gap(atom, formula, points):
    for p in map(mp.mpf, points):
        u = mp.diff(formula, p)
        conjugate = p * u - formula(p)
        # Rounding u moves φ*(u) by εpu.
        noise = 1e-14 * float(abs(p * u) + abs(formula(p))) + 1e-50
        slope = np.array([float(u)])
        assert atom.conjugate(slope)[0] == pytest.approx(float(conjugate), rel=0, abs=noise)
        t = mp.mpf(points[2])
        gap = float(formula(t) + conjugate - t * u)
        found = atom.fenchel_gap(np.array([points[2]]), slope)[0]
        assert found == pytest.approx(gap, rel=1e-9, abs=noise + 1e-15)


@each_atom
def test_domain_and_limits_of_the_slope(atom, formula, points):
    near = mp.mpf(10) ** -40
    left = mp.mpf(atom.edge) + near if atom.edge > -math.inf else mp.mpf(-1e30)
    with mp.workdps(200):
        limits = [mp.diff(formula, left), mp.diff(formula, mp.mpf(1e30))]
    for claimed, limit in zip(atom.slopes, limits, strict=True):
        if math.isfinite(claimed):
            assert float(limit) == pytest.approx(claimed, abs=1e-12)
        else:
            assert limit * np.sign(claimed) > 50
    loss = atoms.Separable(atom, np.ones(1))
    if atom.edge > -math.inf:
        assert loss.evaluate(np.array([atom.edge]))[0] == math.inf
        assert loss.evaluate(np.array([atom.edge - 0.5]))[0] == math.inf
        at_edge = math.inf if formula(left) > 50 else float(formula(left))
        assert atom.value_at_edge() == pytest.approx(at_edge, abs=1e-9)
    else:
        assert loss.evaluate(np.array([-40.0]))[0] == pytest.approx(float(formula(mp.mpf(-40))))


@each_atom
@pytest.mark.parametrize("k", range(1, 7))
def test_bound_is_the_lipschitz_constant(atom, formula, points, k):
    # Quotients over neighbours, so that a jump in a lower derivative shows as well.
    tails = np.geomspace(8.1, 500, 50)
    t = np.r_[-2e4, -1e4, -tails[::-1], np.linspace(-8, 8, 160_001) + 3e-5, tails]
    t = np.r_[1e-30, 2e-30, t[t > 0]] if atom.edge == 0 else t[t > atom.edge]
    with np.errstate(over="ignore"):
        steepest = np.abs(np.diff(atom.derivative(t, k - 1)) / np.diff(t)).max()
    if atom.bound(k) < math.inf:
        assert steepest == pytest.approx(atom.bound(k), rel=1e-6, abs=1e-9)
    else:
        lower = (np.abs(np.diff(atom.derivative(t, j))) / np.diff(t) for j in range(k))
        assert max(steepest, *(quotients.max() for quotients in lower)) > 30


def test_logistic_does_not_overflow():
    with np.errstate(over="raise", invalid="raise"):
        value, slope = atoms.Logistic().value_and_slope(np.array([-1e300, -700.0, 1e300]))
    np.testing.assert_allclose(value, [0, math.exp(-700), 1e300], rtol=1e-14)
    np.testing.assert_allclose(slope, [0, math.exp(-700), 1], rtol=1e-14)


WEIGHTS = np.array([0.5, 0.0, 2.0, 1.0, 3.0, 0.25])
B = np.random.default_rng(0).normal(size=(4, 6))


def separable(formula):
    return lambda t: mp.fsum(w * formula(entry) for w, entry in zip(WEIGHTS, t, strict=True))


def log_sum_exp(t):
    return mp.fsum(w * mp.log(mp.fsum(map(mp.exp, t[g::2]))) for g, w in enumerate((0.5, 2.0)))


def quadratic(t):
    return mp.fsum(mp.fdot(row, t) ** 2 for row in B)


LOSSES = {
    **{repr(a): (atoms.Separable(a, WEIGHTS), separable(formula)) for a, formula, _ in ATOMS},
    "log_sum_exp": (atoms.LogSumExp(np.array([0.5, 2.0]), 3), log_sum_exp),
    "dense quadratic": (atoms.QuadraticForm(B.T @ B), quadratic),
    "sparse quadratic": (atoms.QuadraticForm(sp.csr_array(B.T @ B)), quadratic),
}
T = np.array([0.3, 1.1, 2.0, 0.7, 0.45, 1.8])
S = np.array([0.4, -1.0, 0.6, -0.2, 0.1, 0.9])


def along(formula, t, s, order):
    def line(step):
        return formula([mp.mpf(a) + step * b for a, b in zip(t, s, strict=True)])

    return list(mp.diffs(line, 0, order))


@pytest.mark.parametrize("name", LOSSES)
def test_loss_derivatives_and_bounds(name):
    loss, formula = LOSSES[name]
    exact = [float(d) for d in along(formula, T, S, 7)]
    value, gradient = loss.evaluate(T)
    assert [value, gradient @ S] == pytest.approx(exact[:2], rel=1e-13)
    assert loss.curvature(T).dot(S) @ S == pytest.approx(exact[2], rel=1e-13)
    constant, W = loss.bound(1)
    assert abs(exact[1]) <= constant * np.abs(W.dot(S)).sum()
    for k in range(2, 8):
        form = loss.form(T, S, k)
        assert form.dot(S) @ S == pytest.approx(exact[k], rel=1e-11, abs=1e-40)
        np.testing.assert_allclose(form.explicit() @ S, form.dot(S), rtol=1e-12, atol=1e-15)
        constant, W = loss.bound(k)
        assert abs(exact[k]) <= constant * (W.dot(S) @ S) * (1 + 1e-13) + 1e-40


@pytest.mark.parametrize("name", LOSSES)
def test_dual_point_has_the_gap_of_a_bregman_distance(name):
    """u = ∇loss(t + s) + O(s²), so the gap at t is ½⟨∇²loss(t)s, s⟩ + O(s³)."""
    loss, formula = LOSSES[name]
    s = 1e-4 * S
    second = float(along(formula, T, s, 2)[2])
    v, (value, gradient) = loss.dual_point(T, s), loss.evaluate(T)
    change, gap = loss.slope(v).mid - gradient, value - loss.tangent(T, v, True).mid
    assert change @ s == pytest.approx(second, rel=1e-10)
    assert gap == pytest.approx(second / 2, rel=1e-3)


@pytest.mark.parametrize("k", range(2, 8))
def test_log_sum_exp_bound_holds_where_it_is_tightest(k):
    loss, s = atoms.LogSumExp(np.ones(1), 2), np.array([1.0, -1.0])
    worst = max(abs(loss.form(np.array([t, 0]), s, k).dot(s) @ s) for t in np.linspace(-4, 4, 81))
    constant, W = loss.bound(k)
    assert worst <= constant * (W.dot(s) @ s) * (1 + 1e-13)


def test_log_sum_exp_keeps_the_digits_of_a_certain_group():
    value, _ = atoms.LogSumExp(np.ones(1), 3).evaluate(np.array([0.0, -50.0, -60.0]))
    assert value == pytest.approx(math.exp(-50) + math.exp(-60), rel=1e-14, abs=0)


@each_atom
def test_rows_of_weight_zero_may_hold_anything(atom, formula, points):
    loss = atoms.Separable(atom, np.array([2.0, 0.0, 0.0]))
    value, gradient = loss.evaluate(np.array([0.5, 1e308, -1e308]))
    assert value == pytest.approx(2 * float(formula(mp.mpf(0.5))), rel=1e-14)
    assert np.array_equal(gradient[1:], [0, 0])
