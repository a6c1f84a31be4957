"""Models whose work is in ψ, against CVXPY with Clarabel, on generated data."""

import argparse

import cvxpy as cp
import numpy as np
from timing import require_optimal, timed

import hopss_model as hm


def linear_program(n, rng, weight):
    A, x = rng.uniform(size=(n // 2, n)), cp.Variable(n, nonneg=True)
    costs, extra = rng.uniform(1, 2, size=(2, n))
    return cp.Problem(cp.Minimize(costs @ x + weight * (extra @ x)), [A @ x >= A.mean(axis=1)])


def portfolio(n, rng, weight):
    factors, returns = rng.normal(size=(10, n)) / 10, rng.normal(size=n) / 20
    w = cp.Variable(n)
    risk = cp.sum_squares(factors @ w) + cp.sum_squares(w) / 50
    limits = [cp.sum(w) == 1, w >= 0, cp.norm1(w - 1 / n) <= 0.5]
    return cp.Problem(cp.Minimize(risk - weight * (returns @ w)), limits)


def trend(n, rng, weight):
    signal, x = np.cumsum(rng.normal(size=10 * n)), cp.Variable(10 * n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + weight * cp.norm1(cp.diff(x, 2))))


def lasso_with_an_inequality(n, rng, weight):
    X, w = rng.normal(size=(n // 2, 5 * n)), cp.Variable(5 * n)
    y = X[:, :10].sum(axis=1) + rng.normal(size=len(X))
    fit = cp.sum_squares(X @ w - y) / len(X) + weight * cp.norm1(w) / 2
    return cp.Problem(cp.Minimize(fit), [cp.sum(w) <= 2])


MODELS = {
    "linear program": linear_program,
    "portfolio with a turnover limit": portfolio,
    "trend filter": trend,
    "wide lasso with one inequality": lasso_with_an_inequality,
}


def ours(problem):
    result = hm.solve(problem)
    require_optimal(result)
    return result.value


def clarabel(problem):
    return problem.solve(solver="CLARABEL")


def first_and_again(model, n, solve):
    """Seconds for a new problem, and for one whose Parameter has changed; and that one's value."""
    first, again = [], []
    for _ in range(3):
        weight = cp.Parameter(nonneg=True, value=1.0)
        problem = model(n, np.random.default_rng(0), weight)
        first.append(timed(solve, problem)[0])
        weight.value = 1.1
        seconds, value = timed(solve, problem)
        again.append(seconds)
    return min(first), min(again), value


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=300)
    n, values = parser.parse_args(arguments).size, []
    print("| Model | Unknowns | Our seconds | Clarabel's ratio | Solved again | Clarabel's ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, model in MODELS.items():
        unknowns = model(n, np.random.default_rng(0), 1.0).size_metrics.num_scalar_variables
        own, other = (first_and_again(model, n, solve) for solve in (ours, clarabel))
        cells = (f"{own[k]:.3f} | {other[k] / own[k]:.2f}×" for k in (0, 1))
        print(f"| {name} | {unknowns:,} | {' | '.join(cells)} |")
        values.append((own[2], other[2]))
    return values


if __name__ == "__main__":
    main()
