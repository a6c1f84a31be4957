"""Ball arithmetic against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from kernels.rationals import cancelling, encloses, exact, scattered

from hopss_model.base import EPS
from hopss_model.kernels import Ball, enclosed_sum

each_range = pytest.mark.parametrize("decades", [0, 8, 100])


def balls(rng, decades, count=300):
    mid = scattered(rng, count, decades)
    return Ball(mid, np.abs(mid) * 10 ** rng.uniform(-20, 1, count) * (rng.random(count) < 0.6))


def ends(ball):
    return exact(ball.mid) - exact(ball.radius), exact(ball.mid) + exact(ball.radius)


@each_range
def test_sums_and_differences_hold_their_extremes(decades):
    rng = np.random.default_rng(decades)
    a, b = balls(rng, decades), balls(rng, decades)
    (a_low, a_high), (b_low, b_high) = ends(a), ends(b)
    assert encloses(a + b, a_low + b_low) and encloses(a + b, a_high + b_high)
    assert encloses(a - b, a_low - b_high) and encloses(a - b, a_high - b_low)
    assert np.all((a + b).radius <= 1.001 * (a.radius + b.radius) + EPS * np.abs(a.mid + b.mid))


@each_range
def test_widening_size_and_ends_round_outwards(decades):
    rng = np.random.default_rng(decades)
    a, more = balls(rng, decades), balls(rng, decades).radius
    low, high = ends(a)
    assert encloses(a.widened(more), high + exact(more))
    assert np.all(exact(a.size) >= np.maximum(-low, high))
    for k in range(low.size):
        assert Fraction(a[k].lower) <= low[k] and high[k] <= Fraction(a[k].upper)
        assert a[k].upper - a[k].lower <= 2 * a.radius[k] + 4 * EPS * a.size[k]


def test_what_is_exact_stays_exact():
    total = Ball(0.1) + Ball(0.0)
    assert total.lower == total.upper == 0.1


@pytest.mark.parametrize(
    "ball",
    [Ball(math.nan), Ball(math.inf), Ball(-math.inf), Ball(1.0, math.nan), Ball(1.0, math.inf)],
)
def test_a_ball_that_is_not_finite_bounds_nothing(ball):
    with np.errstate(all="ignore"):
        for derived in (ball, ball + Ball(1.0), Ball(0.0) - ball, ball.widened(1.0)):
            assert (derived.lower, derived.upper) == (-math.inf, math.inf)


@each_range
@pytest.mark.parametrize("count", [2, 128, 129, 3000])
@pytest.mark.parametrize("precise", [False, True])
def test_a_sum_that_cancels(decades, count, precise):
    terms = cancelling(np.random.default_rng(count), count, decades)
    total = enclosed_sum(terms, precise=precise)
    assert encloses(total, exact(terms).sum())
    assert total.radius <= (EPS * abs(total.mid) if precise else 65 * EPS * np.abs(terms).sum())


@pytest.mark.parametrize("precise", [False, True])
def test_a_sum_of_products_that_all_round_one_way(precise):
    a, b = np.full(1000, 1 + 2.0**-27), np.full(1000, 1 + 2.0**-26 - 2.0**-52)
    signs = np.resize([1.0, -1.0], 1000)
    a = np.where(signs > 0, a, a * b)
    b = np.where(signs > 0, b, -1.0)
    truth = exact(a) @ exact(b)
    assert encloses(enclosed_sum(a * b, 1, precise), truth)
    assert not encloses(enclosed_sum(a * b, 0, True), truth)


@pytest.mark.parametrize("terms", [[1.0, math.nan], [math.inf, 1.0], [1e308, 1e308, -1e308]])
def test_a_sum_that_is_not_finite_bounds_nothing(terms):
    with np.errstate(all="ignore"):
        total = enclosed_sum(np.array(terms))
    assert (total.lower, total.upper) == (-math.inf, math.inf)
