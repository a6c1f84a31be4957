"""The compiled products against their twins, and both against plain arrays."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from kernels.layouts import LAYOUTS, SHAPES, stored

from hopss_model import ModelError
from hopss_model.kernels import products_of, summing_error, two_product
from hopss_model.kernels.products import CompiledProducts, Products

each_layout = pytest.mark.parametrize("layout", LAYOUTS)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-11)


def check_products(kind, layout):
    for shape in SHAPES:
        M, keep, A = stored(layout, shape)
        rng, own = np.random.default_rng(1), kind(M, keep)
        v, u = rng.normal(size=2 * shape[1])[::2], rng.normal(size=shape[0])
        few = v * (rng.random(v.size) < 0.02)
        close(own.dot(v), A @ v)
        close(own.dot(few), A @ few)
        close(own.tdot(u), u @ A)
        close(own.short_sums(u)[0], u @ A)
        close(own.column_squares(u * u), (u * u) @ (A * A))
        close(own.column_squares(1.0), (A * A).sum(axis=0))
        forward, backward = own.absolute(abs(v), abs(u))
        close(forward, abs(A) @ abs(v))
        close(backward, abs(u) @ abs(A))
        if own.sparse:
            close(own.row_squares(v * v), (A * A) @ (v * v))
            other = own.reoriented()
            assert other.format != M.format and other.has_sorted_indices
            assert np.array_equal(other.toarray(), A)


@each_layout
def test_the_twins(layout):
    check_products(Products, layout)


@each_layout
def test_the_compiled_products(layout, compiled):
    assert type(products_of(*stored(layout, (3, 7))[:2])) is CompiledProducts
    check_products(CompiledProducts, layout)


def test_a_transposition_in_many_blocks(compiled):
    M = sp.random_array((30_000, 40), density=0.2, format="csc", random_state=0)
    ours, theirs = CompiledProducts(M).reoriented(), M.tocsr()
    for part in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(ours, part), getattr(theirs, part))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_long_sums_keep_to_their_stated_error(form, compiled):
    """Equal terms round the same way again and again, so one running sum would be far off."""
    A, u = np.full((400_000, 2), 0.1), np.full(400_000, 1 / 3)
    truth = math.fsum(np.concatenate(two_product(A[:, 0], u)))
    sums, roundings = CompiledProducts(form(A)).short_sums(u)
    allowed = summing_error(roundings) * truth
    assert roundings < 2000 and np.all(np.abs(sums - truth) <= allowed)
    assert abs(np.cumsum(A[:, 0] * u)[-1] - truth) > allowed


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
def test_a_huge_entry_in_a_row_of_weight_zero(form):
    own = products_of(form(np.array([[1e200, 1.0], [2.0, 3.0]])))
    with np.errstate(over="ignore"):
        assert own.column_squares(np.array([0.0, 1.0])).tolist() == [4, 9]


def _spoil(part, place, value):
    return lambda M: getattr(M, part).__setitem__(place, value)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (_spoil("indices", 0, -1), "an index is beyond"),
        (_spoil("indices", 5, 3), "an index is beyond"),
        (_spoil("indices", 8, 2**31 - 1), "an index is beyond"),
        (_spoil("indptr", 0, -2), "index pointers"),
        (_spoil("indptr", 1, 8), "index pointers"),
        (_spoil("indptr", 3, 10), "index pointers"),
        (lambda M: setattr(M, "data", M.data[:4]), "index pointers"),
    ],
)
def test_bad_indices_are_refused(spoil, cause, form, index):
    M = form(np.arange(1.0, 10).reshape(3, 3))
    M.indices, M.indptr = M.indices.astype(index), M.indptr.astype(index)
    spoil(M)
    for make in (products_of, Products):
        with pytest.raises(ModelError, match=cause):
            make(M)


def test_what_compiled_code_cannot_read_goes_to_the_twin():
    unaligned = np.ones(8 * 6 + 1, np.uint8)[1:].view(float).reshape(2, 3)
    mixed = sp.csr_array(np.eye(3))
    mixed.indptr = mixed.indptr.astype(np.int64)
    for M in (unaligned, np.ones((2, 3), ">f8"), np.ones((2, 3), np.float32), mixed):
        assert type(products_of(M)) is Products
        close(products_of(M).dot(np.ones(3)), M @ np.ones(3))


def test_a_pickle_is_prepared_afresh():
    M, keep, A = stored("chosen of rows", (33, 45))
    close(pickle.loads(pickle.dumps(products_of(M, keep))).tdot(A[:, 0]), A[:, 0] @ A)


def test_the_bindings_refuse_arrays_of_the_wrong_size(compiled):
    own = CompiledProducts(np.ones((4, 3)))
    for call in (
        lambda: own.dot(np.ones(4)),
        lambda: own.tdot(np.ones(3)),
        lambda: CompiledProducts(np.ones((4, 3)), np.array([0, 3])),
        lambda: compiled.pointwise(1, np.ones(3), np.ones(2), None, 1),
        lambda: compiled.gram(
            ((own.handle, 1.0),), 4, np.array([4]), np.ones(1), 0, 0, np.ones(9), 1
        ),
        lambda: compiled.sum_exactly(np.array([2]), np.ones(1), np.zeros(10)),
    ):
        with pytest.raises(ValueError, match=r"wrong size|beyond its array"):
            call()


def test_an_unaligned_vector():
    v = np.zeros(8 * 3 + 1, np.uint8)[1:].view(float)
    v[:] = 1, 2, 3
    assert products_of(np.ones((2, 3))).dot(v).tolist() == [6, 6]
