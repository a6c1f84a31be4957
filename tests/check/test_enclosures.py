"""One block's value and tangent, enclosed, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from form.atoms.formulas import DIGITS, precisely
from form.atoms.losses import LOSSES, SIZE, row_values

from hopss_model.base import EPS
from hopss_model.check.enclosures import row_values as values_at
from hopss_model.check.enclosures import tangent_of_rows, value_of_rows
from hopss_model.form.maps import LinearMap
from hopss_model.form.rows import Rows

each_block = pytest.mark.parametrize(
    ("name", "far", "has_linear_term"),
    [
        (name, far, has_linear_term)
        for name in LOSSES
        for far, has_linear_term in ((1.0, False), (1e9, True))
    ],
)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


def block_at(name, far, has_linear_term):
    """A block, a point at which Ax is `far` times its rows, and those rows exactly."""
    loss, rng = LOSSES[name].loss, np.random.default_rng(0)
    M, x = rng.normal(size=(SIZE, 3)), far * rng.normal(size=3)
    b = row_values(loss, rng, 1.0) - M @ x
    # The linear term cancels most of the slope, as counts do near a fit.
    linear_term = -0.999 * loss.evaluate(M @ x + b)[1] if has_linear_term else None
    block = Rows(loss, LinearMap.of_matrix(M), b, name, linear_term)
    return block, precisely(M), x, precisely(M) @ precisely(x) + b


@each_block
def test_value(name, far, has_linear_term):
    block, _, x, t = block_at(name, far, has_linear_term)
    truth = LOSSES[name].value(t) + (t @ block.linear_term if has_linear_term else 0)
    quick, precise = (
        value_of_rows(block, values_at(block, x, precise), precise) for precise in (False, True)
    )
    for value, *_ in (quick, precise):
        assert abs(value.mid - truth) <= value.radius
    assert precise.value.radius <= 30 * EPS * precise.terms
    assert quick.value.radius <= 1e4 * EPS * far * precise.terms


@each_block
def test_tangent(name, far, has_linear_term):
    block, M, x, t = block_at(name, far, has_linear_term)
    v = block.loss.dual_point(block.A.affine(x, block.b), 0.01 * np.cos(np.arange(SIZE)))
    own = LOSSES[name].slope(v)
    u = own + block.linear_term if has_linear_term else own
    height, slope = u @ t - LOSSES[name].conjugate(own), u @ M
    quick, precise = (
        tangent_of_rows(block, values_at(block, x, precise), v, precise)
        for precise in (False, True)
    )
    for found in (quick.height, precise.height):
        assert abs(found.mid - height) <= found.radius
    for found in (quick.slope, precise.slope.rounded()):
        assert np.all(abs(found.mid - slope) <= found.radius)
    assert precise.height.radius <= 1000 * EPS * (abs(height) + abs(own) @ (abs(t) + 1))
    assert np.all(precise.slope.radius <= EPS * (abs(own) @ abs(M)))
    assert np.all(quick.slope.radius <= 1000 * EPS * sum(abs(own)))


@pytest.mark.parametrize(("depth", "finite"), [(EPS, True), (1e-13, False)])
def test_only_rounding_may_put_a_row_beyond_the_edge(depth, finite):
    block = Rows(LOSSES["Entropy()"].loss, LinearMap.of_matrix(np.ones((SIZE, 1))), -1.0, "")
    value = value_of_rows(block, values_at(block, np.array([1 - depth]), True), True).value
    assert np.isfinite(value.upper) == finite
