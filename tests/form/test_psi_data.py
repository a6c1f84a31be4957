"""ψ is plain data, which the search cannot change."""

import dataclasses
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import minimise

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.search.penalties import penalty_of

x = cp.Variable(4)
GENERAL = (
    cp.tv(x) + cp.lambda_max(cp.diag(x)) + cp.sum_squares(x - 2),
    [cp.norm(x) + cp.max(x) <= 3, cp.sum_squares(x[:2]) <= 1e4, x[0] + x[1] == 1, x >= -1],
)
CLOSED = (cp.norm1(x) + cp.sum_squares(x) + x[0], [cp.sum(x) == 1, x >= -1])


def written(psi, constraints):
    return source_of(hm.Model(cp.sum_squares(x), psi, constraints)).read().psi


def leaves(value):
    if sp.issparse(value):
        yield from (value.data, value.indices, value.indptr)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from leaves(getattr(value, field.name))
    elif isinstance(value, tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


@pytest.mark.parametrize("model", [GENERAL, CLOSED])
def test_it_holds_only_numbers_and_arrays_that_are_read_only(model):
    form = written(*model).form
    others = form.without_terms, form.with_rows(np.ones((1, 4)), np.ones(1), False)
    for leaf in leaves((form, form.description, form.conic, form.limits, *others)):
        if isinstance(leaf, np.ndarray):
            assert not leaf.flags.writeable and leaf.dtype != object
        else:
            assert isinstance(leaf, int | float | str | None)


@pytest.mark.parametrize("model", [GENERAL, CLOSED])
def test_spoiling_the_searchs_program_does_not_reach_it(model):
    psi = written(*model)
    before = [np.copy(leaf) for leaf in leaves((psi.form, psi.form.conic))]
    program = penalty_of(psi.form, psi).conic.program
    for array in (program.P.data, program.q, program.A.data, program.A.indices, program.b):
        array[:] = 0
    assert all(map(np.array_equal, before, leaves((psi.form, psi.form.conic))))


def test_without_terms_only_the_constraints_have_cones():
    own, alone = written(*GENERAL).form.without_terms, written(0, GENERAL[1]).form
    assert own.value(np.ones(4)).mid == 0 and not own.conic.linear.any()
    assert own.conic.A.shape == alone.conic.A.shape and not own.conic.cones.rows_of("psd").any()


def test_further_rows_are_bounds_or_come_last():
    form = written(*CLOSED).form
    bounded = form.with_rows(-np.eye(4)[:1], np.array([2.0]), False)
    assert bounded.closed and bounded.description.simple.upper[0] == 2
    cut = form.with_rows(np.array([[1.0, -1, 0, 0]]), np.array([3.0]), False)
    assert form.closed and not cut.closed
    own = cut.conic
    assert own.b[-1] == 3 and list(own.A.toarray()[-1, :4]) == [-1, 1, 0, 0]


def test_rounded_constants_are_enclosed():
    big, small = 1.7e9, 0.1
    constraints = [3 * x[0] - big <= small, x[1] + x[2] - big == small, x[3] >= 0.5]
    form, exact = (
        source_of(minimise(0, *constraints)).read().psi.form,
        Fraction(big) + Fraction(small),
    )
    own = form.description
    assert 0 < abs(Fraction(own.b[0]) - exact) <= own.b_error[0] < 1e-6
    assert exact / 3 <= own.simple.upper[0] < exact / 3 + 1e-6 and own.simple.lower[3] == 0.5
    assert np.count_nonzero(form.conic.b_error) == 2
