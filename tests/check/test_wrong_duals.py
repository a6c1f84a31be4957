"""No proposal and no point, however wrong, gets a false bound or status."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from catalogue.known import KNOWN, assert_below, assert_true, fresh, known
from check.problems import Hearing
from check.spoiling import SPOILERS, proposed, spoiled

from hopss_model.check import Ending
from hopss_model.form.witness import Basis
from hopss_model.search.witnesses import correcting
from hopss_model.search.witnesses.basis import find_basis

TOL = 1e-8
each_problem = pytest.mark.parametrize("name", KNOWN)


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


@cache
def sound(name):
    """The compiled form, the answer, and the proposal behind the best bound."""
    result, compiled, dual = proposed(fresh(name).problem)
    return compiled, result.x, dual


def judged(name, dual, budget=0.0, find=find_basis):
    """A workspace that has heard this alone. What it has proved is checked."""
    case, (stated, x, _) = known(name), sound(name)
    judge = Hearing(stated, TOL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(correcting, "find_basis", find)
        judge.proposal(dual, budget)
    for bound in judge.progress.proofs[:2]:
        assert_below(bound.value, bound.assumptions, case.optimum)
    return judge, x


def spoil_point(dual, spoil):
    return replace(dual, x=spoil(dual.x))


def spoil_rows(dual, spoil):
    return replace(dual, rows=lambda block: spoil(dual.rows(block)))


def spoil_subgradient(dual, spoil):
    return replace(dual, subgradient=spoil(dual.subgradient))


def spoil_multipliers(dual, spoil):
    return replace(dual, multipliers=dual.multipliers._replace(z=spoil(dual.multipliers.z)))


def spoil_auxiliary(dual, spoil):
    auxiliary = spoil(dual.multipliers.auxiliary)
    return replace(dual, multipliers=dual.multipliers._replace(auxiliary=auxiliary))


def move_tangents(dual, spoil):
    """A consistent candidate from the wrong place: only its slope gives it away."""
    x = spoil(dual.x)
    return replace(dual, x=x, rows=lambda block: block.loss.dual_point(block.row_values(x), None))


def parts_of(dual):
    parts = [spoil_point, spoil_rows, spoil_subgradient, move_tangents]
    parts += [spoil_multipliers] * bool(dual.multipliers.z.size)
    return parts + [spoil_auxiliary] * bool(dual.multipliers.auxiliary.size)


@each_problem
def test_a_sound_candidate_proves_the_optimum(name):
    judge, x = judged(name, sound(name)[2])
    claim = judge.claim(x, Ending.DONE)
    assert claim.status == "optimal"
    assert_true(claim, known(name))
    assert sound(name)[0].form.psi.description.conic or not claim.assumptions


@each_problem
def test_spoiled_duals(name):
    """With a large budget the judge corrects more, so more of its inequalities are at stake."""
    dual, rng, optimum = sound(name)[2], np.random.default_rng(0), known(name).optimum
    bounds = []

    def noise(x):
        return rng.normal(size=x.size)

    for part in parts_of(dual):
        for spoiler in SPOILERS:
            wrong = part(dual, lambda v, spoiler=spoiler: spoiled(v, spoiler, rng))
            if part not in (spoil_point, move_tangents) and rng.random() < 0.7:
                # At the minimiser no Lagrangian is above F*, so a fault would not show there.
                wrong = spoil_point(wrong, lambda x: x + rng.choice([1e-4, 0.1, 3]) * noise(x))
            if rng.random() < 0.5:
                everything = np.ones(dual.x.size, bool)
                wrong = replace(wrong, precise=True, balanced=everything)
            judge, _ = judged(name, wrong, rng.choice([0.0, 1e-3, 10.0]))
            bounds.append(judge.progress.bound)
            if rng.random() < 0.25 and np.isfinite(wrong.x).all():
                assert_true(judge.claim(wrong.x, Ending.DONE), known(name))
    assert min(bounds) < optimum - 0.1 * abs(optimum) and max(bounds) > optimum - 1e-6


@each_problem
@pytest.mark.parametrize("excuse", ["none", "subgradient", "multipliers"])
def test_a_wrong_point_whose_slope_is_explained_away(name, excuse):
    """By a vector that cancels it, but need be no subgradient and lie in no cone."""
    (stated, _, dual), rng = sound(name), np.random.default_rng(4)
    psi = stated.form.description(dual.multipliers.conic)
    for size in (1e-5, 1e-2, 0.3):
        wrong = move_tangents(dual, lambda x, size=size: x * (1 + size * rng.normal(size=x.size)))
        slope = Hearing(stated, TOL).proposal(wrong).lagrangian.slope.mid
        if excuse == "subgradient":
            wrong = replace(wrong, subgradient=-slope[: dual.x.size])
        elif excuse == "multipliers" and psi.b.size:
            step = np.linalg.lstsq(psi.A.toarray().T, slope, rcond=None)[0]
            wrong = spoil_multipliers(wrong, lambda z, step=step: z - step)
        wrong = replace(wrong, balanced=np.ones(dual.x.size, bool))
        judge, _ = judged(name, replace(wrong, precise=size < 0.1), 10 * size)
        assert_true(judge.claim(wrong.x, Ending.DONE), known(name))


@each_problem
def test_spoiled_points_beside_a_sound_bound(name):
    case, dual, rng = known(name), sound(name)[2], np.random.default_rng(1)
    judge, x = judged(name, dual)
    claim, statuses = judge.claim(x, Ending.DONE), set()
    for spoiler in SPOILERS:
        point = spoiled(x, spoiler, rng)
        own = judge.claim(point, Ending.DONE)
        assert_true(own, case)
        statuses.add(own.status)
        if np.isfinite(point).all():
            assert_true_verdict(judge.verdict(point, claim), point, case)
    assert "inaccurate" in statuses
    assert judge.verdict(x, claim).verdict == "optimal"


def assert_true_verdict(found, x, case):
    assert found.verdict != "no_minimizer"
    if found.verdict == "infeasible":
        assert case.miss(x) > 0 or x.min() < 0
    elif np.isfinite(found.value):
        error = case.value(x) - case.optimum
        assert abs(error) <= found.gap + 1e-12 * abs(case.optimum)
        assert found.verdict != "optimal" or abs(error) <= 1.001 * TOL * abs(case.optimum)
        assert found.verdict != "suboptimal" or error > 0.999 * TOL * abs(case.optimum)


@pytest.mark.parametrize("ending", Ending)
def test_nothing_is_concluded_without_a_witness(ending):
    stated, x, _ = sound("logistic")
    for point in (x, None):
        claim = Hearing(stated, TOL).claim(point, ending)
        assert claim.status in ("inaccurate", "limit") and claim.bound == -np.inf


COLLINEAR = ["timestamp", "timestamp_and_slack_inequality", "dummies"]


def without_last_column(name):
    """The candidate of a fit that is wrong only in that its last coefficient is held at zero."""
    stated, _, dual = sound(name)
    [block] = stated.form.f.rows.items
    X, y = block.A.explicit().toarray(), -block.b
    centred, x = np.column_stack([X[:, 0], X[:, 1] - X[0, 1]]), np.zeros(dual.x.size)
    x[:2] = np.linalg.lstsq(centred, y, rcond=None)[0]
    residual = centred @ x[:2] - y
    x[0] -= X[0, 1] * x[1]
    return replace(dual, x=x, rows=lambda _: 2 * residual, precise=True, balanced=np.isfinite(x))


def wrong_bases(rng):
    def spoiling(change):
        def find(columns, most):
            basis = find_basis(columns, most)
            return basis and change(basis)

        return find

    for spoiler in SPOILERS:
        yield spoiling(lambda b, spoiler=spoiler: b._replace(V=spoiled(b.V, spoiler, rng)))
    for flat in (-1, 0, 1, 2):
        yield spoiling(lambda b, flat=flat: b._replace(flat=flat))
    yield spoiling(lambda b: b._replace(kept=b.kept[:-1]))
    yield spoiling(lambda b: b._replace(kept=np.r_[b.kept[:-1], b.kept[0]]))
    yield spoiling(lambda b: b._replace(others=b.kept[-1:], kept=np.r_[b.kept[:-1], b.others]))
    for flat in range(5):
        yield lambda columns, _, flat=flat: Basis(
            np.arange(0), np.arange(columns.index.size), np.eye(columns.index.size), flat
        )


@pytest.mark.parametrize("name", COLLINEAR)
def test_wrong_changes_of_basis(name):
    right, optimum = replace(sound(name)[2], precise=True), known(name).optimum
    assert judged(name, right, find=lambda *_: None)[0].progress.bound == -np.inf
    assert judged(name, right)[0].progress.bound > optimum - 1e-8
    for dual in (right, without_last_column(name)):
        for find in wrong_bases(np.random.default_rng(2)):
            for budget in (0.0, 10.0):
                judged(name, dual, budget, find)


def test_two_flat_directions_that_differ_by_a_column_that_is_not_flat():
    V = np.array([[1.0, 1], [-1, -1], [-1, -1], [0, 1e-20]])
    basis = Basis(np.array([0, 1]), np.array([2, 3]), V, flat=2)
    judged("dummies", without_last_column("dummies"), find=lambda *_: basis)


@pytest.mark.parametrize("name", ["logistic", "poisson", "log_sum_exp"])
@pytest.mark.parametrize("sample", [1, 3, 5])
def test_a_sample_of_rows_that_is_too_small(name, sample):
    dual, rng = replace(sound(name)[2], sample=sample), np.random.default_rng(3)
    for spoiler in ("noise of 1e-07", "noise of 0.0001", "noise of 0.1"):
        judged(name, move_tangents(dual, lambda v, s=spoiler: spoiled(v, s, rng)), 10.0)
