"""Large models are misread on purpose. The proof is then right about another problem."""

from dataclasses import replace

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest

import hopss_model as hm
from hopss_model.compile.read import rules
from hopss_model.compile.reductions import assembly
from hopss_model.form import atoms

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30_000, 5))
Y = A @ np.arange(5.0) + RNG.normal(size=len(A))


def misread(monkeypatch, name, **changes):
    rule = rules._RULES[name]
    monkeypatch.setitem(rules._RULES, name, lambda *given: replace(rule(*given), **changes))


def huber_fit(A, y, w):
    return cp.sum(cp.huber(A @ w - y))


MODELS = {
    "much data": lambda w: cp.Problem(cp.Minimize(huber_fit(A, Y, w))),
    "many nodes": lambda w: cp.Problem(
        cp.Minimize(sum(cp.huber(a @ w - y) for a, y in zip(A[:200], Y, strict=False)))
    ),
    "chunks": lambda w: hm.Model.from_chunks(
        lambda A, y: huber_fit(A, y, w), da.from_array(A, (10_000, 5)), Y
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_misread_objective(name, monkeypatch):
    assert hm.solve(MODELS[name](cp.Variable(5))).status == "optimal"
    misread(monkeypatch, "huber", kind=atoms.Huber(1.001))
    result = hm.solve(MODELS[name](cp.Variable(5)))
    assert (result.status, result.bound) == ("inaccurate", -np.inf) and "misread" in result.message


def test_a_misread_geometric_program(monkeypatch):
    x = cp.Variable(3, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 1 / cp.prod(x)))
    assert hm.solve(problem, gp=True).value == pytest.approx(4)
    monkeypatch.setattr(
        "hopss_model.compile.reductions.logarithms._Logarithms._of_sum",
        lambda _, __, u: cp.sum(u) / 3,
    )
    assert hm.solve(cp.Problem(problem.objective), gp=True).status != "optimal"


def test_a_misread_budget(monkeypatch):
    w = cp.Variable(5)
    limit = 1.1 * huber_fit(A, Y, np.arange(5.0)).value
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w)), [huber_fit(A, Y, w) <= limit])
    assert hm.solve(problem).status == "optimal"
    misread(monkeypatch, "huber", kind=atoms.Huber(0.999))
    monkeypatch.setattr("hopss_model.search.run._is_final", lambda *_: True)
    result = hm.solve(cp.Problem(problem.objective, problem.constraints))
    assert result.status == "inaccurate" and "as it is written" in result.message


def test_an_eliminated_variable_that_is_filled_in_wrongly(monkeypatch):
    w, r = cp.Variable(5), cp.Variable(len(A))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(r)), [r == A @ w - Y])
    widened = assembly.Reduction.widened
    signs = np.r_[-np.ones(len(A)), np.ones(5)]  # which leave the objective as it is
    monkeypatch.setattr(
        assembly.Reduction, "widened", lambda reduction, x: signs * widened(reduction, x)
    )
    monkeypatch.setattr("hopss_model.search.run._is_final", lambda *_: True)
    result = hm.solve(problem)
    assert result.status == "inaccurate" and "as it is written" in result.message


def test_a_ray_of_a_misread_model(monkeypatch):
    w = cp.Variable(5)
    rows = np.abs(A) / len(A)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(rows @ w)) - 2 * rows.sum(axis=0) @ w))
    assert hm.solve(problem).status == "optimal"
    misread(monkeypatch, "exp", kind=atoms.Logistic())
    result = hm.solve(cp.Problem(problem.objective))
    assert result.status == "inaccurate" and "the ray" in result.message
    assert result.direction is None
