"""Race a quantile fit, an SVM and a CVaR portfolio, by the rules of race.py, on generated data."""

import argparse
import math
import warnings
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
from problems import generated
from race import ERROR, time_to_error
from rivals import clarabel
from scipy.optimize import linprog
from sklearn.svm import LinearSVC
from timing import cold_solve, require_optimal

import hopss_model as hm


@dataclass(frozen=True)
class Quantile:
    X: np.ndarray
    y: np.ndarray
    q: float = 0.8

    def problem(self):
        w, b = cp.Variable(self.X.shape[1], name="w"), cp.Variable(name="b")
        r = self.y - self.X @ w - b
        return cp.Problem(cp.Minimize(cp.sum(cp.maximum(self.q * r, (self.q - 1) * r))))

    def value(self, x):
        r = self.y - self.X @ x[:-1] - x[-1]
        return np.maximum(self.q * r, (self.q - 1) * r).sum()

    def specialists(self):
        if find_spec("pinball"):
            yield from ((f"pinball-qr {m}", partial(self._pinball, m)) for m in ("pfn", "fn"))

    def _pinball(self, method, _tol):
        from pinball import QuantileRegressor

        model = QuantileRegressor(self.q, method).fit(self.X, self.y)
        return np.r_[model.coef_, model.intercept_]


@dataclass(frozen=True)
class Svm:
    X: np.ndarray
    y: np.ndarray
    C: float = 0.1

    def problem(self):
        w = cp.Variable(self.X.shape[1], name="w")
        loss = cp.sum(cp.pos(1 - cp.multiply(self.y, self.X @ w)))
        return cp.Problem(cp.Minimize(self.C * loss + cp.sum_squares(w) / 2))

    def value(self, w):
        return self.C * np.maximum(1 - self.y * (self.X @ w), 0).sum() + w @ w / 2

    def specialists(self):
        yield "LIBLINEAR", self._liblinear
        if find_spec("rehline"):
            yield "ReHLine", self._rehline

    def _liblinear(self, tol):
        model = LinearSVC(loss="hinge", C=self.C, fit_intercept=False, tol=tol, max_iter=10**6)
        return model.fit(self.X, self.y).coef_[0]

    def _rehline(self, tol):
        from rehline import plqERM_Ridge

        model = plqERM_Ridge({"name": "svm"}, C=self.C, tol=tol, max_iter=10**6)
        return model.fit(self.X, self.y).coef_


@dataclass(frozen=True)
class Cvar:
    """The long-only portfolio whose worst twentieth of the scenarios loses least."""

    X: np.ndarray

    def problem(self):
        w = cp.Variable(self.X.shape[1], name="w", nonneg=True)
        risk = cp.sum_largest(-self.X @ w, len(self.X) // 20)
        return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])

    def value(self, w):
        w = np.maximum(w, 0)
        return -np.sort(self.X @ w / w.sum())[: len(self.X) // 20].sum()

    def specialists(self):
        yield from ((f"HiGHS {m}", partial(self._highs, f"highs-{m}")) for m in ("ds", "ipm"))

    def _highs(self, method, _tol):
        """The dual program, which has one constraint for each asset."""
        m, n = self.X.shape
        rows = {"A_ub": np.c_[self.X.T, np.ones(n)], "b_ub": np.zeros(n)}
        rows |= {"A_eq": np.r_[np.ones(m), 0][None], "b_eq": [m // 20]}
        bounds = [(0, 1)] * m + [(None, None)]
        found = linprog(np.r_[np.zeros(m), -1], **rows, bounds=bounds, method=method)
        return -found.ineqlin.marginals


def quantile(rows):
    fit = generated(rows, 20, "squared")
    return Quantile(fit.X, fit.y)


def cases(rows):
    classes, random = generated(rows, 50), np.random.default_rng(0)
    returns = random.standard_t(5, (rows // 2, 40)) * random.uniform(0.5, 2, 40)
    returns = (returns + random.standard_t(5, (rows // 2, 1)) + 0.05) / 100
    return {"quantile": quantile(rows), "SVM": Svm(classes.X, classes.y), "CVaR": Cvar(returns)}


def race(name, case, limit):
    ours, result = cold_solve(case)
    require_optimal(result)
    bound = max(result.bound, hm.solve(case.problem(), tol=ERROR / 10).bound)

    def error(x):
        if (excess := (case.value(x) - bound) / abs(bound)) < -1e-12:
            raise SystemExit(f"{name}: an answer beats the certified bound by {-excess:.1e}")
        return excess

    best, winner = math.inf, ""
    for rival, answer in case.specialists():
        seconds = time_to_error(answer, error, min(5 * best, limit / 2))[0]
        best, winner = min((best, winner), (seconds, rival))
    conic = clarabel(case, limit)[0]
    cells = [name, "{:,} × {:,}".format(*case.X.shape), f"{ours:.3f}"]
    cells += [winner, f"{best / ours:.2f}×"] if winner else ["none reaches 1e-8", ""]
    print("|", " | ".join(cells), f"| {'> ' * (conic >= limit)}{conic / ours:.0f}× |", flush=True)
    return winner


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--limit", type=float, default=20, help="Clarabel's seconds (default 20)")
    options = parser.parse_args(arguments)
    print("| Problem | Size | Our seconds | Best specialist | Its ratio | Clarabel's ratio |")
    print("|---|--:|--:|---|--:|--:|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        winners = [race(*named, options.limit) for named in cases(options.rows).items()]
    sizes = (2 * options.rows, 20 * options.rows)
    (few, first), (many, second) = (cold_solve(quantile(rows)) for rows in sizes)
    require_optimal(first, second)
    print("\nA quantile fit of {:,} and {:,} rows:".format(*sizes), f"{few:.2f} s and {many:.2f} s")
    return winners


if __name__ == "__main__":
    main()
