"""Fused passes and compiled atoms, against plain arrays and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from kernels.layouts import LAYOUTS, SHAPES, stored

from hopss_model.base import EPS
from hopss_model.form import atoms
from hopss_model.kernels import error_free as exact
from hopss_model.kernels import fused, products_of
from hopss_model.kernels.pointwise import CompiledPointwise, Pointwise

ATOMS = [
    *(atoms.Logistic(), atoms.Exp(), atoms.Square()),
    *(atoms.Huber(0.7), atoms.PosPower(2.0), atoms.NegLog(), atoms.Probit()),
]


def close(found, expected, share=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * (1 + np.abs(expected).max()))


def band(layout, shape, alone):
    """With signs on its rows, and beside it an intercept and a few sparse columns."""
    rng, (M, keep, A) = np.random.default_rng(2), stored(layout, shape)
    signs, (other, _, B) = rng.choice([-1.0, 2.0], shape[0]), stored("csr", (shape[0], 3))
    parts = [(_by_row(M, keep), signs)]
    if alone:
        return fused(parts), signs[:, None] * A
    parts += [(products_of(np.ones((shape[0], 1))), 0.5), (products_of(other), 1.0)]
    return fused(parts), np.column_stack([signs[:, None] * A, np.full(shape[0], 0.5), B])


def _by_row(M, keep):
    own = products_of(M, keep)
    return products_of(own.reoriented()) if own.by_columns else own


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pass_is_its_products_one_by_one(layout, alone, compiled):
    for shape in SHAPES:
        rng, (F, A) = np.random.default_rng(3), band(layout, shape, alone)
        x, (b, linear_term, u) = rng.normal(size=A.shape[1]) / 9, rng.normal(size=(3, len(A)))
        weights = rng.integers(3, size=len(A)) / 3
        close(F.dot(x), A @ x)
        close(F.tdot(u), u @ A)
        close(F.curved(weights, x), (weights * (A @ x)) @ A)
        loss = atoms.Separable(atoms.Logistic(), weights).compiled._replace(linear_term=linear_term)
        t, value, sums = F.evaluate(x, b, loss)
        close(t, A @ x + b)
        close(value, weights @ np.logaddexp(0, t) + linear_term @ t)
        close(sums, (weights / (1 + np.exp(-t)) + linear_term) @ A)


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gram_matrices(layout, alone, compiled):
    for shape in [*SHAPES[:4], (9001, 37), (3000, 10), (99, 60), (40, 150), (3000, 70)]:
        rng, (F, A) = np.random.default_rng(4), band(layout, shape, alone)
        for index in (None, rng.integers(len(A), size=len(A) // 2)):
            rows = A if index is None else A[index]
            weights = rng.integers(3, size=len(rows)) / 3
            for by_pairs, single in [(True, False), (False, False), (False, True)]:
                G = F.gram(weights, index, by_pairs, single)
                close(G, rows.T @ (weights[:, None] * rows), 1e-5 if single else 1e-13)
                assert np.array_equal(G, G.T)


@pytest.mark.parametrize("atom", ATOMS, ids=repr)
def test_each_compiled_atom_is_its_twin(atom, compiled):
    rng = np.random.default_rng(5)
    t, weights = 3 * rng.normal(size=30_001), rng.integers(3, size=30_001) / 3
    t = np.abs(t) if atom.edge == 0 else t
    t[weights == 0] = rng.choice([np.inf, np.nan, -1e308], np.count_nonzero(weights == 0))
    loss = atoms.Separable(atom, weights)
    (value, slope), (twins_value, twins_slope) = loss.compiled.evaluate(t), loss.evaluate(t)
    assert value == pytest.approx(twins_value, rel=1e-14)
    assert slope == pytest.approx(twins_slope, rel=1e-15, abs=0)
    for bad in [np.nan] + [0.0, -1.0] * (atom.edge == 0) + [710.0] * (atom == atoms.Exp()):
        t[np.argmax(weights)] = bad
        assert not loss.compiled.evaluate(t)[0] < np.inf


def errors(found, arguments, truth):
    """In units of ε times the true value, underflow aside."""
    with mp.workdps(40):
        truths = [truth(mp.mpf(float(a))) for a in arguments]
        pairs = zip(found, truths, strict=True)
        return max(abs(mp.mpf(float(a)) - b) / (EPS * abs(b) + 2.0**-1074) for a, b in pairs)


def spread(rng, least, most):
    return np.r_[np.exp(rng.uniform(least, most, 500)), rng.uniform(0, 1, 700)]


def test_exp_and_log_are_within_one_ulp(compiled):
    rng = np.random.default_rng(6)
    t = np.r_[rng.uniform(-746, 709.7, 500), 2 * rng.normal(size=900), 0, 709.78, -745.1, -800]
    assert errors(CompiledPointwise().exp(t), t, mp.exp) <= 1
    t = np.r_[spread(rng, -744, 709), 1 + rng.normal(size=300) * 1e-9, 1, 2**0.5, 5e-324]
    assert errors(-CompiledPointwise().minus_log(t), t, mp.log) <= 1


def test_the_logistic_functions_keep_to_the_atoms_error(compiled):
    rng = np.random.default_rng(7)
    t = np.r_[spread(rng, -40, 6.5), 0, 1e300] * rng.choice([-1.0, 1.0], 1202)
    u = np.r_[spread(rng, -700, 0), 1 - spread(rng, -37, 0), 0, 1]

    def negative_entropy(u):
        return (u * mp.log(u) if u else 0) + ((1 - u) * mp.log1p(-u) if u < 1 else 0)

    for own in (CompiledPointwise(), Pointwise()):
        value, slope = own.logistic(t)
        found = [
            errors(value, t, lambda t: max(t, 0) + mp.log1p(mp.exp(-abs(t)))),
            errors(slope, t, lambda t: 1 / (1 + mp.exp(-t))),
            errors(own.logistic_curvature(t), t, lambda t: 1 / (2 + 2 * mp.cosh(t))),
            errors(own.logistic_conjugate(u), u, negative_entropy),
        ]
        assert max(found) <= atoms.Logistic.ulps * 3 / 4


def test_the_probit_keeps_to_the_atoms_error(compiled):
    rng = np.random.default_rng(9)
    t = np.r_[
        rng.uniform(-37, 37, 300), 2 * rng.normal(size=500), -np.exp(rng.uniform(-30, 9, 200)), 0
    ]
    for own in (CompiledPointwise(), Pointwise()):
        value, slope = own.probit(t)
        found = [
            errors(value, t, lambda t: -mp.log1p(-mp.ncdf(-t)) if t > 0 else -mp.log(mp.ncdf(t))),
            errors(slope, t, lambda t: -mp.npdf(t) / mp.ncdf(t)),
        ]
        assert max(found) <= atoms.Probit.ulps / 2


def test_rows_are_drawn_by_their_importance(compiled):
    importance = np.tile([0.0, 1.0, 3.0, 40.0], 10_000)
    index = CompiledPointwise().drawn(importance, 0.05)
    assert np.array_equal(index, Pointwise().drawn(importance, 0.05))
    assert np.bincount(index % 4) == pytest.approx([0, 500, 1500, 10_000], rel=0.02)


def test_exact_sums_have_their_twins_bits(compiled):
    rng = np.random.default_rng(8)
    terms = rng.normal(size=3000) * 10.0 ** rng.uniform(-40, 40, 3000)
    index = rng.integers(40, size=3000)
    index, terms = np.r_[index, index[:2900], 41], np.r_[terms, -terms[:2900], np.inf]
    with np.errstate(invalid="ignore"):
        twins = exact._slices(index, terms, 43)
    for ours, theirs in zip(exact._compiled_slices(index, terms, 43), twins, strict=True):
        assert np.array_equal(ours, theirs, equal_nan=True)
