"""Nothing that the search can write to bears on a claim."""

import pickle
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from catalogue.known import KNOWN, assert_below, assert_true, fresh, known
from catalogue.tall_models import build
from check.problems import compiled
from check.reaching import module_of, reachable, writable
from check.spoiling import SPOILERS, heard, spoiled

import hopss_model as hm
from hopss_model.check import Ending, Proofs, check, closure, conclude, witnesses
from hopss_model.form.witness import Correction, Dual, Moves
from hopss_model.search import driver
from hopss_model.search.conic.program import Program
from hopss_model.search.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

TALL = ["pinball", "slacks", "huber budget", "worst group"]


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def is_trusted(item):
    """The reader and the user's own expressions. The form and the proofs are not spared."""
    return module_of(item).startswith(("cvxpy", "hopss_model.compile", "_pytest"))


def scribbling(patch, change):
    """Before and after each check, change the numbers in every array that the search can reach."""
    follow, honest, roots, changed = driver.follow, driver.check, [], []

    def scribble(*more):
        for array in writable([roots, more], is_trusted):
            if array.dtype.kind == "f":
                changed.append(change(array))

    def checking(form, witness, *rest):
        scribble(witness, rest)
        scribble(shortfall := honest(form, witness, *rest), witness)
        return shortfall

    def following(work, offers):
        roots[:] = work, offers
        found = follow(work, offers)
        scribble()
        return found

    patch.setattr(driver, "check", checking)
    patch.setattr(driver, "follow", following)
    return changed


def shaking(size, share):
    rng = np.random.default_rng(0)

    def shake(array):
        if rng.random() < share:
            array *= 1 + size * rng.normal(size=array.shape)

    return shake


def solved(problem, **options):
    """None if the search is so confused that it finds no point."""
    with suppress(cp.SolverError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return hm.solve(problem, **options)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize(("size", "share"), [(1e-7, 1.0), (1e-2, 0.1)])
def test_spoiled_caches_and_programs(name, size, share, monkeypatch):
    case, changed = fresh(name), scribbling(monkeypatch, shaking(size, share))
    data = [np.array(leaf.value, object) for leaf in case.problem.constants()]
    if result := solved(case.problem, time_limit=0.25):
        assert_true(result, case)
    assert changed
    for leaf, before in zip(case.problem.constants(), data, strict=True):
        assert np.ndim(before) == 0 or np.array_equal(leaf.value, before)


@pytest.mark.parametrize("kind", TALL)
def test_spoiled_caches_of_a_reduced_form(kind, monkeypatch):
    sound = hm.solve(build(kind, 1))
    changed = scribbling(monkeypatch, shaking(1e-6, 0.3))
    result = solved(build(kind, 1), time_limit=0.5)
    assert changed and result.status in ("optimal", "inaccurate", "limit")
    assert result.bound <= sound.value + 1e-9 * abs(sound.value)
    assert result.status != "optimal" or result.value == pytest.approx(sound.value, rel=2e-8)


@pytest.mark.parametrize("name", ["ball", "linear_program", "exponential_budget", "semidefinite"])
@pytest.mark.parametrize("part", ["q", "b"])
@pytest.mark.parametrize("factor", [0.5, 1 + 1e-6, 2.0])
def test_clarabel_is_given_another_program(name, part, factor, monkeypatch):
    honest, case, given = Program.by_clarabel, fresh(name), []

    def by_clarabel(program, *rest):
        given.append(replace(program, **{part: factor * getattr(program, part)}))
        return honest(given[-1], *rest)

    monkeypatch.setattr(Program, "by_clarabel", by_clarabel)
    if result := solved(case.problem, time_limit=0.25):
        assert_true(result, case)
    assert given


# Forms and witnesses are plain data


@cache
def offered(name):
    """The form, and the witnesses of a solve."""
    found = heard(build(name, 1) if name in TALL else fresh(name).problem)[1]
    return found[0][1].form, [witness for witness, _ in found], [one.bound for _, one in found]


@pytest.mark.parametrize("name", [*KNOWN, *TALL])
def test_a_form_and_its_witnesses_hold_no_callable(name):
    form, found, _ = offered(name)
    for item in reachable([form, found], lambda item: isinstance(item, Moves)):
        assert not callable(item), item
        assert not module_of(item).startswith(("cvxpy", "hopss_model.compile")), item
        assert not module_of(item).startswith("hopss_model.search"), item


@pytest.mark.parametrize("name", [*KNOWN, *TALL])
def test_a_form_cannot_be_written_to(name):
    assert not writable(offered(name)[0])


@pytest.mark.parametrize("name", [*KNOWN, *TALL])
def test_a_copy_of_the_data_proves_the_same(name):
    form, found, bounds = offered(name)
    (form, found), last = pickle.loads(pickle.dumps((form, found))), None
    for witness, bound in zip(found, bounds, strict=True):
        last = check(form, witness, last)
        assert last.bound == pytest.approx(bound, rel=1e-12, abs=1e-14)


# Corrections


def wrong_corrections(size, rows, rng):
    for moves in Moves:
        for reach in (1e-9, 1e-3, 10.0):
            columns = rng.random(size) < rng.choice([0.7, 1.0])
            weights = 10.0 ** rng.uniform(-20, 20) * rng.random(rows)
            plain = Correction(columns, reach, reach, moves, weights, sparse=rng.random() < 0.3)
            yield plain
            yield replace(plain, limit=1e3 * reach)
            yield replace(plain, cancelled=columns)
            yield replace(plain, weights=spoiled(weights, rng.choice(list(SPOILERS)), rng))
            yield replace(plain, sample=rng.choice([-1, 0, 1]))


@pytest.mark.parametrize("name", KNOWN)
def test_no_correction_gives_a_false_bound(name):
    (form, found, _), rng = offered(name), np.random.default_rng(0)
    dual, bounds = [one for one in found if isinstance(one, Dual)][-1], []
    for size in (0.0, 1e-6, 0.3):

        def shaken(v, size=size):
            return v * (1 + size * rng.normal(size=v.shape))

        multipliers = dual.multipliers._replace(z=shaken(dual.multipliers.z))
        wrong = replace(dual, x=shaken(dual.x), rows=dual.rows.map(shaken), multipliers=multipliers)
        first = check(form, wrong)
        for correction in wrong_corrections(first.excess.size, multipliers.z.size, rng):
            if bound := check(form, correction, first).proof:
                assert_below(bound.value, bound.assumptions, known(name).optimum)
                bounds.append(bound.value)
    assert bounds


# A claim names its form, and no feasible point may beat its bound


def test_a_proof_about_one_form_says_nothing_about_another():
    (form, found, _), other = offered("logistic"), compiled(fresh("logistic").problem)
    shortfall, x = check(form, found[0]), found[0].x
    point, nothing = other.evaluated(x), Proofs.none(other.form)
    with pytest.raises(ValueError, match="another problem"):
        check(other.form, Correction(np.ones(3, bool), 1.0, 1.0), shortfall)
    with pytest.raises(ValueError, match="another problem"):
        closure(point, shortfall.proof, 1e-8, precise=False)
    with pytest.raises(ValueError, match="another problem"):
        conclude(other.form, Proofs.none(form), None, (), Ending.DONE)
    with pytest.raises(ValueError, match="another problem"):
        conclude(
            form, Proofs.none(form), closure(point, nothing.best, 1e-8, False), (), Ending.DONE
        )


def test_a_mixed_up_point_is_only_another_point(monkeypatch):
    case, honest = fresh("logistic"), Progress.at
    monkeypatch.setattr(Progress, "at", lambda progress, x: honest(progress, 0.9 * x))
    result = hm.solve(case.problem, max_iter=5)
    assert_true(result, case)
    assert result.value == pytest.approx(float(case.value(result.x)), rel=1e-12)


@pytest.mark.parametrize("rows", [12, 200_000])
@pytest.mark.slow
def test_a_bound_that_a_feasible_point_beats_is_withdrawn(rows, monkeypatch):
    honest, y, x = witnesses.lower_bound, np.arange(rows) % 2, cp.Variable()

    def overstated(*arguments):
        value, *rest = honest(*arguments)
        return 1.001 * value, *rest

    monkeypatch.setattr(witnesses, "lower_bound", overstated)
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - y)))))
    assert (result.status, result.bound) == ("inaccurate", -np.inf)
    assert "withdrawn" in result.message and result.value == pytest.approx(rows / 4)
    assert "no bound is proved" in str(result)
