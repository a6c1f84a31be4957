"""A path of 20 l1 penalties, against one cold solve at the smallest. The data are generated."""

import argparse
from dataclasses import replace

import cvxpy as cp
import numpy as np
from problems import generated
from timing import cold_solve, fastest, require_optimal, timed

import hopss_model as hm


def measure(name, fit, least):
    """The path falls from the penalty that makes w zero to `least` times that."""
    penalties = np.geomspace(1, least, 20) * fit.with_l1(1).l1
    penalty = cp.Parameter(nonneg=True)
    along = replace(fit, l1=penalty)
    whole, results = fastest(lambda: timed(hm.path, along.problem(), penalty, penalties))
    one, cold = cold_solve(replace(fit, l1=penalties[-1]))
    require_optimal(cold, *results)
    size = "{:,} × {:,}".format(*fit.X.shape)
    print(f"| {name} | {size} | {one:.3f} | {whole:.3f} | {whole / one:.1f}× |", flush=True)
    return results[-1].value, cold.value


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000, help="of the tall problem")
    rows = parser.parse_args(arguments).rows
    print("| Generated data | Size | Cold solve, seconds | Path, seconds | Ratio |")
    print("|---|--:|--:|--:|--:|")
    return [
        measure("dense logistic", generated(rows, 100), 0.01),
        measure("dense lasso", generated(rows // 100, rows // 10, "squared"), 0.05),
        measure("sparse logistic", generated(rows // 5, rows, per_row=50), 0.05),
    ]


if __name__ == "__main__":
    main()
