"""The assertion that a model is read as the problem whose optimum is known."""

import pytest

import hopss_model as hm


def assert_solves(problem, expected, rel=1e-7, **options):
    result = hm.solve(problem, **options)
    assert result.status == "optimal", result.message
    assert result.value == pytest.approx(expected, rel=rel)
    return result
