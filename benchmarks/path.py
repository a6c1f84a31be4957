"""A path of 20 l1 penalties, against celer's and scikit-learn's. The data are generated.

A rival is timed at the loosest tolerance at which all of its answers are within 1e-8 of our bounds.
The models have no intercept, since celer's logistic path has none.
"""

import argparse
import math
import warnings
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from problems import generated
from race import time_to_error
from sklearn.linear_model import LogisticRegression, lasso_path
from timing import fastest, require_optimal, timed

import hopss_model as hm

_PATIENCE = 8  # times our own seconds, after which a rival's tolerance is tightened no further


def ours(fit, penalties, tol=1e-8):
    w, penalty = cp.Variable(fit.X.shape[1]), cp.Parameter(nonneg=True)
    t = fit.X @ w
    logistic = fit.loss == "logistic"
    loss = (
        cp.sum(cp.logistic(-cp.multiply(fit.y, t))) if logistic else cp.sum_squares(t - fit.y) / 2
    )
    problem = cp.Problem(cp.Minimize(loss / fit.y.size + penalty * cp.norm1(w)))
    return timed(partial(hm.path, tol=tol), problem, penalty, penalties)


def rivals(fit, penalties):
    """By name, a function from a tolerance to the coefficients at each penalty."""
    X, y = fit.X.tocsc() if sp.issparse(fit.X) else np.asfortranarray(fit.X), fit.y

    def liblinear(tol):
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": tol}
        fits = (LogisticRegression(C=1 / (l1 * y.size), **options) for l1 in penalties)
        return [own.fit(fit.X, y).coef_[0] for own in fits]

    def scikit_learn(tol):
        return lasso_path(X, y, alphas=penalties, tol=tol, max_iter=100_000)[1].T

    def celer(tol):
        from celer import celer_path

        kind, unit = ("logreg", y.size) if fit.loss == "logistic" else ("lasso", 1)
        return celer_path(X, y, kind, alphas=unit * penalties, tol=tol)[1].T

    found = {"celer": celer} if find_spec("celer") else {}
    return found | (
        {"liblinear": liblinear} if fit.loss == "logistic" else {"lasso_path": scikit_learn}
    )


def measure(name, fit, least):
    """The path falls from the penalty that makes w zero to `least` times that."""
    top = np.abs(fit.y @ fit.X).max() / fit.y.size / (2 if fit.loss == "logistic" else 1)
    penalties = top * np.geomspace(1, least, 20)
    seconds, results = fastest(partial(ours, fit, penalties))
    require_optimal(*results)
    bounds = np.array([result.bound for result in ours(fit, penalties, 1e-10)[1]])

    def error(path):
        pairs = zip(penalties, path, strict=True)
        values = np.array([replace(fit, l1=l1).value(np.r_[w, 0]) for l1, w in pairs])
        if np.any(values < bounds * (1 - 1e-12)):
            raise SystemExit(f"{name}: an answer beats the certified bound")
        return np.max(values / bounds - 1)

    tries, patience = [], 1 + _PATIENCE * seconds
    for rival, answer in rivals(fit, penalties).items():
        own, curve = time_to_error(answer, error, patience)
        tries.append((min(own, curve[-1][0]), own == math.inf, rival))
    best, cut_off, winner = min(tries, key=lambda one: (one[1], one[0]))
    ratio = f"> {best / seconds:.0f}× (short of 1e-8)" if cut_off else f"{best / seconds:.2f}×"
    size = "{:,} × {:,}".format(*fit.X.shape)
    print(f"| {name} | {size} | {seconds:.3f} | {winner} | {ratio} |", flush=True)
    return winner


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="of the tall problem")
    rows = parser.parse_args(arguments).rows
    print("| Generated data | Size | Our seconds | Best rival | Its ratio |")
    print("|---|--:|--:|---|--:|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            measure("dense logistic", generated(rows, 50), 0.01),
            measure("dense lasso", generated(rows // 40, rows // 4, "squared"), 0.01),
            measure("sparse logistic", generated(rows // 2, 2 * rows, per_row=50), 0.01),
            measure("sparse lasso", generated(rows // 2, 2 * rows, "squared", 50), 0.01),
        ]


if __name__ == "__main__":
    main()
