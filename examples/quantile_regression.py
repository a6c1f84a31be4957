"""Quantile regression with constraints.

How often do the heaviest users see a doctor? The data are the 20,190 rows from the RAND Health
Insurance Experiment that statsmodels ships. The counts are full of ties.
"""

import cvxpy as cp
from statsmodels.datasets import randhie

import hopss_model as hm


def main(quantile=0.9):
    data = randhie.load_pandas()
    X, visits, names = data.exog.to_numpy(float), data.endog.to_numpy(float), list(data.exog)

    w, b = cp.Variable(len(names), name="w"), cp.Variable(name="b")
    residual = visits - X @ w - b
    loss = cp.sum(cp.maximum(quantile * residual, (quantile - 1) * residual))
    # Against excellent health, each worse grade adds at least as many visits as the one before.
    good, fair, poor = (w[names.index(name)] for name in ("hlthg", "hlthf", "hlthp"))
    problem = cp.Problem(cp.Minimize(loss), [good >= 0, fair >= good, poor >= fair])

    result = hm.solve(problem)
    print(hm.Model.from_problem(problem), result, sep="\n\n", end="\n\n")
    for name, coefficient in zip(names, w.value, strict=True):
        print(f"{name:8} {coefficient:7.3f}")
    return result, residual.value, problem


if __name__ == "__main__":
    main()
