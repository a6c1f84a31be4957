"""Membership of the curved cones and their duals, against mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from check.cone_formulas import CONES, DIGITS, in_cone, in_dual, on_boundary
from check.spoiling import SPOILERS, spoiled

from hopss_model.check.membership import in_curved_cones, into_dual
from hopss_model.form.cones import Cone, ConeLayout

each_cone = pytest.mark.parametrize("cone", CONES, ids=str)
SCALES = (1e-60, 1e-3, 1.0, 1e80)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


@each_cone
def test_a_multiplier_on_the_boundary_is_moved_inside_by_little(cone):
    rng, outside = np.random.default_rng(0), 0
    for scale in SCALES * 8:
        z = scale * on_boundary(cone, rng, dual=True)
        moved = into_dual(ConeLayout((cone,)), z)
        assert in_dual(cone, moved) and np.abs(moved - z).max() <= 1e-12 * np.abs(z).max()
        outside += not in_dual(cone, z)
    assert outside


@each_cone
def test_any_multiplier_is_moved_inside_or_is_void(cone):
    rng = np.random.default_rng(1)
    for spoiler in [*SPOILERS] * 2:
        z = spoiled(on_boundary(cone, rng, dual=True), spoiler, rng)
        moved = into_dual(ConeLayout((cone,)), z)
        assert not np.isfinite(moved).all() or in_dual(cone, moved), z


def test_each_row_keeps_to_its_own_cone():
    parts = (Cone("zero", 2), CONES[0], Cone("nonneg", 2), CONES[3], CONES[0], CONES[4])
    z = np.random.default_rng(2).normal(size=sum(cone.size for cone in parts))
    z[[0, 5]] = -1.0
    given = z.copy()
    pieces = np.split(into_dual(ConeLayout(parts), z), np.cumsum([c.size for c in parts])[:-1])
    assert all(map(in_dual, parts, pieces))
    assert np.array_equal(pieces[0], given[:2]) and np.array_equal(z, given)


@each_cone
@pytest.mark.parametrize("blur", [0.0, 1e-14, 1e-6])
def test_a_ball_is_said_to_be_inside_only_if_its_corners_are(cone, blur):
    rng, layout = np.random.default_rng(3), ConeLayout((cone,))
    for scale, depth in itertools.product(SCALES, (-1e-15, 0, 0, 2e-16, 1e-15, blur, 3 * blur)):
        s = scale * on_boundary(cone, rng, depth=depth)
        radius = blur * np.abs(s)
        if in_curved_cones(layout, s, radius):
            signs = itertools.product((-1, 1), repeat=s.size) if blur else [np.zeros(s.size)]
            assert all(in_cone(cone, s, radius * sign) for sign in signs)
    for scale in SCALES:
        s = scale * on_boundary(cone, rng, depth=1e-11 + 1e3 * blur)
        assert in_curved_cones(layout, s, blur * np.abs(s))


@each_cone
def test_with_a_negative_radius_a_point_must_be_that_near(cone):
    rng, layout = np.random.default_rng(4), ConeLayout((cone,))
    for depth, near in [(0.0, True), (-1e-7, False)] * 10:
        s = on_boundary(cone, rng, depth=depth)
        assert in_curved_cones(layout, s, -1e-12 * np.abs(s)) == near


@each_cone
def test_the_tip_is_inside_and_nan_is_not(cone):
    layout, zeros = ConeLayout((cone,)), np.zeros(cone.size)
    assert in_curved_cones(layout, zeros, zeros)
    for k in range(cone.size):
        s = on_boundary(cone, np.random.default_rng(5), depth=0.1)
        s[k] = np.nan
        assert not in_curved_cones(layout, s, zeros)
