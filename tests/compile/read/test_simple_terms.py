"""Simple terms are read without CVXPY's compiler, and mean what they mean to Clarabel."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import by_clarabel, minimise

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile import leftover
from hopss_model.form.terms import GroupNorms, Kinks, LevelSet, SortedSums

N = 6


def form_of(problem):
    return source_of(problem).read().psi.form


@pytest.fixture
def no_compiler(monkeypatch):
    def refuse(*_):
        raise AssertionError("CVXPY's compiler was called")

    monkeypatch.setattr(leftover, "compiled", refuse)


def affine(rng, x, size):
    A = rng.normal(size=(size, N))
    return [
        lambda: A @ x - rng.normal(size=size),
        lambda: sp.csr_array(A * (rng.random(A.shape) < 0.4)) @ x + 0.5,
        lambda: x[rng.permutation(N)[:size]],
        lambda: (x[:size] - rng.normal(size=size)) / -3,
        lambda: cp.multiply(rng.uniform(0.5, 2, size), cp.cumsum(x)[:size]),
    ][rng.integers(5)]()


def matrix(t):
    return cp.reshape(t, (2, 3), order="C")


# Each is convex in a vector t of six entries. u is another such vector.
FUNCTIONS = {
    "abs": lambda t, u: cp.abs(t),
    "norm1": lambda t, u: cp.norm1(t),
    "norm1 by rows": lambda t, u: cp.norm1(matrix(t), axis=1),
    "pos": lambda t, u: cp.pos(t),
    "neg": lambda t, u: cp.neg(t),
    "tv": lambda t, u: cp.tv(t),
    "tv of a matrix": lambda t, u: cp.tv(matrix(t)),
    "pinball": lambda t, u: cp.maximum(0.3 * t, (0.3 - 1) * t),
    "mirrored pinball": lambda t, u: cp.maximum(0.3 * (t - 1), 0.7 * (1 - t)),
    "maximum": lambda t, u: cp.maximum(t, u, -0.5),
    "maximum with a scalar": lambda t, u: cp.maximum(u[0], t),
    "minimum": lambda t, u: -cp.minimum(t, 1),
    "dead zone": lambda t, u: cp.pos(cp.abs(t) - 0.25),
    "norm": lambda t, u: cp.norm(t),
    "norms of columns": lambda t, u: cp.norm(matrix(t), axis=0),
    "norms of rows": lambda t, u: cp.norm(matrix(t), axis=1),
    "one of the norms": lambda t, u: cp.norm(matrix(t), axis=0)[1],
    "mixed_norm": lambda t, u: cp.mixed_norm(matrix(t), 2, 1),
    "frobenius": lambda t, u: cp.norm(matrix(t), "fro"),
    "max": lambda t, u: cp.max(t),
    "max of rows": lambda t, u: cp.max(matrix(t), axis=1),
    "max of magnitudes": lambda t, u: cp.max(cp.abs(matrix(t)), axis=0, keepdims=True),
    "max of hinges": lambda t, u: cp.max(cp.pos(t)),
    "min": lambda t, u: -cp.min(t),
    "norm_inf": lambda t, u: cp.norm_inf(t),
    "sum_largest": lambda t, u: cp.sum_largest(t, 2),
    "all of the largest": lambda t, u: cp.dotsort(cp.abs(t), np.ones(6)),
    "sum_largest of magnitudes": lambda t, u: cp.sum_largest(cp.abs(t), 3),
    "sum_smallest": lambda t, u: -cp.sum_smallest(t, 4),
    "cvar": lambda t, u: cp.cvar(t, 0.6),
    "dotsort": lambda t, u: cp.dotsort(t, np.array([2.0, -1, 0.5, 2])),
    "slope": lambda t, u: cp.dotsort(cp.abs(t), np.linspace(1, 0.1, 6)),
}


def function(rng, x, name=None):
    name = name or rng.choice(list(FUNCTIONS))
    return FUNCTIONS[name](affine(rng, x, N), affine(rng, x, N))


def constraint(rng, x):
    """It holds at the value of x, with room."""
    kind = rng.integers(7)
    if kind == 0:
        rows = rng.normal(size=(1, N)) @ x
        return rows == rows.value
    if kind == 1:
        rows = affine(rng, x, 3)
        return cp.NonNeg(rows - rows.value + 0.2)
    if kind == 2:
        axis = int(rng.integers(2))
        tails, heads = matrix(affine(rng, x, N)), affine(rng, x, 3 - axis)
        return cp.SOC(heads - heads.value + cp.norm(tails, axis=axis).value + 0.2, tails, axis)
    left = function(rng, x)
    if kind == 3:
        left = left + 0.5 * cp.sum(function(rng, x))
    elif kind == 4 and left.ndim < 2:
        left = left - affine(rng, x, left.size if left.ndim else 2)
    return left <= left.value + 0.2


def random_problem(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(N)
    x.value = rng.normal(size=N)
    objective = cp.sum_squares(rng.normal(size=(9, N)) @ x - 3 * rng.normal(size=9))
    for name in (list(FUNCTIONS)[seed % len(FUNCTIONS)], *[None] * rng.integers(3)):
        term = function(rng, x, name)
        objective += cp.sum(cp.multiply(rng.choice([0, 0.3, 1, 2], term.shape), term))
    constraints = [constraint(rng, x) for _ in range(rng.integers(4))]
    x.value = None
    return minimise(objective, *constraints)


def duals(problem):
    parts = (dual.value for c in problem.constraints for dual in c.dual_variables)
    return [np.array(part) for part in parts]


def lagrangian(problem):
    """Dual values need not be unique. They are optimal if this has the same least value."""
    total = problem.objective.expr
    for one in problem.constraints:
        sides = [-side for side in one.args] if isinstance(one, cp.SOC | cp.NonNeg) else [one.expr]
        for side, dual in zip(sides, one.dual_variables, strict=True):
            assert np.shape(dual.value) == side.shape
            weights = dual.value if side.is_affine() else np.maximum(dual.value, 0)
            total = total + cp.sum(cp.multiply(weights, side))
    problem.variables()[0].value = None
    return minimise(total)


@pytest.mark.parametrize("seed", range(2 * len(FUNCTIONS)))
def test_random_sums_agree_with_clarabel(seed, no_compiler):
    problem = random_problem(seed)
    best, result = by_clarabel(problem), hm.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-7)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-12)
    assert by_clarabel(lagrangian(problem)) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_value_is_cvxpys(name, no_compiler):
    rng, x = np.random.default_rng(0), cp.Variable(N)
    psi = cp.sum(function(rng, x, name)) / 7 + x[0] + 3
    form, x.value = form_of(hm.Model(cp.sum_squares(x), psi)), rng.normal(size=N)
    ball = form.value(x.value)
    assert ball.mid == pytest.approx(psi.value, rel=1e-14) and 0 < ball.radius < 1e-13
    assert form.estimate(x.value) == pytest.approx(psi.value, rel=1e-14)


@pytest.mark.parametrize(
    ("atom", "exact"),
    [
        (cp.norm1, lambda t: sum(map(abs, t))),
        (cp.norm_inf, lambda t: max(map(abs, t))),
        (lambda t: cp.sum(cp.pos(t)), lambda t: sum(max(one, 0) for one in t)),
        (lambda t: cp.sum_largest(t, 2), lambda t: sum(sorted(t)[-2:])),
    ],
)
def test_the_enclosure_holds_the_exact_value_of_timestamps(atom, exact):
    rng, x = np.random.default_rng(0), cp.Variable(N)
    y, shift = 1.7e9 + rng.normal(size=N), rng.normal(size=N)
    point = y + shift + 1e-5 * rng.normal(size=N)
    ball = form_of(minimise(atom((x - y - shift) / 3))).value(point)
    columns = (map(Fraction, column) for column in zip(point, y, shift, strict=True))
    truth = exact([(a - b - c) / 3 for a, b, c in columns])
    assert abs(truth - Fraction(ball.mid)) <= ball.radius < 1e-6


def test_a_masked_entry_does_not_blur_a_maximum():
    x = cp.Variable(3)
    ball = form_of(minimise(cp.max(x + np.array([0, -1e20, 0]) + 0.1))).value(np.arange(3.0))
    assert ball.mid == 2.1 and ball.radius < 1e-14


def test_each_kind_has_its_class():
    x, W = cp.Variable(4), cp.Variable((3, 2))
    objective = cp.sum(cp.maximum(0.2 * (x - 1), 0.8 * (1 - x))) + cp.mixed_norm(W, 2, 1)
    form = form_of(minimise(objective + cp.norm_inf(x), cp.norm1(x) <= W[0, 0]))
    assert list(map(type, form.terms)) == [Kinks, GroupNorms, SortedSums, LevelSet]
    assert form_of(minimise(cp.mixed_norm(W, 2, 1))).closed


def test_more_of_the_largest_than_there_are_is_their_sum():
    x = cp.Variable(3)
    result = hm.solve(minimise(cp.sum_squares(x) + cp.sum_largest(x, 5)))
    assert result.status == "optimal" and result.value == pytest.approx(-0.75)


def test_only_the_rest_is_compiled_and_only_once(monkeypatch):
    seen, compiled = [], leftover.compiled
    monkeypatch.setattr(leftover, "compiled", lambda *given: seen.append(given) or compiled(*given))
    X, C = cp.Variable((3, 3), PSD=True), np.random.default_rng(0).normal(size=(3, 3))
    constraints = [cp.trace(X) == 1, cp.norm(X[0]) <= 0.3, cp.sum(cp.exp(X[1])) <= 3.2]
    problem = minimise(cp.sum_squares(X - C) + cp.norm1(X) / 9, *constraints)
    best, expected = by_clarabel(problem), duals(problem)
    assert hm.solve(problem).value == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(duals(problem), expected, atol=1e-3)
    [(_, objective, left, _)] = seen
    assert objective.is_constant() and len(left) == 2


def test_an_entry_that_is_not_chosen_keeps_its_domain():
    x = cp.Variable(2)
    chosen = cp.hstack([-cp.log(x[0]), cp.abs(x[1])])[1]
    assert hm.solve(minimise(cp.sum_squares(x + 1), chosen <= 5)).value == pytest.approx(1, 1e-4)


def test_the_constraints_in_a_conflict_are_named(no_compiler):
    x = cp.Variable(3, name="x")
    constraints = [cp.norm1(x[:2]) <= 1, x[2] <= 7, cp.min(x[:2]) >= 2]
    result = hm.solve(minimise(cp.sum_squares(x) + cp.max(x), *constraints))
    assert result.status == "infeasible" and "norm1" in result.message and "min" in result.message
    assert "7" not in result.message and abs(constraints[1].dual_value) < 1e-6
    assert 0 < constraints[0].dual_value < 2 * constraints[2].dual_value


@pytest.mark.parametrize("spelled", [lambda s: s <= 1, lambda s: s == 1, lambda s: cp.abs(s) <= 1])
def test_a_long_cumsum_stays_sparse(spelled):
    x = cp.Variable(500)
    form = form_of(hm.Model(cp.sum_squares(x), cp.norm_inf(cp.cumsum(x)), [spelled(cp.cumsum(x))]))
    assert form.conic.A.nnz < 20 * x.size


def test_a_norm_that_is_broadcast_is_written_once():
    x = cp.Variable(500)
    assert form_of(minimise(0, cp.norm(x) <= x + 30)).conic.A.nnz < 5 * x.size


def test_entries_of_a_shared_atom_take_only_their_own_rows():
    x = cp.Variable(200)
    sizes = cp.abs(x - 1)
    assert form_of(minimise(0, *(sizes[i] <= i for i in range(200)))).conic.b.size == 600
