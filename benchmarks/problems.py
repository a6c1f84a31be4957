"""The benchmarks' problems: generated, shipped with installed packages, or in LIBSVM files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Fit:
    """The mean loss of Xw + b, plus l1·‖w‖₁ + l2·‖w‖²/2 + tv·Σ|wⱼ₊₁ − wⱼ|, with ‖w‖ ≤ radius."""

    X: Any
    y: np.ndarray
    loss: str = "logistic"  # with y = ±1; or "poisson", or "squared"
    l1: Any = 0.0
    l2: float = 0.0
    tv: float = 0.0
    radius: float | None = None

    @property
    def group(self):
        return "general" if self.tv or self.radius else "wide" if self.X.shape[1] > 1000 else "tall"

    def problem(self):
        w, b = cp.Variable(self.X.shape[1], name="w"), cp.Variable(name="b")
        t = self.X @ w + b
        if self.loss == "logistic":
            total = cp.sum(cp.logistic(-cp.multiply(self.y, t)))
        elif self.loss == "poisson":
            total = cp.sum(cp.exp(t)) - self.y @ t
        else:
            total = cp.sum_squares(t - self.y) / 2
        objective = total / self.y.size
        for weight, term in [(self.l1, cp.norm1), (self.l2 / 2, cp.sum_squares), (self.tv, cp.tv)]:
            if isinstance(weight, cp.Parameter) or weight:
                objective += weight * term(w)
        limits = [cp.norm(w) <= self.radius] if self.radius else []
        return cp.Problem(cp.Minimize(objective), limits)

    def value(self, x):
        """The objective at x = (w, b) by NumPy alone, so that all answers have the same judge."""
        w, t = x[:-1], self.X @ x[:-1] + x[-1]
        if self.radius and np.linalg.norm(w) > self.radius * (1 + 1e-8):
            return np.inf
        if self.loss == "logistic":
            losses = np.logaddexp(0, -self.y * t)
        else:
            losses = np.exp(t) - self.y * t if self.loss == "poisson" else (t - self.y) ** 2 / 2
        penalty = self.l1 * np.abs(w).sum() + self.tv * np.abs(np.diff(w)).sum()
        return losses.mean() + penalty + self.l2 * (w @ w) / 2

    def with_l1(self, share):
        """With this share of the least l1 penalty that makes w zero."""
        slope = np.abs(self.X.T @ (self.y - self.y.mean())).max() / self.y.size
        return replace(self, l1=share * slope / (2 if self.loss == "logistic" else 1))


def generated(rows, columns, loss="logistic", per_row=None, **terms):
    """Correlated dense columns; or `per_row` entries in each row, some columns being rare."""
    rng = np.random.default_rng(0)
    if per_row:
        at = (columns * rng.random(rows * per_row) ** 3).astype(np.int32)
        starts = np.arange(0, at.size + 1, per_row, dtype=np.int32)
        X = sp.csr_array((rng.random(at.size), at, starts), shape=(rows, columns))
        X.sum_duplicates()
    else:
        X = rng.standard_normal((rows, columns))
        X += rng.standard_normal((rows, 1))
    t = X @ (rng.standard_normal(columns) * (np.arange(columns) < 50))
    t = (t - t.mean()) / t.std()
    if loss == "logistic":
        y = np.sign(2 * t + rng.logistic(size=rows))
    else:
        y = rng.poisson(np.exp(t / 2)) if loss == "poisson" else t + rng.normal(0, 0.5, rows)
    return Fit(X, y.astype(float), loss, **terms)


def one_hot(rows, levels, **terms):
    """Crossed factors whose levels are very uneven, with rare events."""
    rng, levels = np.random.default_rng(0), np.array(levels)
    codes = (levels * rng.random((rows, levels.size)) ** 3).astype(int) + np.cumsum(levels) - levels
    starts = np.arange(0, codes.size + 1, levels.size, dtype=np.int32)
    parts = np.ones(codes.size), codes.ravel().astype(np.int32), starts
    X = sp.csr_array(parts, shape=(rows, levels.sum()))
    t = X @ rng.normal(0, 0.4, X.shape[1]) - 2
    return Fit(X, np.sign(t + rng.logistic(size=rows)), **terms)


def randhie(**terms):
    """Visits to a doctor in the RAND Health Insurance Experiment, from statsmodels."""
    from statsmodels.datasets import randhie

    data = randhie.load_pandas()
    return Fit(data.exog.to_numpy(float), data.endog.to_numpy(float), "poisson", **terms)


def digits(degree=1, **terms):
    """Odd against even in Alpaydin and Kaynak's handwritten digits, from scikit-learn."""
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import PolynomialFeatures

    X, digit = load_digits(return_X_y=True)
    X = PolynomialFeatures(degree, include_bias=False).fit_transform(X / 16)
    return Fit(X, 2.0 * (digit % 2) - 1, **terms)


PROBLEMS = {
    "randhie, Poisson ridge": lambda: randhie(l2=1e-4),
    "digits, logistic ridge": lambda: digits(l2=1e-4),
    "generated, logistic ridge": lambda: generated(50_000, 100, l2=1e-4),
    "generated, logistic l1": lambda: generated(20_000, 100).with_l1(0.01),
    "generated sparse, Poisson ridge": lambda: generated(50_000, 200, "poisson", 10, l2=1e-4),
    "digit pixel pairs, logistic l1": lambda: digits(degree=2).with_l1(0.05),
    "generated, lasso": lambda: generated(300, 5000, "squared").with_l1(0.05),
    "generated sparse, logistic l1": lambda: generated(10_000, 60_000, per_row=50).with_l1(0.05),
    "generated sparse, logistic ridge": lambda: generated(50_000, 100_000, per_row=50, l2=2e-5),
    "generated one-hot, logistic ridge": lambda: one_hot(200_000, (10, 100, 2000, 20_000), l2=5e-6),
    "digits, logistic total variation": lambda: digits(l2=1e-4, tv=1e-3),
    "generated, logistic in a ball": lambda: generated(10_000, 50, radius=1.0),
}


def libsvm_fits(folder):
    """A ridge fit and an l1 fit for each file: logistic if it has two labels, else squared."""
    from sklearn.datasets import load_svmlight_file

    for path in sorted(path for path in Path(folder).iterdir() if path.is_file()):
        try:
            X, y = load_svmlight_file(str(path))
        except ValueError:
            yield f"{path.name} is not in LIBSVM format", None
            continue
        # The specialists take 32-bit indices only.
        X = sp.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
        binary = np.unique(y).size == 2
        fit = Fit(X, np.where(y == y.max(), 1.0, -1.0)) if binary else Fit(X, y, "squared")
        yield f"{path.name}, {fit.loss} ridge", replace(fit, l2=1 / y.size)
        yield f"{path.name}, {fit.loss} l1", fit.with_l1(0.05)
