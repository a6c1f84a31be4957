"""What a proof takes from an atom, against mpmath: one test for each property, on every atom."""

import math

import mpmath as mp
import numpy as np
import pytest
from form.atoms.formulas import DIGITS, FORMULAS, NAMES, arguments, precisely, slopes

from hopss_model.base import EPS, TINY
from hopss_model.form import atoms
from hopss_model.form.atoms.implicit import Implicit
from hopss_model.kernels import UP

each_atom = pytest.mark.parametrize("formulas", FORMULAS, ids=NAMES)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


def beyond(points, computed, errors, truths):
    """The points at which the stated error is too small."""
    rows = zip(points, computed, errors, truths, strict=True)
    return [point for point, own, error, truth in rows if not abs(own - truth) <= error]


def test_the_table_holds_every_atom():
    exported = (getattr(atoms, name) for name in atoms.__all__)
    classes = {c for c in exported if issubclass(c, atoms.Atom)} - {atoms.Atom, atoms.Supplied}
    assert classes == {type(formulas.atom) for formulas in FORMULAS}


@each_atom
def test_the_formulas_agree_with_each_other(formulas):
    for t in precisely([0.3e-7, 0.4, 1.2]):
        u = formulas.slope(t)
        assert mp.almosteq(mp.diff(formulas.value, t), u, 1e-30)
        assert mp.almosteq(formulas.value(t) + formulas.conjugate(u), t * u, 1e-30)
        if t > 0.1 and (curvature := mp.diff(formulas.slope, t)):
            assert mp.almosteq(curvature * formulas.bend(u), 1, 1e-30)


@each_atom
def test_value_error(formulas):
    atom, t = formulas.atom, arguments(formulas)
    truths = [formulas.value(point) for point in precisely(t)]
    for values in (atom.value_and_slope(t)[0], atom.derivative(t, 0)):
        errors = atom.value_error(t, values)
        assert not beyond(t, values, errors, truths)
        assert np.all(errors <= max(4, atom.ulps) * EPS * np.abs(values))


@each_atom
def test_conjugate_error(formulas):
    atom, u = formulas.atom, slopes(formulas)
    values = atom.conjugate(u)
    errors = atom.conjugate_error(u, values)
    assert not beyond(u, values, errors, map(formulas.conjugate, precisely(u)))
    # Without a formula, it is the difference of us and φ(s).
    reach = 1 + np.abs(atom.guess(u)) if isinstance(atom, Implicit) else 1
    assert np.all(errors <= 1000 * EPS * (np.abs(values) + np.abs(u) * reach))


@each_atom
def test_tangent(formulas):
    """Where it touches, just beside that, and anywhere."""
    atom, rng, t = formulas.atom, np.random.default_rng(2), arguments(formulas)
    touching = atom.derivative(t, 1)
    beside = np.clip(touching * (1 + 10 ** rng.uniform(-16, -1, t.size)), *atom.slopes)
    for u in (touching, beside, rng.choice(slopes(formulas), t.size)):
        heights, errors = atom.tangent(t, u)
        pairs = zip(precisely(t), precisely(u), strict=True)
        truths = [point * slope - formulas.conjugate(slope) for point, slope in pairs]
        assert not beyond(zip(t, u, strict=True), heights, errors, truths)
    heights, errors = atom.tangent(t, touching)
    assert np.all(errors <= 1000 * EPS * (np.abs(heights) + np.abs(touching) * (np.abs(t) + 1)))


@each_atom
@pytest.mark.parametrize("share", [0.0, 1e-16, 1e-8, 0.4])
def test_steepest(formulas, share):
    """A convex function is steepest at an end. The callers allow the factor UP, and underflow."""
    atom, t = formulas.atom, arguments(formulas)
    radius = share * np.minimum(np.abs(t) + 1e-30, np.minimum(t - atom.edge, 10.0))
    stated = atom.steepest(t, atom.derivative(t, 1), radius)
    for point, reach, own in zip(precisely(t), precisely(radius), stated, strict=True):
        truth = max(abs(formulas.slope(point - reach)), abs(formulas.slope(point + reach)))
        assert truth <= UP * own + TINY, (point, reach)
        if point - atom.edge > 1e-12 * abs(point):
            assert own <= 1.1 * truth + 2 * reach + 8 * EPS, (point, reach)


@each_atom
def test_dual_room(formulas):
    atom, u = formulas.atom, slopes(formulas)
    least, most = atom.slopes
    curvatures, radii = np.broadcast_arrays(*atom.dual_room(u), u)[:2]
    used = (curvatures > 0) & (radii > 0) & np.isfinite(curvatures)  # as `Separable` uses them
    for slope, curvature, radius in zip(u[used], curvatures[used], radii[used], strict=True):
        reach = mp.mpf(radius if radius < math.inf else 1e3 * (1 + abs(slope))) / mp.sqrt(UP)
        for moved in (slope - reach, slope - reach / 3, slope + reach / 3, slope + reach):
            assert least <= moved <= most, slope
            assert curvature * formulas.bend(moved) <= UP, slope
    inside = atom.derivative(np.array([0.3e-7, 0.9e-7] if atom.peaked else [0.5, 1.5]), 1)
    inside = np.array([0.1, 0.9]) if atom == atoms.Hinge() else inside  # its slopes at the kink
    curvatures, radii = np.broadcast_arrays(*atom.dual_room(inside), inside)[:2]
    assert np.all(curvatures > 0) and np.all(radii > 0)
