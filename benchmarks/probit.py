"""A probit fit against statsmodels, by the rules of race.py, on generated data."""

import argparse
import math
import warnings
from functools import partial

import cvxpy as cp
import statsmodels.api as sm
from problems import generated
from race import time_to_error
from scipy.special import log_ndtr
from timing import fastest, require_optimal, timed

import hopss_model as hm


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    fit = generated(parser.parse_args(arguments).rows, 50)
    X, y = fit.X, fit.y

    def problem():
        return cp.Problem(cp.Maximize(cp.sum(hm.log_normcdf(cp.multiply(y, X @ cp.Variable(50))))))

    def by_statsmodels(method, tol):
        stop = {"newton": "tol", "lbfgs": "pgtol"}[method]
        options = {stop: tol} | ({"factr": 10} if method == "lbfgs" else {})
        model = sm.Probit((y + 1) / 2, X, check_rank=False, hasconst=False)
        return model.fit(
            method=method, maxiter=500, disp=False, skip_hessian=True, **options
        ).params

    def likelihood(w):
        return log_ndtr(y * (X @ w)).sum()

    seconds, result = fastest(lambda: timed(hm.solve, problem()))
    require_optimal(result)
    bound = hm.solve(problem(), tol=1e-11).bound
    print(f"probit, {len(X):,} × 50: {seconds:.3f} s")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for method in ("newton", "lbfgs"):
            answer = partial(by_statsmodels, method)
            theirs = time_to_error(answer, lambda w: likelihood(w) / bound - 1, math.inf)[0]
            print(f"statsmodels, {method}: {theirs:.3f} s, {theirs / seconds:.2f}×")
    return result.value, likelihood(by_statsmodels("newton", 1e-8))


if __name__ == "__main__":
    main()
