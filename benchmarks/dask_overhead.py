"""What Dask adds to a pass over the rows, on a local cluster of two worker processes.

The chunks are generated and so small that a pass is nearly all overhead.
"""

import argparse
import statistics

import cvxpy as cp
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from problems import generated
from timing import require_optimal, timed

import hopss_model as hm


def seconds_a_pass(model, passes):
    # A new point each time, because a block remembers its last ones.
    points = np.random.default_rng(0).normal(0, 0.1, (passes, model.oracle.n))
    return statistics.median(timed(model.oracle.gradient, x)[0] for x in points)


def measure(chunks, passes):
    fit, w = generated(500 * chunks, 100), cp.Variable(100)

    def loss(X, y):
        return cp.sum(cp.logistic(-cp.multiply(y, X @ w)))

    spread = hm.Model.from_chunks(loss, da.from_array(fit.X, (500, 100)), fit.y, cp.norm1(w))
    local = hm.Model(loss(fit.X, fit.y), cp.norm1(w))
    here, there = (1e3 * seconds_a_pass(model, passes) for model in (local, spread))
    rows, calls = spread.oracle.rows, []
    add_up = rows.sum
    rows.sum = lambda function, *rest: calls.append(function.__name__) or add_up(function, *rest)
    results = hm.solve(spread), hm.solve(local)
    require_optimal(*results)
    print(
        f"| {chunks} | {here:.1f} | {there:.1f} | {there - here:.1f} "
        f"| {len(calls)} | {calls.count('as_dense')} |",
        flush=True,
    )
    return [result.value for result in results]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--passes", type=int, default=30)
    options = parser.parse_args(arguments)
    print("| Chunks | In memory, ms | On Dask, ms | Overhead, ms | Passes a solve | Hessians |")
    print("|--:|--:|--:|--:|--:|--:|")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        return [measure(chunks, options.passes) for chunks in options.chunks]


if __name__ == "__main__":
    main()
