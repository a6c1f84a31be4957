"""The solvers that a user would otherwise pick. Each answers with x = (w, b)."""

import multiprocessing
import time
import warnings
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import linear_model


def specialists(fit):
    """By name, a function from a tolerance to x, for each installed solver of this model."""
    if fit.group == "general":
        return {}
    # Each gets the layout that it prefers, outside the timing.
    by_column = fit.X.tocsc() if sp.issparse(fit.X) else np.asfortranarray(fit.X)
    return {
        name: partial(_answer, make, by_column if fit.l1 else fit.X, y)
        for name, make, y in _estimators(fit)
    }


def _answer(make, X, y, tol):
    model = make(tol=tol).fit(X, y)
    return np.r_[np.ravel(model.coef_), np.ravel(model.intercept_)]


def _estimators(fit):
    for name, make in _scikit_learn(fit):
        yield f"scikit-learn {name}", make, fit.y
    if fit.l1 and fit.loss != "poisson" and find_spec("skglm"):
        import skglm

        kind = skglm.SparseLogisticRegression if fit.loss == "logistic" else skglm.Lasso
        yield "skglm", partial(kind, alpha=fit.l1), fit.y
    if fit.l1 and fit.loss == "squared" and find_spec("celer"):
        import celer

        yield "celer", partial(celer.Lasso, alpha=fit.l1), fit.y
    if fit.group == "tall" and find_spec("glum"):
        from glum import GeneralizedLinearRegressor

        family = {"logistic": "binomial", "squared": "normal", "poisson": "poisson"}[fit.loss]
        terms = {"alpha": fit.l1 + fit.l2, "l1_ratio": fit.l1 / (fit.l1 + fit.l2)}

        def glum(tol):
            return GeneralizedLinearRegressor(family=family, gradient_tol=tol, **terms)

        yield "glum", glum, (fit.y + 1) / 2 if fit.loss == "logistic" else fit.y


def _scikit_learn(fit):
    rows = fit.y.size
    solvers = ["newton-cholesky"] * (fit.group == "tall") + ["lbfgs"]
    solvers += ["newton-cg"] * (fit.loss == "logistic")
    if fit.loss == "squared" and fit.l1:
        yield "Lasso", partial(linear_model.Lasso, alpha=fit.l1, max_iter=100_000)
    elif fit.loss == "squared":
        yield "Ridge", partial(linear_model.Ridge, alpha=fit.l2 * rows)
    elif fit.l1:
        # liblinear penalises the intercept, unless that is scaled up until it hardly matters.
        options = {"C": 1 / (fit.l1 * rows), "l1_ratio": 1, "intercept_scaling": 1e4}
        yield "liblinear", partial(linear_model.LogisticRegression, solver="liblinear", **options)
    else:
        logistic = partial(linear_model.LogisticRegression, C=1 / (fit.l2 * rows))
        poisson = partial(linear_model.PoissonRegressor, alpha=fit.l2)
        for solver in solvers:
            make = logistic if fit.loss == "logistic" else poisson
            yield solver, partial(make, solver=solver, max_iter=1000)


def clarabel(fit, limit):
    """(seconds, x) through CVXPY with the defaults. x is None if it fails or is cut off."""
    # Its own process, because CVXPY's compilation cannot be given a time limit.
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_clarabel, args=(fit, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        began = time.perf_counter()
        try:
            return receiver.recv() if receiver.poll(limit) else (limit, None)
        except EOFError:  # it died, as it does when memory runs out
            return time.perf_counter() - began, None
    finally:
        process.kill()
        process.join()


def _clarabel(fit, sender):
    warnings.simplefilter("ignore")
    problem, x = fit.problem(), None
    sender.send("built")
    began = time.perf_counter()
    try:
        problem.solve(cp.CLARABEL)
        if problem.status in cp.settings.SOLUTION_PRESENT:
            x = np.hstack([problem.var_dict[v].value for v in "wb" if v in problem.var_dict])
    except cp.SolverError:
        pass
    sender.send((time.perf_counter() - began, x))
