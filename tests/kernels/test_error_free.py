"""Extended precision against exact fractions."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from kernels.rationals import cancelling, encloses, exact, magnitudes, scattered

from hopss_model.base import EPS
from hopss_model.kernels import Wide, exact_dot, exact_product, exact_sums, two_product
from hopss_model.kernels.error_free import two_sum

each_range = pytest.mark.parametrize("decades", [0, 8, 100])


def last_digit(wide, truth):
    """Whether the enclosure holds, and is no wider than the last digit of what it holds."""
    ball = wide.rounded()
    narrow = np.all(ball.radius <= 2 * EPS * magnitudes(truth))
    return encloses(wide, truth) and encloses(ball, truth) and narrow


def wides(rng, decades, count=200):
    high = scattered(rng, count, decades)
    radius = np.abs(high) * 1e-30 * (rng.random(count) < 0.5)
    return Wide(high, high * EPS * rng.normal(size=count), radius)


def corner(wide, signs):
    return exact(wide.high) + exact(wide.low) + exact(signs * wide.radius)


@each_range
def test_one_sum_and_one_product_lose_nothing(decades):
    a, b = scattered(np.random.default_rng(0), (2, 500), decades)
    assert np.all(sum(map(exact, two_sum(a, b))) == exact(a) + exact(b))
    assert np.all(sum(map(exact, two_product(a, b))) == exact(a) * exact(b))


@each_range
def test_wide_sums(decades):
    rng = np.random.default_rng(1)
    a, b = wides(rng, decades), wides(rng, decades)
    for sign in (1, -1):
        truth = corner(a, sign) + corner(b, sign)
        assert last_digit(a + b, truth) and last_digit((a + b).normalised(), truth)
    assert np.all((a + b).radius <= 2e-30 * (np.abs(a.high) + np.abs(b.high)))


@pytest.mark.parametrize("decades", [0, 8, 100, 280])
def test_sums_are_right_to_the_last_digit_however_much_cancels(decades):
    rng, counts = np.random.default_rng(2), [2, 3, 10, 100, 2000]
    groups = [make(rng, count, decades) for count in counts for make in (cancelling, scattered)]
    twice = scattered(rng, 300, decades)
    groups += [np.r_[twice, -twice], np.r_[twice, 1e-290, -twice], np.zeros(3), np.zeros(0)]
    index = np.repeat(np.arange(len(groups)), [group.size for group in groups])
    order = rng.permutation(index.size)
    total = exact_sums(index[order], np.concatenate(groups)[order], len(groups))
    assert last_digit(total, np.array([exact(group).sum() for group in groups]))


def test_a_lone_term_is_exact():
    terms = scattered(np.random.default_rng(3), 50, 8)
    total = exact_sums(np.arange(50), terms, 50).rounded()
    assert np.array_equal(total.mid, terms) and not total.radius.any()


@each_range
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, sp.coo_array])
def test_a_residual(decades, form):
    rng = np.random.default_rng(3)
    M = scattered(rng, (30, 12), decades) * (rng.random((30, 12)) < 0.6)
    v = scattered(rng, 12, decades) * (rng.random(12) < 0.8)
    M[4] = 0.0
    product, offset = exact(M) @ exact(v), -(M @ v)
    assert last_digit(exact_product(form(M), v), product)
    assert last_digit(exact_product(form(M), v, offset), product + exact(offset))


@each_range
def test_a_dot_product_of_wide_vectors(decades):
    rng = np.random.default_rng(4)
    a, b = wides(rng, decades), wides(rng, decades)
    opposite = Wide.of(-a.high), Wide.of(b.high)
    total = exact_dot([(a, b), opposite])
    for sign in (1, -1):
        truth = corner(a, sign * np.sign(b.high)) @ corner(b, sign * np.sign(a.high))
        assert encloses(total, truth - exact(a.high) @ exact(b.high))
    assert total.radius[0] <= 1e-29 * (np.abs(a.high) @ np.abs(b.high))


def test_junk_beside_a_zero_does_not_count():
    junk, used = np.array([3.0, math.inf, math.nan]), np.array([2.0, 0.0, 0.0])
    assert last_digit(exact_dot([(Wide.of(used), Wide.of(junk))]), 6)
    assert last_digit(exact_product(junk[None], used), 6)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e305])
def test_what_is_out_of_range_bounds_nothing_and_spoils_no_other_row(bad):
    with np.errstate(all="ignore"):
        ball = exact_product(np.array([[bad, 1.0], [0.1, 0.2]]), np.array([1e5, 3.0])).rounded()
    assert (ball[0].lower, ball[0].upper) == (-math.inf, math.inf)
    assert encloses(ball[1], exact([0.1, 0.2]) @ exact([1e5, 3.0]))
