"""The last, short steps on the rows in doubt keep their digits."""

import numpy as np
import pytest
from catalogue.tall_models import build

import hopss_model as hm


@pytest.mark.parametrize("tol", [1e-8, 1e-10])
def test_short_steps_beside_a_constraint_on_every_row(tol):
    """The values are by Newton's method on the optimality conditions, in mpmath at 50 digits."""
    problem = build("relative risks", 1)
    result = hm.solve(problem, tol=tol)
    expected = np.zeros(problem.constraints[0].size)
    expected[[222, 399]] = 10.62687661, 7.98968218
    assert result.status == "optimal" and "conic solve" not in result.message
    assert result.value == pytest.approx(447.360324862653045, rel=tol)
    assert problem.constraints[0].dual_value == pytest.approx(expected, abs=1e-3)
