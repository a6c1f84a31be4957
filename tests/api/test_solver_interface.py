"""In the place of CVXPY's own solve: the solver's name, CVXPY's keywords and its errors."""

import pickle
import subprocess
import sys
import warnings

import cvxpy as cp
import pytest
from catalogue.fits import poisson_fit

import hopss_model as hm


def lasso():
    """Its optimal value is 8."""
    w, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=2.0)
    return cp.Problem(cp.Minimize(cp.sum_squares(w - [3.0, 0.0, -2.0]) + weight * cp.norm1(w)))


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ((), {"solver": "HOPSS"}),
        ((), {"solver": "hopss", "tol": 1e-10}),
        (("Hopss",), {}),
        (("HOPSS", False, False), {}),
        (("CLARABEL",), {"method": "hopss"}),
        ((), {"solver_path": ["HOPSS", "CLARABEL"]}),
        ((), {"solver_path": [("HOPSS", {"max_iters": 50})]}),
    ],
    ids=str,
)
def test_by_name(arguments, keywords):
    problem = lasso()
    assert problem.solve(*arguments, **keywords) == pytest.approx(8)
    assert problem.solver_stats.solver_name == "HOPSS"


def test_positional_arguments_keep_their_meaning(capsys):
    lasso().solve("HOPSS", False, True)
    assert "minimise f + psi" in capsys.readouterr().out
    with pytest.raises(TypeError, match="warm_start"):
        lasso().solve("HOPSS", False, warm_start=True)


def test_the_path_goes_on_after_a_problem_of_another_kind():
    k = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(k), [k >= 0.5])
    assert problem.solve(solver_path=["HOPSS", "SCIPY"]) == pytest.approx(1)


IMPORTS = """
import importlib, sys
import cvxpy as cp

def default():
    problem = cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1)))
    problem.solve()
    return problem.solver_stats.solver_name

chosen, installed, original = default(), cp.installed_solvers(), cp.Problem._solve
import hopss_model
importlib.reload(hopss_model)
for name in [name for name in sys.modules if name.startswith("hopss_model")]:
    del sys.modules[name]
import hopss_model

assert default() == chosen and cp.Problem._solve.__wrapped__ is original
assert sorted(cp.installed_solvers()) == sorted([*installed, "HOPSS"])
problem = cp.Problem(cp.Minimize(cp.square(cp.Variable())))
problem.solve(solver="HOPSS")
assert isinstance(problem.solver_stats.extra_stats, hopss_model.Result)
"""


def test_importing_again_changes_nothing_more():
    subprocess.run([sys.executable, "-c", IMPORTS], check=True)


def test_other_solvers_warn_from_the_same_place():
    places = []
    for solve in (cp.Problem._solve, cp.Problem._solve.__wrapped__):
        with warnings.catch_warnings(record=True, action="always") as caught:
            solve(poisson_fit(), solver="CLARABEL", max_iter=1)
        places.append([(one.filename, one.lineno) for one in caught])
    assert places[0] and places[0] == places[1]


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": None, "gp": False, "qcp": False, "requires_grad": False, "bibtex": False},
        {"qcp": True, "ignore_dpp": True, "canon_backend": cp.SCIPY_CANON_BACKEND},
        {"enforce_dpp": True},
        {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9, "max_step_fraction": 0.9},
        {"eps_abs": 1e-3, "eps_rel": 0, "polish": True, "max_iter": 10_000},
        {"eps": 1e-4, "acceleration_lookback": 0, "time_limit_secs": 0},
        {"abstol": 1e-7, "reltol": 1e-7, "feastol": 1e-7},
    ],
    ids=str,
)
def test_keywords_are_accepted(keywords):
    assert lasso().solve(method="hopss", **keywords) == pytest.approx(8)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"max_iters": 1}, {"max_iter": 1}),
        ({"max_iters": 50, "max_iter": 1}, {"max_iter": 1}),
        ({"tol_gap_rel": 0.1}, {"tol": 0.1}),
        ({"eps": 0.1}, {}),
        ({"time_limit_secs": 1e-9}, {"time_limit": 1e-9}),
    ],
    ids=str,
)
def test_keywords_are_mapped(theirs, ours):
    assert poisson_fit().solve(solver="HOPSS", **theirs) == hm.solve(poisson_fit(), **ours).value
    assert not ours or hm.solve(poisson_fit(), **ours).value != hm.solve(poisson_fit()).value


def test_a_misspelt_option_is_an_error():
    with pytest.raises(hm.ModelError, match="no option max_itr; did you mean max_iter"):
        lasso().solve(solver="HOPSS", eps=1e-6, max_itr=5)


x, positive = cp.Variable(nonneg=True), cp.Variable(pos=True)
c = cp.Parameter(nonneg=True, value=2.0)


@pytest.mark.parametrize(
    ("objective", "constraints", "keywords", "kind", "message"),
    [
        (-cp.abs(x), [], {}, cp.DCPError, "not convex"),
        (x, [cp.abs(x) >= 1], {}, cp.DCPError, "not convex"),
        (x * cp.Parameter(), [], {}, cp.error.ParameterError, "no value"),
        (positive * cp.Parameter(pos=True), [], {"gp": True}, cp.error.ParameterError, "no value"),
        (x, [], {"gp": True}, cp.error.DGPError, "objective.*DGP"),
        (positive, [positive + 1 >= 2], {"gp": True}, cp.error.DGPError, "constraint.*DGP"),
        (c * (c * x), [], {"enforce_dpp": True}, cp.error.DPPError, "not DPP"),
        (-cp.sqrt(x) / (x + 1), [], {"qcp": True}, cp.SolverError, "quasiconvex"),
        (cp.sqrt(x) + x**2, [], {"qcp": True}, cp.error.DQCPError, "quasiconvex"),
        (x, [], {"requires_grad": True}, cp.SolverError, "requires_grad"),
        (positive, [], {"gp": True, "qcp": True}, ValueError, "at most one"),
    ],
)
def test_errors_are_also_cvxpys(objective, constraints, keywords, kind, message):
    with pytest.raises(kind, match=message) as raised:
        cp.Problem(cp.Minimize(objective), constraints).solve(solver="HOPSS", **keywords)
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), hm.ModelError)
