"""Rows in kinks, constraints and auxiliary variables stay out of the cones, and nothing is lost."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import pinball, tolerances
from catalogue.tall_models import KINDS, Data, build
from check.problems import Hearing
from check.spoiling import proposed
from scipy.optimize import linprog

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile.reductions.reducing import reduction_of
from hopss_model.search.conic.program import Program

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TIGHT = {"solver": cp.CLARABEL, **tolerances(1e-10)}


def flat(dual):
    return np.concatenate([np.ravel(part) for part in (dual if isinstance(dual, list) else [dual])])


def reduced_form(problem):
    return reduction_of(source_of(hm.Model.from_problem(problem)).read())


@pytest.fixture
def cone_rows(monkeypatch):
    """The number of rows of each cone program that is made."""
    sizes, real = [], Program.by_clarabel

    def spy(program, *arguments, **options):
        sizes.append(program.b.size)
        return real(program, *arguments, **options)

    monkeypatch.setattr(Program, "by_clarabel", spy)
    return sizes


@pytest.mark.parametrize(("kind", "seed"), list(itertools.product(KINDS, range(5))))
@pytest.mark.slow
def test_values_and_duals_are_clarabels(kind, seed):
    ours, theirs = build(kind, seed), build(kind, seed)
    result, optimum = hm.solve(ours), theirs.solve(**TIGHT)
    assert result.status == "optimal"
    if not reduced_form(ours).is_smooth:
        assert "conic solve" not in result.message
    assert result.rigorous
    assert ours.objective.value == pytest.approx(optimum, rel=1e-7)
    assert result.value == pytest.approx(ours.objective.value, rel=1e-12)
    # Clarabel's value gains from whatever its point misses.
    missed = [c for c in theirs.constraints if not isinstance(c, cp.ExpCone)]
    gain = sum(np.sum(np.abs(c.dual_value) * c.violation()) for c in missed)
    assert result.bound <= optimum + gain + 1e-9 * abs(optimum)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        if isinstance(own, cp.ExpCone):
            x, y, z = (side.value for side in own.args)
            assert np.all(y * np.exp(x / y) <= z * (1 + 1e-12))
        else:
            sides = max(np.abs(side.value).max() for side in own.args)
            assert np.max(own.violation()) <= 2e-9 * max(sides, 1)
        expected = flat(other.dual_value)
        assert flat(own.dual_value) == pytest.approx(expected, abs=1e-3 * max(1, *abs(expected)))


@pytest.mark.parametrize(
    "kind",
    [
        "pinball",
        "slacks",
        "norm_inf",
        "huber budget",
        "worst group",
        "scaled outliers",
        "entropic risk",
    ],
)
def test_no_spoiled_proposal_gives_a_false_bound(kind):
    (_, compiled, dual), random = proposed(build(kind, 1)), np.random.default_rng(0)
    optimum, bounds = build(kind, 1).solve(**TIGHT), []
    for noise in np.repeat([1e-13, 1e-9, 1e-5, 1e-2, 1.0], 4):
        seed = random.integers(2**32)

        def shaken(v, noise=noise, seed=seed):
            return v + noise * np.random.default_rng(seed).normal(size=np.shape(v))

        spoiled = {"rows": lambda block: shaken(dual.rows(block)), "prices": shaken(dual.prices)}
        with np.errstate(all="ignore"):
            bounds.append(Hearing(compiled).proposal(replace(dual, **spoiled)).bound)
    assert -np.inf < max(bounds) <= optimum + 1e-9 * abs(optimum)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
def test_ties_and_repeated_rows(q, cone_rows):
    random = np.random.default_rng(0)
    X = np.c_[np.ones(20_000), random.integers(0, 2, (20_000, 3))]
    y, w = random.poisson(1 + X @ [0.5, 1, 2, 0.2]).astype(float), cp.Variable(4)
    result = hm.solve(cp.Problem(cp.Minimize(pinball(y - X @ w, q))))
    rows, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    limits = np.c_[(q - 1) * counts, q * counts]
    dual = linprog(-rows[:, -1], A_eq=rows[:, :-1].T, b_eq=np.zeros(4), bounds=limits)
    assert result.status == "optimal" and max(cone_rows) < 1000
    assert result.value == pytest.approx(-dual.fun, rel=1e-9) and result.bound <= -dual.fun + 1e-9


def test_the_median_of_many_numbers():
    y, w = np.random.default_rng(0).lognormal(size=5001), cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(cp.norm1(y - w))))
    assert result.rigorous and w.value == pytest.approx(np.median(y), rel=1e-7)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm2, cp.norm_inf])
@pytest.mark.parametrize(("room", "status"), [(0.999, "infeasible"), (1.001, "optimal")])
def test_a_budget_beside_the_least_loss(loss, room, status):
    data = Data(0)
    least = cp.Problem(cp.Minimize(loss(data.r))).solve(**TIGHT)
    problem = cp.Problem(cp.Minimize(cp.norm1(data.w)), [loss(data.r) <= room * least])
    result = hm.solve(problem)
    assert result.status == status and result.rigorous
    assert problem.constraints[0].dual_value > 0


def test_kinks_that_leave_a_ray():
    data = Data(0)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(data.r)) - data.w[0]))
    assert hm.solve(problem).status == "unbounded"


def test_parameters_and_paths():
    data, price = Data(0), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(pinball(data.r, 0.3) + price * cp.norm1(data.w)))
    results = hm.path(problem, price, prices := [100.0, 10.0, 0.0])
    for price.value, result in zip(prices, results, strict=True):
        assert result.status == "optimal"
        assert result.value == pytest.approx(problem.solve(**TIGHT), rel=1e-7)


@pytest.mark.parametrize("kind", ["pinball", "slacks", "scores", "huber budget"])
def test_certify_tells_a_good_point_from_a_bad_one(kind):
    problem = build(kind, 1)
    optimum = problem.solve(**TIGHT)
    assert hm.certify(problem, tol=1e-7).verdict == "optimal"
    for variable in problem.variables():
        variable.value = 1.05 * variable.value
    certificate = hm.certify(problem, tol=1e-7)
    assert certificate.verdict != "optimal" and certificate.bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 1e-9}])
def test_limits_leave_a_point_and_a_true_bound(limit):
    problem = build("slacks", 0)
    result = hm.solve(problem, **limit)
    assert result.status == "limit" and problem.objective.value is not None
    assert result.bound <= build("slacks", 0).solve(**TIGHT) <= result.value


def test_the_printout_names_each_rewrite():
    printed = str(hm.Model.from_problem(build("split parts", 0)))
    assert "is put in from" in printed and "is held at its bounds" in printed


@pytest.mark.parametrize(
    ("loss", "noise"),
    [
        (lambda z: 30 * cp.norm(z, 2) + cp.norm1(z), 0.0),
        (lambda z: cp.sum(cp.abs(z) ** 1.03125), 1.0),
        (lambda z: cp.pnorm(z, 1.125), 1.0),
    ],
)
def test_a_definitions_multipliers_balance_where_the_gradient_says_little(loss, noise):
    data, z = Data(0), cp.Variable(Data(0).m)
    definition = z == data.t - data.X @ data.truth + noise * data.y
    assert hm.solve(cp.Problem(cp.Minimize(loss(z) + cp.sum(data.w)), [definition])).rigorous
    assert definition.dual_value @ data.X == pytest.approx(1, abs=1e-4)


def test_a_cones_multiplier_where_its_exponential_underflows():
    data = Data(0)
    top, far = data.long(), 800.0 * (np.arange(data.m) < 5)
    cone = cp.ExpCone(data.t - far, np.ones(data.m), top)
    hm.solve(cp.Problem(cp.Minimize(cp.sum(top) - cp.sum(data.t)), [cone]))
    assert cone.dual_value[2] == pytest.approx(1) and not cone.dual_value[1][:5].any()


@pytest.mark.parametrize("rows", [50, 420])
def test_a_scale_far_larger_than_its_rows(rows):
    """Its tiny optimum once passed for zero, beside the large terms of CVXPY's rotated cone."""
    rng, w, s = np.random.default_rng(0), cp.Variable(4), cp.Variable()
    X, y = rng.normal(size=(rows, 4)), 1e-9 * rng.normal(size=rows)
    optimum = 2e-8 * np.linalg.norm(X @ np.linalg.lstsq(X, y, rcond=None)[0] - y)
    result = hm.solve(cp.Problem(cp.Minimize(cp.quad_over_lin(X @ w - y, s) + 1e-16 * s)))
    assert result.bound <= optimum * (1 + 1e-12)
    if result.status == "optimal" or rows > 400:
        assert result.value == pytest.approx(optimum, rel=1e-8, abs=0)


def test_a_scale_at_either_end_of_its_range():
    X, w, s = np.random.default_rng(0).normal(size=(420, 4)), cp.Variable(4), cp.Variable()
    e, squares = cp.Variable(420), cp.quad_over_lin(X @ w - 1, s)
    held = [cp.ExpCone(X @ w - 9, s * np.ones(420), e), s == 0]
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum(e) + cp.sum_squares(w - 1) + 1), held))
    assert result.status == "optimal" and result.value == pytest.approx(1, rel=1e-8)
    assert hm.solve(cp.Problem(cp.Minimize(squares), [s <= -1])).status == "infeasible"
    assert hm.solve(cp.Problem(cp.Minimize(squares - s))).status == "unbounded"
