"""How time and memory grow with the data, on generated logistic fits.

Extra memory is the peak that Python and NumPy allocate during a solve, beyond the built problem.
"""

import argparse
import tracemalloc

import scipy.sparse as sp
from problems import generated
from timing import cold_solve, require_optimal

import hopss_model as hm


def measure(name, fit):
    seconds, result = cold_solve(fit)
    require_optimal(result)
    problem, X = fit.problem(), fit.X
    # Tracing slows a solve, so memory gets a run of its own.
    tracemalloc.start()
    hm.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes
    print(
        f"| {name} | {X.shape[0]:,} × {X.shape[1]:,} | {seconds:.3f} | {size / 1e6:.0f} "
        f"| {peak / 1e6:.0f} | {peak / size:.2f} |",
        flush=True,
    )
    return seconds, peak


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="of the smaller dense problem")
    rows = parser.parse_args(arguments).rows
    print("| Generated data | Size | Seconds | Data, MB | Extra memory, MB | Extra / data |")
    print("|---|--:|--:|--:|--:|--:|")
    small, large = (measure("dense, ridge", generated(k * rows, 100, l2=1e-4))[0] for k in (1, 10))
    wide = {"rows": rows // 5, "columns": 60_000, "per_row": 50}
    peak = max(
        measure("sparse, ridge", generated(**wide, l2=1e-4))[1],
        measure("sparse, l1", generated(**wide).with_l1(0.05))[1],
    )
    print(f"\nTen times the rows take {large / small:.1f} times as long.")
    print(f"One dense 60,000 × 60,000 matrix would take {8 * 60_000**2 / 1e6:,.0f} MB.")
    return peak


if __name__ == "__main__":
    main()
