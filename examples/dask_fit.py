"""A fit on a local Dask cluster; it needs the extra [dask]. The workers generate the data."""

import cvxpy as cp
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import hopss_model as hm


def main(rows=200_000, columns=20):
    truth = np.r_[1.0, -1.0, 0.5, np.zeros(columns - 3)]
    w = cp.Variable(columns, name="w")

    def loss(X, y):
        return cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / rows

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        rng = da.random.default_rng(0)
        X = rng.standard_normal((rows, columns), chunks=(rows // 4, columns))
        y = da.sign(X @ truth + rng.logistic(size=rows, chunks=rows // 4))
        result = hm.solve(hm.Model.from_chunks(loss, X, y, psi=0.004 * cp.norm1(w)))

    print(f"{rows:,} generated rows\n{result}\n\nw = {w.value.round(2)}")
    return result, truth


if __name__ == "__main__":
    main()
