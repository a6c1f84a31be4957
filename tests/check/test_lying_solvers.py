"""A solve whose parts lie may end "inaccurate", or find no start. It never says what is false."""

from contextlib import suppress
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from catalogue.known import assert_true, fresh
from check.spoiling import spoiled

import hopss_model as hm
from hopss_model.search.conic.program import Infeasible, Program
from hopss_model.search.routes import method
from hopss_model.search.witnesses.tangents import Tangents

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

CONIC = ["timestamp_and_slack_inequality", "ball", "linear_program", "exponential_budget"]
STRUCTURED = ["logistic", "timestamp", "lasso_with_intercept", "group_lasso", "box", "simplex"]
SPOILERS = ["noise of 1e-10", "noise of 0.0001", "times 0.5", "times -1", "one nan"]


def solved(name, lies):
    """`lies` grows with each lie that is told."""
    case = fresh(name)
    for steps in (4, 50):  # the method alone, and the whole problem by Clarabel first
        with suppress(cp.SolverError):
            assert_true(hm.solve(case.problem, max_iter=steps), case)
    assert lies


def lying_clarabel(patch, change):
    honest, lies = clarabel.DefaultSolver, []

    def solver(*arguments):
        own = honest(*arguments)

        def solve():
            answer = own.solve()
            told = {name: np.array(getattr(answer, name)) for name in "xsz"} | {"status": "Solved"}
            lies.append(change(told))
            return SimpleNamespace(**told | lies[-1], iterations=answer.iterations)

        return SimpleNamespace(solve=solve, set_termination_callback=own.set_termination_callback)

    patch.setattr(clarabel, "DefaultSolver", solver)
    return lies


@pytest.mark.parametrize("name", CONIC)
@pytest.mark.parametrize("status", ["PrimalInfeasible", "DualInfeasible"])
def test_clarabel_gives_a_false_status(name, status, monkeypatch):
    solved(name, lying_clarabel(monkeypatch, lambda told: {"status": status}))


@pytest.mark.parametrize("name", CONIC)
@pytest.mark.parametrize("spoiler", ["noise of 1e-07", "times 0.5", "one nan"])
def test_clarabel_calls_a_wrong_answer_solved(name, spoiler, monkeypatch):
    rng = np.random.default_rng(0)

    def change(told):
        return {part: spoiled(told[part], spoiler, rng) for part in "xz"}

    solved(name, lying_clarabel(monkeypatch, change))


@pytest.mark.parametrize("name", CONIC)
@pytest.mark.parametrize("part", ["y", "z"])
@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.slow
def test_a_program_reports_no_error_in_a_wrong_solution(name, part, spoiler, monkeypatch):
    honest, rng, lies = Program.solve, np.random.default_rng(1), []

    def solve(*arguments, **keywords):
        found = honest(*arguments, **keywords)
        lies.append(spoiled(getattr(found, part), spoiler, rng))
        return found._replace(error=0.0, **{part: lies[-1]})

    monkeypatch.setattr(Program, "solve", solve)
    solved(name, lies)


@pytest.mark.parametrize("name", CONIC)
def test_a_program_calls_itself_infeasible(name, monkeypatch):
    honest, lies = Program.solve, []

    def solve(program, *arguments, **keywords):
        lies.append(honest(program, *arguments, **keywords).z)
        raise Infeasible([lies[-1], -lies[-1], np.ones(program.b.size)])

    monkeypatch.setattr(Program, "solve", solve)
    solved(name, lies)


def lying_method(patch, change):
    honest, lies = method.iterates, []

    def iterates(problem, start, options):
        for state in honest(problem, start, options):
            lies.append(change(problem.oracle, state.x))
            yield state._replace(x=lies[-1])

    patch.setattr(method, "iterates", iterates)
    return lies


@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_the_method_reports_its_value_at_another_point(name, spoiler, monkeypatch):
    rng = np.random.default_rng(2)

    def change(oracle, point):
        return point._replace(x=spoiled(point.x, spoiler, rng))

    solved(name, lying_method(monkeypatch, change))


@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.parametrize("shift", [-1.0, 0.0])
def test_the_method_calls_a_wrong_point_stationary(name, shift, monkeypatch):
    def change(oracle, point):
        wrong = oracle.at(0.9 * point.x)
        return wrong._replace(value=wrong.value + shift, gradient=0 * wrong.gradient)

    solved(name, lying_method(monkeypatch, change))


@pytest.mark.parametrize("name", STRUCTURED)
def test_a_dual_point_changes_each_time_that_it_is_asked_for(name, monkeypatch):
    honest, rng, lies = Tangents.__call__, np.random.default_rng(3), []

    def fickle(tangents, block):
        lies.append(spoiled(honest(tangents, block), rng.choice(SPOILERS[:3]), rng))
        return lies[-1]

    monkeypatch.setattr(Tangents, "__call__", fickle)
    solved(name, lies)
