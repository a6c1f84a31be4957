"""Time limits, signals, panics and memory, inside Clarabel."""

import signal
import time

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.compile import capacity
from hopss_model.search.conic import calling, memory

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def trend(n=3000):
    x, y = cp.Variable(n), np.sin(np.arange(n) / 40)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.norm1(cp.diff(x, 2))))


def at_iteration(monkeypatch, count, act):
    """Act between two of Clarabel's iterations, outside our callback. Lists the iterations."""
    real, seen = clarabel.DefaultSolver, []

    class Solver:
        def __init__(self, *arguments):
            self.own = real(*arguments)
            self.solve = self.own.solve

        def set_termination_callback(self, callback):
            def watch(info):
                seen.append(info.iterations)
                return act(callback) if len(seen) == count + 1 else callback(info)

            self.own.set_termination_callback(watch)

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)
    return seen


def test_the_time_limit_stops_clarabel(monkeypatch):
    clock, shift = time.perf_counter, [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + shift[0])
    seen = at_iteration(monkeypatch, 3, lambda _: shift.insert(0, 1e4) or False)
    result = hm.solve(trend(), time_limit=1000)
    assert result.status == "limit" and "time_limit" in result.message and seen == [0, 1, 2, 3, 4]


def test_max_iter_limits_clarabel(monkeypatch):
    seen = at_iteration(monkeypatch, -1, None)
    problem = trend()
    result = hm.solve(problem, max_iter=4)
    assert result.status == "limit" and seen == [0, 1, 2, 3, 4]
    assert result.bound <= hm.solve(problem).value <= result.value


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    seen = at_iteration(monkeypatch, 3, lambda send: send.__self__.throw(KeyboardInterrupt))
    problem = trend()
    with pytest.raises(KeyboardInterrupt):
        hm.solve(problem)
    assert seen == [0, 1, 2, 3] and problem.status == "user_limit"
    assert problem.value == pytest.approx(problem.objective.value)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timers")
def test_a_real_signal_is_not_swallowed(monkeypatch, capfd):
    class Rang(BaseException):
        pass

    def ring(*_):
        raise Rang

    real = clarabel.DefaultSolver

    def alarmed(*arguments):
        solver = real(*arguments)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
        return solver

    monkeypatch.setattr(clarabel, "DefaultSolver", alarmed)
    before = signal.signal(signal.SIGVTALRM, ring)
    try:
        with pytest.raises(Rang):
            hm.solve(trend(20_000))
    finally:
        signal.signal(signal.SIGVTALRM, before)
    assert capfd.readouterr() == ("", "")


def test_a_panic_is_a_failed_subproblem(monkeypatch):
    real, calls = clarabel.DefaultSolver, []

    def panicking(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise type("PanicException", (BaseException,), {})("assertion failed")
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", panicking)
    x = cp.Variable(2)
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [cp.norm(x) <= 1]))
    assert result.status == "optimal" and result.value == pytest.approx(16, rel=1e-8)


def test_no_solve_begins_once_the_iterations_are_spent():
    with calling.within(np.inf):
        calling.allow(5)
        calling.spend(5)
        with pytest.raises(ArithmeticError, match="far more"):
            calling.spend()
    calling.spend()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(capacity, "available", lambda: 3e8)


@pytest.mark.parametrize("spelling", ["attribute", "constraint", "atom"])
def test_a_large_semidefinite_cone_is_refused(spelling, little_memory):
    S = cp.Variable((90, 90), **{"PSD" if spelling == "attribute" else "symmetric": True})
    cost = cp.lambda_max(S) if spelling == "atom" else cp.trace(S)
    with pytest.raises(hm.ModelError, match="side 90 is beyond memory") as refusal:
        hm.solve(cp.Problem(cp.Minimize(cost), [S >> 0] * (spelling == "constraint")))
    assert isinstance(refusal.value, cp.SolverError)


def test_a_large_sparse_cone_is_not(little_memory):
    n, t = 90, cp.Variable()
    path = sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])
    result = hm.solve(cp.Problem(cp.Minimize(t), [t * sp.eye_array(n) - path >> 0]))
    assert result.value == pytest.approx(2 * np.cos(np.pi / (n + 1)), rel=1e-7)


def test_a_factor_beyond_memory_is_refused(little_memory):
    rng, n = np.random.default_rng(0), 25_000
    where = np.repeat(np.arange(n), 6), rng.integers(0, n, 6 * n)
    A, x = sp.csr_array((np.ones(6 * n), where), shape=(n, n)), cp.Variable(n)
    with pytest.raises(hm.ModelError, match="factor of the cone program is beyond memory"):
        hm.solve(cp.Problem(cp.Minimize(cp.sum(x)), [A @ x >= 1, x >= 0]))


def test_a_thin_factor_needs_no_probe(little_memory, monkeypatch):
    monkeypatch.delattr(memory, "_probed")
    assert hm.solve(trend(8000)).status == "optimal"
