"""A penalised, constrained logistic fit, beside Clarabel's.

Who sees a doctor at all in a year? The data are the 20,190 rows from the RAND Health Insurance
Experiment that statsmodels ships.
"""

import time

import cvxpy as cp
import numpy as np
from statsmodels.datasets import randhie

import hopss_model as hm


def main():
    data = randhie.load_pandas()
    X, names = data.exog.to_numpy(float), list(data.exog)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = np.where(data.endog > 0, 1.0, -1.0)

    w, b = cp.Variable(len(names), name="w"), cp.Variable(name="b")
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ w + b)))
    # Worse health (good, fair or poor, against excellent) may not lower the odds of a visit.
    health = [names.index(name) for name in ("hlthg", "hlthf", "hlthp")]
    problem = cp.Problem(cp.Minimize(loss + 20 * cp.norm1(w)), [w[health] >= 0])

    result = hm.solve(problem)
    began = time.perf_counter()
    reference = hm.reference(problem)
    seconds = time.perf_counter() - began

    print(f"RAND Health Insurance Experiment: {len(y):,} rows, l1 penalty, sign constraints\n")
    print(f"{'':12} {'status':10} {'value':>16} {'gap':>9} {'seconds':>8}")
    for name, answer, gap, took in [
        ("hopss_model", result, result.gap, result.seconds),
        ("Clarabel", reference, reference.accuracy, seconds),
    ]:
        print(f"{name:12} {answer.status:10} {answer.value:16.8f} {gap:9.1e} {took:8.3f}")
    print("\nThe first gap is certified. The second is an estimate, from a tight solve.\n")
    for name, coefficient in zip(names, w.value, strict=True):
        print(f"{name:8} {coefficient:7.3f}")
    return result, reference


if __name__ == "__main__":
    main()
