"""Reads the atoms and constraints that are simple terms. What is not one raises NotAffine."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, filled, is_uniform, is_zero, picked, stored
from ...form.terms import (
    Argument,
    GroupNorms,
    Kinks,
    LevelSet,
    LinearRows,
    Restriction,
    SecondOrderCones,
    SimpleFunction,
    SortedSums,
)
from ...kernels import UP, summing_error
from .affine import Affine
from .affine_terms import FEW_ENTRIES
from .entries import argument_of
from .extended import Extended, is_power_of_two
from .names import name_of
from .pieces import pieces
from .reader import NotAffine, Reader
from .rules import is_norm
from .tree import flat, is_finite, nodes, value_of

_CUMSUM_ROW = 3  # entries in each row of CVXPY's form of a cumsum


class Multiple(NamedTuple):
    """A node is `factor` times the outputs of a function, whose weights are 1."""

    factor: float
    function: SimpleFunction


class ConstraintPart(NamedTuple):
    """A part of a constraint, and for each of its multipliers, the entry of the dual value."""

    term: Restriction
    entries: Array


class TermReader:
    def __init__(self, reader: Reader) -> None:
        self.plain, self.n = reader, reader.layout.n

    @cached_property
    def _lifting(self) -> _Lifting:
        lifting = self.plain.choosy(_Lifting)
        lifting.begin(self)
        return lifting

    # Arguments

    def argument(self, rows: Affine, *trees: Any) -> Argument:
        """`trees` are what the rows were read from."""
        if not is_finite(stored(rows.offset)):
            raise NotAffine  # CVXPY drops such a row, or the model is refused
        own = argument_of(rows, self.n)
        if not is_finite(own.M) or (not rows.small and _fills_in(own.M, trees)):
            raise NotAffine
        return own

    def _peeled(self, node: cp.Expression) -> tuple[float, cp.Expression, float]:
        """The node as a number times an expression of its shape, and that number's roundings."""
        factor = Extended(np.ones(1))
        while (kind := self.plain.kind(node)) in ("scale", "NegExpression"):
            negation = node.args[0], -np.ones(1), False
            operand, values, divides = self.plain.scaling(node) if kind == "scale" else negation
            if operand.shape != node.shape or not is_uniform(values):
                break
            by = Extended(values[:1])
            factor, node = factor.over(by) if divides else factor.times(by), operand
        return float(factor.high[0]), node, factor.roundings

    def roundings(self, node: cp.Expression) -> float:
        """In the factor or the slopes that `function` takes out of the node's arguments."""
        inner = (self._inside_abs(arg) for arg in node.args if not arg.is_constant())
        return max((self._peeled(arg)[2] for arg in inner), default=0.0)

    def _unrounded(self, node: cp.Expression) -> tuple[float, Affine]:
        """The node as a positive number times some rows, whose data that number has not rounded.

        The rows keep their size to within a factor of two.
        """
        factor, core, _ = self._peeled(node)
        if not 0 < abs(factor) < math.inf:
            return 1.0, self.plain.affine(node)
        mantissa = 2 * abs(math.frexp(factor)[0])
        return mantissa, self.plain.affine(core).times(factor / mantissa)

    # Functions

    def function(self, node: cp.Expression) -> Multiple:
        name, sign = name_of(node), -1.0 if name_of(node) in ("min", "minimum") else 1.0
        if not node.args or not all(arg.size for arg in node.args):
            raise NotAffine
        if not self.plain.real and any(part.is_complex() for part in (node, *node.args)):
            raise NotAffine
        if name == "abs":
            return self._kinks(node.args[0], -1.0, 1.0)
        if name in ("maximum", "minimum"):
            factor, function = self._entrywise(node, sign)
            return Multiple(sign * factor, function)
        if is_norm(node, 2) and name != "norm1":
            factor, argument = self._runs(node, self._inside_abs(node.args[0]))
            return Multiple(factor, GroupNorms(argument, filled(node.size, 1.0)))
        if name in ("max", "min", "norm_inf", "sum_largest", "dotsort"):
            factor, function = self._sorted(node, sign)
            return Multiple(sign * factor, function)
        raise NotAffine

    def _kinks(self, node: cp.Expression, left: float, right: float) -> Multiple:
        factor, rows = self._unrounded(node)
        weights = filled(rows.size, 1.0)
        return Multiple(factor, Kinks(self.argument(rows, node), weights, left, right))

    def _entrywise(self, node: cp.Expression, sign: float) -> Multiple:
        """sign·node, which is the largest of some pieces."""
        if len(node.args) == 2 and all(arg.is_affine() for arg in node.args):
            first, second = sorted(node.args, key=lambda arg: arg.is_constant())
            if second.is_constant() and not flat(second, second.shape).any():
                if first.shape == node.shape:
                    return self._kinks(first, *sorted((0.0, sign)))
            elif first.shape == second.shape and (found := self._two_slopes(first, second, sign)):
                return found
        return Multiple(1.0, self._largest(node, sign, np.arange(node.size)[:, None]))

    def _two_slopes(self, a: cp.Expression, b: cp.Expression, sign: float) -> Multiple | None:
        """If the two are multiples of the same rows, as in the pinball loss."""
        (slope, a, _), (other_slope, b, _) = self._peeled(a), self._peeled(b)
        own = self.argument(self.plain.affine(a), a)
        other = own if a is b else self.argument(self.plain.affine(b), b)
        for mirror in (1.0, -1.0):
            same = np.array_equal(own.d, mirror * other.d)
            if same and (own is other or not (mirror * other.M != own.M).nnz):
                errors = [one.M_error for one in (own, other) if one.M_error is not None]
                both = sum(errors[1:], errors[0]) if errors else None
                own = replace(own, error=own.error + other.error, M_error=both)
                left, right = sorted((sign * slope, sign * mirror * other_slope))
                return Multiple(1.0, Kinks(own, filled(own.size, 1.0), left, right))
            if own is other:
                break
        return None

    def _largest(self, node: cp.Expression, sign: float, runs: Array) -> SortedSums:
        """The largest entry of sign·node in each run, for a node that has affine pieces."""
        found = pieces(self.plain, node, sign)
        if len(found) > len(node.args) + 1:
            raise NotAffine  # the pieces of a sum multiply, and repeat their data
        order = (runs[:, :, None] + node.size * np.arange(len(found))).ravel()
        argument = self.argument(Affine.stack(found).gathered(order), node)
        first = 1.0 * (np.arange(order.size // len(runs)) == 0)
        return SortedSums(argument, filled(len(runs), 1.0), first)

    def _inside_abs(self, node: cp.Expression) -> cp.Expression:
        return node.args[0] if name_of(node) == "abs" else node

    def _order(self, node: cp.Expression) -> Array:
        """The entries of a reduction's argument, with a row for each entry of the result."""
        return np.argsort(self.plain.destinations(node), kind="stable").reshape(node.size, -1)

    def _runs(
        self, node: cp.Expression, inner: cp.Expression, sign: float = 1.0
    ) -> tuple[float, Argument]:
        factor, rows = self._unrounded(inner)
        rows = rows.gathered(self._order(node).ravel()) if node.size > 1 else rows
        return factor, self.argument(rows.times(sign), inner)

    def _sorted(self, node: cp.Expression, sign: float) -> Multiple:
        name, inner = name_of(node), node.args[0]
        length = inner.size // node.size
        if name == "dotsort":
            given = flat(node.args[1], node.args[1].shape)
            coefficients = -np.sort(-np.pad(given, (0, length - given.size)))
        else:
            k = float(value_of(cp.Expression.cast_to_const(node.k))) if name == "sum_largest" else 1
            coefficients = np.clip(k - np.arange(length, dtype=float), 0.0, 1.0)
        absolute = name == "norm_inf" or (sign > 0 and name_of(inner) == "abs")
        inner = self._inside_abs(inner) if absolute else inner
        if name in ("max", "min") and not (absolute or inner.is_affine()):
            return Multiple(1.0, self._largest(inner, sign, self._order(node)))
        if not is_finite(coefficients) or (absolute and coefficients[-1] < 0):
            raise NotAffine
        factor, argument = self._runs(node, inner, sign)
        weights = filled(node.size, 1.0)
        return Multiple(factor, SortedSums(argument, weights, coefficients, absolute))

    # Terms of the objective

    def weighted(self, node: cp.Expression, w: Array, share: float) -> list[SimpleFunction]:
        """⟨w, node⟩ as a sum of functions. The weights may be off by this `share`."""
        if name_of(node) in ("abs", "norm1") and not node.args[0].is_affine():
            _, parts, own = self._lifting.combination(node)
            exact = all(W.shape[0] == 1 and is_power_of_two(W.data) for W, _ in parts)
            share += own + (0.0 if exact else summing_error(w.size))
            shares = [(w @ W, function) for W, function in parts]
        else:
            if name_of(node) == "norm1":
                factor, function = self._kinks(node.args[0], -1.0, 1.0)
                w = picked(w, self.plain.destinations(node))
            else:
                factor, function = self.function(node)
            shares = [(w if factor == 1 else factor * w, function)]
            share += summing_error(self.roundings(node) + (abs(factor) != 1))
        found = []
        for weights, function in shares:
            if (least := stored(weights).min()) < 0:
                raise NotAffine
            function = replace(function, weights=weights, share=UP * share)
            if least > 0 or weights.any():
                found.append(function if least > 0 else function.some(np.flatnonzero(weights)))
        return found

    # Constraints

    def conditions(self, constraint: Any, aside: Array | None = None) -> list[ConstraintPart]:
        """`aside` are rows of an equality that do not count."""
        name = name_of(constraint)
        if name == "SOC":
            return [self._cones(constraint)]
        if name not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg"):
            raise NotAffine
        expression, sign = constraint.expr, -1.0 if name == "NonNeg" else 1.0
        if not expression.size:
            raise NotAffine
        if expression.is_affine():
            rows = self.plain.affine(expression).times(sign)
            at = np.arange(rows.size)
            at = at if aside is None else np.delete(at, aside)
            return [self.linear(rows, at, name in ("Equality", "Zero"), expression)]
        if name == "Inequality" and (box := self._box(constraint)):
            return box
        own, parts, share = self._lifting.combination(expression, sign)
        at = np.flatnonzero(own.d != -np.inf)
        if at.size < own.size:
            own, parts = own.some(at), _used([(W[at], g) for W, g in parts])
        if not is_finite(own.d) or (own.M.nnz > FEW_ENTRIES and _fills_in(own.M, (expression,))):
            raise NotAffine
        return [ConstraintPart(LevelSet(own, tuple(parts), share), at)]

    def linear(self, rows: Affine, at: Array, equal: bool, *trees: Any) -> ConstraintPart:
        """rows[at] ≤ 0, or = 0. An infinite limit is none."""
        if not (equal or is_finite(stored(rows.offset))):
            at = at[rows.offset[at] != -np.inf]
        rows = rows.gathered(at) if at.size < rows.size else rows
        return ConstraintPart(LinearRows(self.argument(rows, *trees), equal), at)

    def _box(self, constraint: Any) -> list[ConstraintPart] | None:
        """A constant limit on the magnitudes of single coordinates is two bounds."""
        (left, right), shape = constraint.args, constraint.shape
        if name_of(left) not in ("abs", "norm_inf") or not right.is_constant():
            return None
        if left.shape != shape or not left.args[0].is_affine():
            return None
        inner = self.plain.affine(left.args[0])
        if inner.selection(self.n) is None:
            return None
        each = np.arange(inner.size)
        entries = each if left.size == inner.size else self.plain.destinations(left)
        radius = flat(right, shape)[entries]
        sides = (self.linear(inner.times(s).shifted(-radius), each, False) for s in (1.0, -1.0))
        return [ConstraintPart(term, entries[at]) for term, at in sides]

    def _cones(self, constraint: Any) -> ConstraintPart:
        heads, tails = constraint.args
        if not (heads.size and tails.size):
            raise NotAffine
        runs = np.arange(tails.size).reshape((-1, heads.size), order="F").T
        if tails.ndim == 2 and constraint.axis == 1:
            runs = np.arange(tails.size).reshape(tails.shape, order="F")
        order = np.column_stack([np.arange(heads.size), heads.size + runs]).ravel()
        rows = Affine.stack([self.plain.affine(heads), self.plain.affine(tails)]).gathered(order)
        term = SecondOrderCones(self.argument(rows, heads, tails), heads.size)
        return ConstraintPart(term, np.arange(order.size))


Parts = list[tuple[Matrix, SimpleFunction]]


class _Lifting(Reader):
    """Takes the outputs of simple functions as further unknowns, after x."""

    def begin(self, terms: TermReader) -> None:
        self._terms, self._functions, self._starts = terms, list[SimpleFunction](), [terms.n]

    def _build(self, node: cp.Expression, kind: str) -> Affine:
        if kind != "other":
            return super()._build(node, kind)
        name = name_of(node)
        if name not in ("abs", "norm1"):
            return self._outputs(self._terms.function(node), node)
        if node.args[0].is_affine():
            rows = self._outputs(self._terms._kinks(node.args[0], -1.0, 1.0), node)
        else:
            # The magnitude of a sum of norms is that sum.
            own, parts, _ = self.combination(node.args[0])
            if own.M.nnz or not is_zero(own.d) or not all(_is_size(g) for _, g in parts):
                raise NotAffine
            rows = self.affine(node.args[0])
        if name == "abs":
            return rows
        to = self.destinations(node)
        L = sp.csr_array((np.ones(to.size), (to, np.arange(to.size))), (node.size, to.size))
        return rows.premultiplied(L)

    def _outputs(self, found: Multiple, node: cp.Expression) -> Affine:
        start = self._starts[-1]
        self._functions.append(found.function)
        self._starts.append(start + found.function.weights.size)
        outputs = Affine.of_columns(np.arange(start, self._starts[-1]))
        return outputs.times(found.factor).rounded(self._terms.roundings(node))

    def combination(self, node: cp.Expression, sign: float = 1.0) -> tuple[Argument, Parts, float]:
        """sign·node as rows + Σ W·(the outputs of g), with W ≥ 0; and W's relative error."""
        rows, n = self.affine(node).times(sign), self._terms.n
        whole = argument_of(rows, self._starts[-1])
        M, errors, share = sp.coo_array(whole.M), whole.M_error, 0.0
        owners = np.searchsorted(self._starts, M.col, side="right") - 1
        if not np.all(M.data[owners >= 0] >= 0) or not is_finite(M):
            raise NotAffine
        order = np.argsort(owners, kind="stable")
        found, firsts = np.unique(owners[order], return_index=True)
        own, parts = sp.csr_array((rows.size, n)), []
        for k, at in zip(found, np.split(order, firsts[1:]), strict=False):
            start, end = (0, n) if k < 0 else self._starts[k : k + 2]
            W = sp.csr_array((M.data[at], (M.row[at], M.col[at] - start)), (rows.size, end - start))
            if k < 0:
                own = W
            else:
                parts.append((W, self._functions[k]))
        if errors is not None:
            shares = errors[:, n:].multiply(whole.M[:, n:].power(-1))
            errors, share = errors[:, :n], UP * float(shares.data.max(initial=0.0))
        return replace(whole, M=own, M_error=errors), _used(parts), share


def _used(parts: Parts) -> Parts:
    """Without the outputs that no row has."""
    found = []
    for W, function in parts:
        used = np.unique(W.indices)
        if used.size == W.shape[1]:
            found.append((W, function))
        elif used.size:
            found.append((W[:, used], function.some(used)))
    return found


def _is_size(function: SimpleFunction) -> bool:
    """Whether its outputs are never negative."""
    if isinstance(function, Kinks):
        return function.left <= 0 <= function.right
    return function.absolute if isinstance(function, SortedSums) else True


def _fills_in(M: Matrix, trees: tuple[Any, ...]) -> bool:
    """Whether a cumsum has made M far larger than CVXPY's form, which has variables for it."""
    found = list(nodes(trees))
    entries = _CUMSUM_ROW * sum(node.size for node in found if name_of(node) == "cumsum")
    if not entries:
        return False
    for node in found:
        if node.is_constant():
            value = value_of(node)
            entries += value.nnz if sp.issparse(value) else int(np.count_nonzero(value))
    return bool(M.nnz > 2 * (entries + M.shape[0]))
