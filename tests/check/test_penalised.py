"""What a slope costs under a penalty or a box, against the exact supremum."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from form.atoms.formulas import precisely
from kernels.rationals import exact

from hopss_model.base import EPS
from hopss_model.check.penalised import by_ridge, gap, inside_balls
from hopss_model.form.simple import Groups, Simple
from hopss_model.kernels import Ball

NUDGES = (0.0, EPS, -EPS, 1e-9, -1e-9, 0.7, -0.7)
BOXES = [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0.7), (-1 / 3, 1e12), (0.1, 0.7), (-0.7, -0.1)]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(100), np.errstate(all="ignore"):
        yield


def supremum(l1, lower, upper, y, g):
    """Of a concave function that is linear between the ends of the box and zero."""
    if (upper == np.inf and g > l1) or (lower == -np.inf and -g > l1):
        return math.inf
    corners = [
        exact(end) for end in (lower, upper, 0.0) if lower <= end <= upper and abs(end) < np.inf
    ]
    return max(g * (end - y) - l1 * (abs(end) - abs(y)) for end in corners)


@pytest.mark.parametrize(("lower", "upper"), BOXES)
@pytest.mark.parametrize("l1", [0.0, 0.3])
@pytest.mark.parametrize("radius", [0.0, 1e-18, 1e-3])
def test_l1_in_a_box(lower, upper, l1, radius):
    places = np.unique(np.clip([-1e13, -0.2, 0.0, 0.3, 1e13], lower, upper))
    slopes = [centre + nudge * 0.3 for centre in {l1, -l1} for nudge in NUDGES]
    y, g = np.array(list(itertools.product(places, slopes))).T
    ones = np.ones(y.size)
    gaps = gap(Simple(l1 * ones, lower * ones, upper * ones), y, Ball(g, radius * ones))
    for own, at, slope in zip(gaps, exact(y), exact(g), strict=True):

        def worst(reach, at=at, slope=slope):
            return max(supremum(exact(l1), lower, upper, at, slope + s * reach) for s in (1, -1))

        assert worst(exact(radius)) <= own
        wider = exact(radius and 1.01 * radius + EPS)
        assert own <= 2.001 * worst(wider)


@pytest.mark.parametrize("l1", [0.0, 0.3])
@pytest.mark.parametrize("radius", [0.0, 1e-18, 1e-10])
@pytest.mark.parametrize("length", [0.0, 1e-9, 1e9])
def test_a_group(l1, radius, length):
    rng, n, weight = np.random.default_rng(0), 5, 0.7
    groups = Groups(np.arange(n), np.zeros(n, int), np.array([weight]))
    simple = Simple(np.full(n, l1), np.full(n, -np.inf), np.full(n, np.inf), groups)
    for nudge in NUDGES * 4:
        direction = rng.normal(size=n)
        y = length * direction
        g = (1 + nudge) * weight * direction / np.linalg.norm(direction) + l1 * np.sign(direction)
        stated = mp.fsum(gap(simple, y, Ball(g, np.full(n, radius))))
        if mp.norm(np.maximum(abs(precisely(g)) + radius - l1, 0)) > weight:
            assert stated == np.inf
        elif stated < np.inf or nudge < -EPS:
            value = weight * mp.norm(precisely(y)) + l1 * sum(abs(precisely(y)))
            truth = value - precisely(y) @ g + radius * sum(abs(precisely(y)))
            assert truth <= stated <= 1.01 * truth + 30 * EPS * value
        if not (nudge or radius):
            assert gap(simple, y, Ball(inside_balls(simple, g))).sum() <= 50 * EPS * np.abs(y).sum()


@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("upper", [np.inf, 1.0])
@pytest.mark.parametrize("l1", [0.0, 1.0])
def test_a_slope_that_is_unknown_costs_everything(junk, upper, l1):
    simple, y = Simple(np.array([l1]), np.array([-upper]), np.array([upper])), np.zeros(1)
    for g in (Ball(np.array([junk])), Ball(y, np.array([abs(junk)]))):
        assert gap(simple, y, g)[0] == np.inf


def test_a_ridge_takes_any_slope():
    rng = np.random.default_rng(1)
    r, mu = Ball(rng.normal(size=50), rng.random(50)), 10 ** rng.uniform(-20, 20, 50)
    costs = by_ridge(Simple.nothing(50), r, mu)
    truth = (abs(exact(r.mid)) + exact(r.radius)) ** 2 / (2 * exact(mu))
    assert np.all(truth <= costs) and np.all(costs <= 1.01 * truth)
    assert np.all(by_ridge(Simple.nothing(50), r, 0 * mu) == np.inf)
