"""What a proof takes from a loss, against mpmath: one test for each property, on every loss."""

import mpmath as mp
import numpy as np
import pytest
from form.atoms.formulas import DIGITS, precisely
from form.atoms.losses import LOSSES, SIZE, WEIGHTS, row_values

from hopss_model.base import EPS, dense
from hopss_model.form import atoms

each_loss = pytest.mark.parametrize("exact", LOSSES.values(), ids=LOSSES)
each_precision = pytest.mark.parametrize("precise", [False, True])
SCALES = (1e-6, 1.0, 40.0)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


def points(loss, seed):
    """Row values, each with the dual point that touches there."""
    rng = np.random.default_rng(seed)
    for scale in SCALES:
        t = row_values(loss, rng, scale)
        yield t, loss.dual_point(t, None)


def test_the_table_holds_every_loss():
    exported = (getattr(atoms, name) for name in atoms.__all__)
    classes = {c for c in exported if issubclass(c, atoms.Loss) and c is not atoms.Loss}
    assert classes == {type(exact.loss) for exact in LOSSES.values()}


@each_loss
def test_slopes(exact):
    for _, v in points(exact.loss, 0):
        truth, ball, wide = exact.slope(v), exact.loss.slope(v), exact.loss.exact_slope(v)
        assert np.all(abs(precisely(ball.mid) - truth) <= ball.radius)
        assert np.all(abs(precisely(wide.high) + precisely(wide.low) - truth) <= wide.radius)
        assert ball.radius.max() <= 100 * EPS * np.abs(ball.mid).max()
        assert np.all(wide.radius <= EPS * np.abs(wide.high))


@each_loss
def test_any_proposal_is_admitted_as_a_tangent_that_lies_below(exact):
    loss, rng = exact.loss, np.random.default_rng(1)
    for t, touching in points(loss, 1):
        assert loss.admitted(touching) == pytest.approx(touching, rel=0, abs=SIZE * EPS)
        noises = (size * rng.normal(size=SIZE) for size in (1e-16, 1e-3, 1e3))
        for proposal in (*(touching + noise for noise in noises), -touching, 0 * touching):
            v = loss.admitted(proposal)
            height = loss.tangent(t, v, True).lower
            if height > -np.inf:
                u = exact.slope(v)
                assert height <= u @ precisely(t) - exact.conjugate(u) <= exact.value(precisely(t))


@each_loss
@each_precision
def test_tangent(exact, precise):
    loss = exact.loss
    for (t, v), (elsewhere, _) in zip(points(loss, 2), points(loss, 3), strict=True):
        u = exact.slope(v)
        for at in (elsewhere, t):
            ball, truth = loss.tangent(at, v, precise), u @ precisely(at) - exact.conjugate(u)
            assert abs(ball.mid - truth) <= ball.radius
        assert ball.radius <= 1000 * EPS * (abs(truth) + abs(u) @ (np.abs(t) + 1))


@each_loss
@each_precision
@pytest.mark.parametrize("share", [0.0, 1e-9, 0.3])
def test_spread(exact, precise, share):
    loss, rng = exact.loss, np.random.default_rng(4)
    for t, v in points(loss, 4):
        own = share * np.minimum(np.abs(t), loss.room(t))
        truth, uphill = exact.value(precisely(t)), np.sign(loss.slope(v).mid)
        for radius in (own, float(own.min())):
            value, terms, steepest = loss.spread(t, radius, precise)
            assert abs(truth) <= 1.001 * terms and value.radius <= 100 * EPS * terms
            for signs in (uphill, -uphill, rng.uniform(-1, 1, SIZE)):
                move = precisely(signs * radius)
                moved = exact.value(precisely(t) + move)
                assert abs(moved - value.mid) <= value.radius + steepest @ abs(move)
        if isinstance(loss, atoms.PNorm):  # one constant serves for all of its rows
            assert steepest == pytest.approx(loss.weight, rel=0.01)
        elif not (share or isinstance(loss, atoms.Perspective)):
            assert np.all(steepest <= 1.01 * np.abs(loss.evaluate(t)[1]) + 1e-13 * steepest.max())


EDGED = {
    name: exact
    for name, exact in LOSSES.items()
    if isinstance(exact.loss, atoms.Separable) and exact.loss.atom.value_at_edge() < np.inf
}


@pytest.mark.parametrize("exact", EDGED.values(), ids=EDGED)
@pytest.mark.parametrize("radius", [1e-200, 1e-16, 0.2, 3.0])
def test_spread_over_rows_that_may_be_on_the_edge(exact, radius):
    t = radius * np.resize([0.0, 1e-9, 1.0, 2.0], SIZE)
    value, _, steepest = exact.loss.spread(t, radius, False)
    for share in (-1, -0.5, 0, 0.37, 1):
        moved = np.maximum(precisely(t) + share * mp.mpf(radius), 0)
        assert abs(exact.value(moved) - value.mid) <= value.radius + steepest.sum() * radius
    assert value.radius < np.inf
    on_edge = exact.loss.spread(0 * t, 0.0, True).value
    assert on_edge.lower == on_edge.upper == 0
    assert exact.loss.spread(t - 3 * radius, 0.0, True).value.upper == np.inf


@each_loss
@pytest.mark.parametrize("rho", [1e-6, 1.0, 1e4])
@pytest.mark.slow
def test_dual_metric(exact, rho):
    """The second difference of the conjugate is its bend, averaged between the ends."""
    loss, rng, moved = exact.loss, np.random.default_rng(5), False
    touching = [v for _, v in points(loss, 5)]
    for v in (*touching, loss.admitted(np.mean(touching, axis=0))):
        (L, K), u = loss.dual_metric(v, rho), exact.slope(v)
        L = precisely(np.eye(SIZE) if L is None else dense(L))
        K = precisely(dense(K))
        for s in (rng.normal(size=SIZE), *np.eye(SIZE)[[0, 4, 7]]):
            image = L @ precisely(s)
            pull = K @ image if K.ndim == 2 else K * image
            if energy := pull @ image:
                step, moved = L.T @ pull * (rho / mp.sqrt(energy)), True
                ends = exact.conjugate(u + step) + exact.conjugate(u - step)
                middle = 2 * exact.conjugate(u)
                assert ends - middle <= mp.mpf(rho) ** 2 + 1e-90 * (abs(middle) + rho**2)
    assert moved or loss.atom == atoms.Huber(1e-7)


@pytest.mark.parametrize("name", ["Exp()", "NegLog()", "Entropy()", "log-sum-exp of 2"])
def test_junk_in_rows_of_weight_zero_changes_nothing(name):
    loss = LOSSES[name].loss
    t, v = next(points(loss, 6))
    idle = loss.idle()
    assert idle.any() and not WEIGHTS.all()
    for junk in (np.nan, -np.inf, 1e300):
        spoiled, proposal = np.where(idle, junk, t), loss.admitted(np.where(idle, junk, v))
        assert loss.tangent(spoiled, proposal, True) == loss.tangent(t, v, True)
        assert loss.spread(spoiled, 1e-12, True).value == loss.spread(t, 1e-12, True).value
