"""The box that constraints imply holds every feasible point, and is not idly wide."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from check.cone_formulas import CONES, in_cone, on_boundary
from kernels.rationals import exact, scattered

from hopss_model.check.implied import with_implied_box
from hopss_model.form.cones import Cone, ConeLayout
from hopss_model.form.description import Description
from hopss_model.form.quadratic import EXACT
from hopss_model.form.simple import Simple


def implied(A, b, cones, lower=-np.inf, upper=np.inf):
    """For b − Ay in the cones, and y in a box."""
    A, b = sp.csr_array(np.array(A, float)), np.array(b, float)
    zeros = np.zeros(A.shape[1])
    simple = Simple(zeros, lower + zeros, upper + zeros)
    with np.errstate(all="ignore"):
        psi = Description(simple, None, None, None, 0.0, EXACT, A, b, ConeLayout(cones), True)
        return with_implied_box(psi)


@pytest.mark.parametrize("decades", [0, 8, 60])
@pytest.mark.parametrize("kind", ["zero", "nonneg"])
def test_the_corners_of_a_shifted_simplex(decades, kind):
    rng = np.random.default_rng(decades)
    for _ in range(15):
        a, lower = np.abs(scattered(rng, 5, decades)), scattered(rng, 5, decades)
        terms = np.abs(a * lower).sum()
        b = a @ lower + terms * 10 ** rng.uniform(-14, 1)
        corners = exact(lower) + (Fraction(b) - exact(a) @ exact(lower)) / exact(a)
        for sign in (1, -1):
            sides = {"lower": lower} if sign > 0 else {"upper": -lower}
            box = implied([sign * a], [b], (Cone(kind, 1),), **sides)
            excess = exact(box.upper if sign > 0 else -box.lower) - corners
            assert np.all(excess >= 0) and np.all(excess <= 1e-14 * (terms + abs(b)) / a)


def test_a_bound_travels_along_a_chain():
    A = 3 * np.eye(6) - np.eye(6, k=-1)
    box = implied(A, np.eye(6)[0], (Cone("nonneg", 6),))
    corner = np.array([Fraction(1, 3**k) for k in range(1, 7)])
    assert np.all(exact(box.upper) >= corner) and np.all(box.lower == -np.inf)
    assert box.upper == pytest.approx(corner.astype(float), rel=1e-13)


def test_two_open_entries_bound_neither():
    box = implied([[1, 1, 1]], [1], (Cone("nonneg", 1),), lower=np.array([0, -np.inf, -np.inf]))
    assert np.all(box.upper == np.inf)


def test_an_infinite_limit_implies_nothing():
    box = implied([[1, 1], [1, 0]], [np.inf, 2], (Cone("nonneg", 2),), lower=0.0)
    assert 2 <= box.upper[0] < 2.001 and box.upper[1] == np.inf


def test_a_coefficient_that_rounding_would_cancel_still_counts():
    # |y₀ − 10⁻²⁰y₁| ≤ 1 + 2y₀ − y₁, with y₀ in [0, 1]: y₁ can be a little over 2.
    A, ends = [[-2, 1], [-1, 1e-20]], {"lower": np.array([0, -np.inf]), "upper": [1, np.inf]}
    box = implied(A, [1, 0], (Cone("soc", 2),), **ends)
    assert 2 < box.upper[1] < 3.001


@pytest.mark.parametrize("cone", CONES, ids=str)
def test_a_point_of_a_cone_stays_in_the_box(cone):
    """All entries but one are fixed at the point's, so that the cone bounds that one."""
    rng, bounded = np.random.default_rng(1), 0
    for free in [*range(cone.size)] * 4:
        y = on_boundary(cone, rng, depth=1e-9)
        assert in_cone(cone, y)
        room = np.where(np.arange(y.size) == free, np.inf, 0.0)
        box = implied(-np.eye(y.size), 0 * y, (cone,), y - room, y + room)
        assert np.all(box.lower <= y) and np.all(y <= box.upper)
        bounded += np.isfinite([box.lower[free], box.upper[free]]).any()
    assert bounded == 4 * cone.size
