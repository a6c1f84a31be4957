"""The keywords of `Problem.solve`, and of the solvers that programs are written for, as options."""

from __future__ import annotations

from typing import Any

import clarabel
import cvxpy as cp

from ..base import ModelError
from ..compile.exceptions import NotDPP, Unsupported
from ..search.method.options import Options, is_positive
from .compat import breaks_dpp

_SYNONYMS = {
    "max_iters": "max_iter",
    "solver_verbose": "verbose",
    "tol_gap_rel": "tol",
    "reltol": "tol",
}
# These limit residuals. A gap of the same size would leave far fewer digits in the point.
_RESIDUAL_TOLERANCES = ("eps", "eps_rel")
_OF_CVXPY = "solver qcp nlp bibtex ignore_dpp enforce_dpp requires_grad canon_backend use_quad_obj"
_OF_OSQP = """eps_abs eps_prim_inf eps_dual_inf rho sigma alpha delta scaling adaptive_rho polish
    polishing polish_refine_iter check_termination scaled_termination warm_starting"""
_OF_SCS = """eps_infeas scale normalize adaptive_scale rho_x use_indirect acceleration_lookback
    acceleration_interval time_limit_secs"""
_OF_ECOS = "abstol feastol abstol_inacc reltol_inacc feastol_inacc"
_OF_CLARABEL = {name for name in dir(clarabel.DefaultSettings()) if not name.startswith("_")}
_FOREIGN = {
    *" ".join((_OF_CVXPY, _OF_OSQP, _OF_SCS, _OF_ECOS)).split(),
    *_OF_CLARABEL,
    *_SYNONYMS,
    *_RESIDUAL_TOLERANCES,
    "accept_unknown",
} - vars(Options()).keys()


def as_options(problem: cp.Problem, keywords: dict[str, Any]) -> dict[str, Any]:
    """Our own names win. An unknown name is passed on, to be refused with the other options."""
    if _FOREIGN.isdisjoint(keywords):
        return keywords
    _check_requests(problem, keywords)
    options = {ours: keywords[theirs] for theirs, ours in _SYNONYMS.items() if theirs in keywords}
    for name in _RESIDUAL_TOLERANCES:
        if is_positive(keywords.get(name)):
            options.setdefault("tol", min(keywords[name], Options.tol))
    if keywords.get("time_limit_secs"):  # to SCS, 0 is no limit
        options["time_limit"] = keywords["time_limit_secs"]
    return options | {name: value for name, value in keywords.items() if name not in _FOREIGN}


def _check_requests(problem: cp.Problem, keywords: dict[str, Any]) -> None:
    gp = keywords.get("gp")
    if keywords.get("requires_grad"):
        raise Unsupported("requires_grad=True needs the solver DIFFCP; answers have no derivatives")
    if gp and keywords.get("qcp"):
        raise ModelError("at most one of gp and qcp can be True")
    enforced = keywords.get("enforce_dpp") and not keywords.get("ignore_dpp")
    if enforced and problem.parameters() and _breaks_rules(problem, bool(gp)):
        raise NotDPP("the problem is not DPP; without enforce_dpp=True it need not be")


def _breaks_rules(problem: cp.Problem, gp: bool) -> bool:
    return problem.is_dgp() and not problem.is_dpp("dgp") if gp else breaks_dpp(problem)
