"""What a point gains by missing a constraint counts in its gap."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from hopss_model.check.feasibility import worth_of_misses
from hopss_model.form.cones import Cone, ConeLayout
from hopss_model.form.description import Description
from hopss_model.form.quadratic import EXACT
from hopss_model.form.simple import Simple
from hopss_model.kernels import exact_product


def test_one_rounding_outside_two_discs_that_only_touch():
    """They share only the origin, so at (0, h) the objective −x₁ is h below its optimum."""
    h = 1e-8
    A, b = sp.csr_array([[0.0, 0], [-1, 0], [0, -1]] * 2), np.array([1.0, -1, 0, 1, 1, 0])
    cones = ConeLayout((Cone("soc", 3),) * 2)
    psi = Description(Simple.nothing(2), None, None, None, 0.0, EXACT, A, b, cones, True)
    x, z = np.array([0.0, h]), np.array([1, 1, -h, 1, -1, -h]) / (2 * h)
    held = SimpleNamespace(psi=psi, z=z, x=x, y=x, slack=exact_product(A, -x, b).rounded())
    assert worth_of_misses(held, x) == pytest.approx(h)
