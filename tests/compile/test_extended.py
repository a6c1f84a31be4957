"""Arithmetic on constants, held against fractions."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from hopss_model.base import dense
from hopss_model.compile.read.extended import Extended
from hopss_model.compile.read.layout import Layout
from hopss_model.compile.read.reader import Reader
from hopss_model.form.maps import Data

fractions = np.vectorize(Fraction, otypes=[object])


def assert_holds(found, exact):
    high, low, radius = (fractions(part + np.zeros(exact.size)) for part in found)
    assert np.all(abs(high + low - exact) <= radius)
    assert np.all(abs(high - exact) <= fractions(found.error + np.zeros(exact.size)))


def read(expression):
    return Reader(Layout(expression.variables()), {}, True).affine(expression)


@pytest.mark.parametrize("seed", range(20))
def test_chains_of_operations_enclose_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    starts = rng.normal(size=(3, 5)) * 10.0 ** rng.integers(-9, 10, (3, 5))
    known = [(Extended(values), fractions(values)) for values in (*starts, np.full(5, -2.0))]
    for _ in range(10):
        (a, p), (b, q) = (known[k] for k in rng.choice(len(known), 2, replace=False))
        M = rng.normal(size=(5, 5))
        results = [(a.plus(b), p + q), (a.minus(b), p - q), (a.times(b), p * q)]
        results.append((a.premultiplied(Data(M)), fractions(M) @ p))
        if np.all(b.error < np.abs(b.high)):
            results.append((a.over(b), p / q))
        for found, exact in results:
            assert_holds(found, exact)
        known.append(results[rng.integers(len(results))])


def test_an_offset_keeps_what_cancels():
    h, z = np.round(np.random.default_rng(0).uniform(1e7, 1e9, 50), 2), cp.Variable(50)
    rows = read((cp.sum(h + z) - h.sum()) / 3)
    exact = (sum(fractions(h)) - Fraction(h.sum())) / 3
    assert_holds(rows.constant, np.array([exact]))
    assert rows.error <= 1e-27 * h.sum()


def test_the_usual_rows_hold_nothing_more():
    rng, w = np.random.default_rng(0), cp.Variable(3)
    X, y = rng.normal(size=(9, 3)), rng.normal(size=9)
    for expression in (X @ w - y, 1 - cp.multiply(np.sign(y), X @ w), 3 * w / 3):
        rows = read(expression)
        assert rows.constant.exact and all(term.factor.exact for term in rows.terms)


def test_infinite_and_huge_offsets_stay():
    x = cp.Variable(2)
    rows = read((x - np.array([np.inf, 1e307]) + 1) / 3)
    assert rows.offset.tolist() == [-np.inf, -1e307 / 3]
    assert rows.error[0] == 0 and 1e290 < rows.error[1] < 1e293


def random_rows(rng, x, depth):
    """An expression of six entries, and its exact [A, b]."""
    if not depth:
        return x, fractions(np.eye(6, 7))
    node, exact = random_rows(rng, x, depth - 1)
    s, M, index = rng.normal(size=6), rng.normal(size=(6, 6)), rng.integers(6, size=6)
    M = np.round(3 * M) if rng.random() < 0.3 else M
    shift = np.c_[np.zeros((6, 6)), 1e9 * s]
    match rng.integers(8):
        case 0:
            return node + 1e9 * s, exact + fractions(shift)
        case 1:
            return node / s, exact / fractions(s)[:, None]
        case 2:
            return cp.multiply(s, node), exact * fractions(s)[:, None]
        case 3:
            return M @ node, fractions(M) @ exact
        case 4:
            return sp.csr_array(M * (M > 0.5)) @ node, fractions(M * (M > 0.5)) @ exact
        case 5:
            return node[index], exact[index]
        case 6:
            return cp.hstack([node[i] / 3 for i in range(6)]), exact / 3
    other, more = random_rows(rng, x, depth - 1)
    return node - other, exact - more


def matrix_of(A):
    """Exactly, as the sum of its panels."""
    total = fractions(np.zeros(A.shape))
    for band, panel in A.panels():
        scale = fractions(panel.scale + np.zeros(band.height))[:, None]
        place = np.ix_(np.arange(A.shape[0])[band.rows], panel.columns)
        total[place] += scale * fractions(dense(panel.data.matrix))
    return total


@pytest.mark.parametrize("seed", range(60))
def test_a_map_and_its_rounding_enclose_the_exact_one(seed):
    node, exact = random_rows(np.random.default_rng(seed), cp.Variable(6), 1 + seed % 5)
    rows = read(node)
    assert_holds(rows.constant, exact[:, -1])
    A, rounding = rows.rounded_map(6)
    miss = exact[:, :-1] - matrix_of(A) - (matrix_of(rounding.A_low) if rounding.A_low else 0)
    sizes = np.column_stack([A.absolute(unit, np.zeros(6))[0] for unit in np.eye(6)])
    beyond = np.maximum(abs(miss) - fractions(rounding.A_share * sizes), 0)
    norms = rounding.A_norms + np.zeros(6)
    assert np.all((beyond**2).sum(axis=0) <= fractions(norms) ** 2)
    assert norms.max() <= 1e-10 * max(sizes.max(), 1)
