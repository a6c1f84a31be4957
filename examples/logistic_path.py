"""A sparse logistic path and its plot.

The data are the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, which
scikit-learn ships.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import hopss_model as hm


def main(picture=None):
    data = load_breast_cancer()
    X, y = scale(data.data), 2.0 * data.target - 1
    w, b = cp.Variable(X.shape[1], name="w"), cp.Variable(name="b")
    penalty = cp.Parameter(nonneg=True)
    loss = cp.mean(cp.logistic(-cp.multiply(y, X @ w + b)))
    problem = cp.Problem(cp.Minimize(loss + penalty * cp.norm1(w)))

    penalties = np.geomspace(0.4, 0.002, 25)
    results = hm.path(problem, penalty, penalties)
    coefficients = np.array([result.x[: w.size] for result in results])  # x is w, then b
    for value, result, row in zip(penalties, results, coefficients, strict=True):
        used = np.count_nonzero(row)
        print(f"penalty {value:.4f}  {used:2} features  {result.status}, gap {result.gap:.0e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.semilogx(penalties, coefficients)
    left.set(xlabel="l1 penalty", ylabel="coefficient", title="Breast cancer: the path")
    left.invert_xaxis()
    hm.solve(problem, warm_start=False).plot(right).set_title("A cold solve at the last penalty")
    picture = picture or Path(__file__).with_suffix(".png")
    figure.savefig(picture, dpi=120)
    print(f"wrote {picture}")
    return results, coefficients


if __name__ == "__main__":
    main()
