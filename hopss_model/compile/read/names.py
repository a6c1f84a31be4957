"""Which of CVXPY's operations a node is.

CVXPY renames its classes, and keeps its public constructors. So a name here stands for the type
that a constructor returns, whatever that type is called.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from ..compat import HAS_EXACT_POWERS, partial_optimize
from .applied import Applied

POWERS = ("Power", "PowerApprox")  # with the exponent as typed, and with a nearby fraction
NORMS = ("Pnorm", "PnormApprox")
# Operators that only move entries around. Applied to indices, they tell where each one goes.
GATHERS = {
    *("index", "special_index", "transpose", "reshape", "Promote", "broadcast_to"),
    *("Hstack", "Vstack", "Concatenate", "conj"),
}
NESTED = {"perspective", "suppfunc", "partial_optimize"}  # these hold a problem of their own

_ON_A_VECTOR = (
    *("abs", "conj", "cumsum", "entr", "exp", "huber", "log", "log1p", "log_sum_exp", "logistic"),
    *("max", "min", "norm1", "norm_inf", "xexp"),
)
_ON_TWO_VECTORS = ("kl_div", "rel_entr", "maximum", "minimum")
# Classes that are public themselves. Building some of them warns, and not all are in every version.
_CLASSES = (
    *("conv", "ExpCone", "FiniteSet", "NonNeg", "NonPos", "PowCone3D", "PowCone3DApprox"),
    *("PowConeND", "PSD", "SOC", "Zero", "quantum_rel_entr", "von_neumann_entr"),
)


def name_of(node: Any) -> str:
    """Empty for an operation that the reading does not single out, and for any subclass."""
    return known_types().get(type(node), "")


@cache
def known_types() -> dict[type, str]:
    """Built at first use, since samples take ids, from which CVXPY names the user's variables."""
    names: dict[type, str] = {Applied: "applied"}
    for name, sample in _samples():
        # A constructor that is written in terms of an earlier one must not take over its type.
        names.setdefault(type(sample), name)
    for name in _CLASSES:
        if isinstance(found := getattr(cp, name, getattr(cp.constraints, name, None)), type):
            names.setdefault(found, name)
    return names


def _samples() -> Iterator[tuple[str, Any]]:
    x, y, s, X = cp.Variable(2), cp.Variable(2), cp.Variable(nonneg=True), cp.Variable((2, 2))
    yield from {
        "AddExpression": x + y,
        "NegExpression": -x,
        "multiply": cp.multiply(np.ones(2), x),
        "MulExpression": np.eye(2) @ x,
        "DivExpression": x / 2,
        "Sum": cp.sum(x),
        "index": x[:1],
        "special_index": x[[1, 0]],
        "transpose": X.T,
        "reshape": cp.reshape(X, 4, order="F"),
        "Promote": cp.promote(s, (2,)),
        "broadcast_to": cp.broadcast_to(x, (2, 2)),
        "Hstack": cp.hstack([x, y]),
        "Vstack": cp.vstack([x, y]),
        "Concatenate": cp.concatenate([x, y]),
        "diag_mat": cp.diag(X),
        "upper_tri": cp.upper_tri(X),
        "Equality": x == y,
        "Inequality": x <= y,
        "PowerApprox": cp.power(x, 3),
        "PnormApprox": cp.pnorm(x, 3),
        "quad_over_lin": cp.quad_over_lin(x, s),
        "QuadForm": cp.quad_form(x, np.eye(2)),
        "sum_largest": cp.sum_largest(x, 1),
        "dotsort": cp.dotsort(x, np.ones(1)),
        "lambda_sum_largest": cp.lambda_sum_largest(X, 1),
        "MatrixFrac": cp.matrix_frac(x, X),
        "geo_mean": cp.geo_mean(x),
        "gmatmul": cp.gmatmul(np.eye(2), cp.Variable(2, pos=True)),
    }.items()
    yield from ((name, getattr(cp, name)(x)) for name in _ON_A_VECTOR)
    yield from ((name, getattr(cp, name)(x, y)) for name in _ON_TWO_VECTORS)
    if HAS_EXACT_POWERS:
        yield "Power", cp.power(x, 3, approx=False)
        yield "geo_mean", cp.geo_mean(x, approx=False)
        yield "Pnorm", cp.pnorm(x, 3, approx=False)
    yield "indicator", cp.transforms.indicator([x <= y])
    yield "perspective", cp.perspective(x[0], s)
    yield "partial_optimize", partial_optimize(cp.Problem(cp.Minimize(x[0] + s)), [s])
    # A set is compiled when it is made. This one is never looked at.
    yield "suppfunc", cp.suppfunc.__new__(cp.suppfunc)(x)
