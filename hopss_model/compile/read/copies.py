"""Copies of trees that mean what the originals mean. CVXPY's own lose shapes and index arrays."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import scipy.sparse as sp

from ...base import EPS, Array, ModelError, dense, largest
from ..compat import (
    HAS_EXACT_POWERS,
    Constraint,
    Leaf,
    exponent_in_cones,
    set_id,
    special_index,
    wraps,
)
from .describe import describe
from .names import POWERS, name_of
from .tree import fixed_selection, is_on_whole_line, is_wide, value_of

_WRAPS = (
    (lambda v: v.is_nonneg(), wraps.nonneg_wrap),
    (lambda v: v.is_nonpos(), wraps.nonpos_wrap),
)
# CVXPY's wraps take no stack of matrices, and of a complex matrix only that it is Hermitian.
_REAL_MATRIX_WRAPS = (
    (lambda v: v.attributes["symmetric"] or v.attributes["diag"], wraps.symmetric_wrap),
    (lambda v: v.attributes["PSD"], wraps.psd_wrap),
    (lambda v: v.attributes["NSD"], lambda e: -wraps.psd_wrap(-e)),
)
_COMPLEX_MATRIX_WRAPS = ((lambda v: v.is_hermitian(), wraps.hermitian_wrap),)


def with_attributes(expression: cp.Expression, leaf: Leaf) -> cp.Expression:
    """An expression that stands for a leaf, with what the DCP rules know from its attributes."""
    of_matrix = _COMPLEX_MATRIX_WRAPS if leaf.is_complex() else _REAL_MATRIX_WRAPS
    for holds, wrap in _WRAPS + of_matrix if leaf.ndim == 2 else _WRAPS:
        expression = wrap(expression) if holds(leaf) else expression
    return expression


def copied(node: Any, copies: dict[int, Any]) -> Any:
    """An expression or constraint with the nodes in `copies` replaced. It gains the new copies.

    A constraint's copy has an id of its own.
    """
    if id(node) not in copies:
        if isinstance(node, Leaf):
            copies[id(node)] = _leaf(node)
        else:
            args = [_operand(arg, node, copies) for arg in node.args]
            copies[id(node)] = rebuilt(node, args)
    return copies[id(node)]


def rebuilt(node: Any, args: list[Any]) -> Any:
    """The node's operation on other arguments of the same shapes."""
    copy = _same_operation(node, args)
    if isinstance(copy, Constraint):
        set_id(copy)
    elif getattr(node, "keepdims", False) and copy.shape != node.shape:
        # Some norms forget keepdims in every copy, also in those that CVXPY makes of this one.
        copy = cp.reshape(copy, node.shape, order="F")
    if copy.shape != node.shape:
        raise ModelError(
            f"CVXPY's copy of {describe(node)} has the shape {copy.shape}, not {node.shape}; "
            "write it in another way"
        )
    return copy


def _same_operation(node: Any, args: list[Any]) -> Any:
    name = name_of(node)
    if (entries := fixed_selection(node)) is not None:
        return special_index(cp.vec(args[0], order="F"), entries)
    if name == "indicator":
        return type(node)(args)
    # These three warn whenever they are built.
    if name == "NonPos":
        return args[0] <= 0
    if name == "conv":
        left, right = (cp.vec(arg, order="F") for arg in args)
        return cp.reshape(cp.convolve(left, right), node.shape, order="F")
    if name == "cumsum" and not args[0].shape:
        return cp.reshape(args[0], node.shape, order="F")
    if name == "huber":
        return cp.huber(args[0], float(value_of(node.M)))
    if name in POWERS and isinstance(node.p, cp.Constant):
        return _power(node, args[0])
    if name == "sum_largest" and node.k * node.size >= args[0].size:
        # CVXPY values this as the sum of all entries, while its cones are unbounded for a larger k.
        return cp.reshape(cp.sum(args[0], getattr(node, "axis", None)), node.shape, order="F")
    if name == "lambda_sum_largest":
        return cp.lambda_sum_largest(args[0], min(node.k, args[0].shape[-1]))
    if name == "PowCone3DApprox":
        return cp.PowCone3D(*args, node.alpha)
    if name == "PnormApprox" and HAS_EXACT_POWERS and node.p != 2:
        # In CVXPY's tower of second-order cones, a small entry's multipliers lose all their digits.
        return cp.pnorm(args[0], node.p, node.axis, node.keepdims, approx=False)
    if name == "von_neumann_entr":
        return type(node)(*args)  # without the quadrature, which its value does not use
    if name == "PowConeND":
        return cp.PowConeND(*args, _summing_to_one(node), axis=node.axis)
    if name in ("diag_mat", "upper_tri"):
        # CVXPY takes each of these as a vector in some places and as a column in others.
        return cp.reshape(node.copy(args), node.shape, order="F")
    return node.copy(args)


def _power(node: Any, base: cp.Expression) -> cp.Expression:
    """The cones must have the exponent that the value has, or the bound is of another problem."""
    p = float(node.p.value)
    if name_of(node) == "PowerApprox" and p % 1 == 0:
        # CVXPY's `domain` has x ≥ 0 for x**2.0, and its cones do not. They round p to `max_denom`.
        return cp.power(base, int(p), max_denom=max(abs(int(p)) + 1, node.max_denom))
    if p > 1 and is_on_whole_line(node, p):
        if math.frexp(p)[0] == 0.5:
            return cp.power(base, int(p), approx=False)
        if base.is_affine():  # `domain` has x ≥ 0 for an exact x**6 too
            return cp.power(cp.abs(base), int(p), approx=False)
    if HAS_EXACT_POWERS and exponent_in_cones(node) != p:
        return cp.power(base, p, approx=False)
    return node.copy([base])


def is_approximated(node: Any) -> bool:
    """Whether this CVXPY has no exact cones for a node."""
    if name_of(node) in POWERS and isinstance(node.p, cp.Constant) and not HAS_EXACT_POWERS:
        return bool(node.p.value % 1) and exponent_in_cones(node) != node.p.value
    return name_of(node) == "quantum_rel_entr"


def has_rough_exponents(constraint: Any) -> bool:
    """Whether a power cone's exponents miss a sum of 1 by more than their rounding."""
    if name_of(constraint) != "PowConeND":
        return False
    alpha, axis = dense(value_of(constraint.alpha)), constraint.axis
    return bool(largest(alpha.sum(axis=axis) - 1) > alpha.shape[axis] * EPS)


def _summing_to_one(cone: Any) -> Array:
    alpha = dense(value_of(cone.alpha))
    return alpha / alpha.sum(axis=cone.axis, keepdims=True)


def _leaf(leaf: Leaf) -> cp.Expression:
    if isinstance(leaf, cp.Variable) or (leaf.sparse_idx is None and is_wide(leaf.value)):
        return leaf
    constant = cp.Constant(value_of(leaf))
    return with_attributes(constant, leaf) if leaf.ndim == 2 else constant


def _operand(arg: Any, parent: Any, copies: dict[int, Any]) -> Any:
    if not (isinstance(arg, cp.Expression) and arg.is_constant()):
        return copied(arg, copies)
    value = value_of(arg)
    entrywise = name_of(parent) in ("multiply", "AddExpression")
    if sp.issparse(value) and entrywise and not parent.is_constant():
        # A sparse result would derail the values of the atoms above it.
        return cp.Constant(value.toarray())
    # Any other keeps its tree, with what the DCP rules know about it.
    return cp.Constant(value) if arg.size and arg.variables() else copied(arg, copies)
