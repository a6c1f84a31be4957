"""Threads: how many, the same bits each time, and getting on with BLAS, forks and other callers."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hopss_model as hm
from hopss_model.kernels import COMPILED, counting, products_of, threads, using_threads
from hopss_model.search.oracle import Oracle

X = np.random.default_rng(0).normal(size=(20_000, 30))


def fit():
    w = cp.Variable(30)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(X @ w + X[:, 0] ** 3)) + 9 * cp.norm1(w)))


def run(code, **environment):
    code = f"import os, numpy as np, hopss_model as hm\n{code}"
    arguments, own = [sys.executable, "-P", "-c", code], os.environ | environment
    return subprocess.run(arguments, env=own, text=True, capture_output=True, timeout=120)


def test_the_environment_chooses_the_kernels():
    assert hm.kernels() == ("compiled" if COMPILED else "numpy")
    assert run("print(hm.kernels())", HOPSS_KERNELS="numpy").stdout == "numpy\n"
    assert "HOPSS_KERNELS must be" in run("", HOPSS_KERNELS="fast").stderr


@pytest.mark.parametrize(("setting", "count"), [("", 6), ("2", 2), ("4,1", 4), ("9", 6), ("0", 6)])
def test_the_default_count(setting, count, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.allowed_threads() == count


@pytest.mark.parametrize(("text", "count"), [("250000 100000", 3), ("max 100000", 256)])
def test_a_containers_quota(text, count, tmp_path):
    (tmp_path / "cpu.max").write_text(text + "\n")
    assert threads._quota(tmp_path) == count


@pytest.mark.parametrize("bad", [0, -1, 1.5, "2", True])
def test_a_bad_count(bad):
    for entry in (hm.solve, hm.certify):
        with pytest.raises(hm.ModelError, match="threads must be an integer"):
            entry(fit(), threads=bad)


def test_each_entry_point_uses_its_count(monkeypatch):
    seen, real = set(), Oracle.at
    monkeypatch.setattr(Oracle, "at", lambda *a: seen.add(threads.thread_count()) or real(*a))
    weight, problem = cp.Parameter(nonneg=True), fit()
    hm.solve(problem, threads=3)
    hm.certify(problem, threads=4)
    scaled = cp.Problem(cp.Minimize(weight * problem.objective.expr))
    hm.path(scaled, weight, [1, 2], threads=5)
    problem.solve(solver="HOPSS", threads=6)
    assert seen == {3, 4, 5, 6}


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_count_gives_the_same_bits_whoever_else_is_solving(count):
    first = hm.solve(fit(), threads=count)
    with ThreadPoolExecutor(3) as pool:
        others = list(pool.map(lambda own: hm.solve(own, threads=count), [fit(), fit(), fit()]))
    assert all(np.array_equal(first.x, own.x) and first.bound == own.bound for own in others)


def test_blas_is_held_while_any_solve_runs_and_then_given_back():
    def counts():
        pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    seen = []

    def inner(_):
        other = threading.Thread(target=using_threads(2)(lambda: None))
        other.start()
        other.join()
        seen.append(counts())
        raise KeyError

    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.raises(KeyError):
            hm.solve(fit(), threads=1, callback=inner)
        assert seen[0] <= {1} and counts() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_of_fork_has_threads_of_its_own():
    code = """
import threading
from hopss_model.kernels import products_of, using_threads
own, u = products_of(np.ones((20000, 30))), np.ones(20000)
def passes(count):
    with using_threads(3):
        return all(own.tdot(u)[0] == 20000 for _ in range(count))
threading.Thread(target=passes, args=(10**9,), daemon=True).start()
for _ in range(10):
    assert passes(5)
    if not (child := os.fork()):
        os._exit(0 if passes(20) else 1)
    assert os.waitpid(child, 0)[1] == 0
print("done", flush=True)
os._exit(0)
"""
    assert run(code).stdout == "done\n"


def test_other_threads_run_during_a_pass(compiled):
    """With switches put off, another thread runs only while the GIL is released."""
    own, u, passes = products_of(X), np.ones(len(X)), [0]
    go, interval = threading.Event(), sys.getswitchinterval()
    other = threading.Thread(target=lambda: go.wait() and passes.append(0))
    other.start()
    sys.setswitchinterval(100)
    try:
        go.set()
        with counting(1):
            while len(passes) == 1 and passes[0] < 20_000:
                own.tdot(u)
                passes[0] += 1
        assert len(passes) == 2
    finally:
        sys.setswitchinterval(interval)
        other.join()
