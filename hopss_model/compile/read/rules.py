"""Which of CVXPY's atoms are smooth, and what each is in terms of ours.

A rule gets a node and the weight of each of its entries. It returns a `Match`, or None to leave
the node to ψ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, ModelError, dense, filled, largest, picked, stored, times
from ...form import atoms
from ...kernels import summing_error
from ...kernels.error_free import two_sum
from .affine import Affine
from .describe import describe
from .extended import Extended
from .names import NORMS, POWERS, name_of
from .reader import Declined, Reader
from .tree import flat, not_convex, value_of

_GRAM_ROUNDING = 1e-10  # a computed BᵀB can be indefinite by this share of its diagonal
_VOUCHED = 1e-5  # and one that CVXPY accepts, by this share of its largest entry, as if printed
_SMALLEST_ROW = 1e-6  # a smaller share of the largest diagonal entry holds that entry's rounding
_DENSE_SIDE = 500  # up to here a dense Cholesky factorisation beats a sparse one


@dataclass(frozen=True)
class Match:
    """Σ weights ∘ kind(t) + ⟨linear_term, t⟩ + constant, with t = `argument`.

    `kind` is an atom; or a length, for log-sum-exp over consecutive groups of that length; or a
    quadratic form; or a norm; or an atom that the argument's last row scales.
    """

    kind: atoms.Atom | int | atoms.NormOfRows | atoms.Scaled | atoms.QuadraticForm
    argument: Affine
    weights: Array
    linear_term: Array | None = None
    constant: Extended | None = None  # for each row
    nonneg: bool = False  # the domain is t ≥ 0, and the atom does not keep t there by itself
    zero: Array | None = None  # the domain forces these entries of t to zero
    written: Array = field(default_factory=lambda: np.ones(1))  # the weights of the node's entries
    roundings: float = 0.0  # in each entry of `weights` and of `linear_term`
    added: float = 0.0  # the size of the constants that it has and the model as written has not

    @staticmethod
    def weighted(kind: Any, argument: Affine, weights: Extended) -> Match:
        return Match(kind, argument, weights.high, roundings=weights.roundings)

    def times(self, factor: Extended) -> Match:
        """For a factor in each row."""
        weights = Extended(self.weights).times(factor)
        linear_term = None if self.linear_term is None else Extended(self.linear_term).times(factor)
        return replace(
            self,
            weights=weights.high,
            linear_term=linear_term and linear_term.high,
            constant=self.constant and self.constant.times(factor),
            roundings=self.roundings
            + max(weights.roundings, linear_term.roundings if linear_term else 0.0),
            added=self.added * largest(factor.high),
        )

    def rounded(self, roundings: float) -> Match:
        """With so many more roundings in each weight."""
        if not roundings:
            return self
        own = self.constant
        constant = own and own.widened(summing_error(roundings) * (np.abs(own.high) + own.error))
        return replace(self, constant=constant, roundings=self.roundings + roundings)

    @property
    def has_domain(self) -> bool:
        """Whether it leaves a part of its domain to ψ."""
        idle = getattr(self.kind, "edge", -np.inf) > -np.inf and not self.weights.all()
        return self.nonneg or idle or (self.zero is not None and bool(self.zero.any()))


Rule = Callable[[Reader, cp.Expression, Array], Match | None]


def match(reader: Reader, node: cp.Expression, w: Array) -> Match | None:
    rule = _RULES.get(name_of(node))
    try:
        found = rule and rule(reader, node, w)
    except Declined:
        return None
    if found and stored(found.weights).min() < 0:
        raise not_convex(node, "its weight has the wrong sign")
    return found and replace(found.rounded(reader.roundings_of(node)), written=w)


def _entrywise(atom: atoms.Atom, sign: int = 1, nonneg: bool = False) -> Rule:
    def rule(reader: Reader, node: cp.Expression, w: Array) -> Match:
        [argument] = node.args
        enforced = nonneg and not argument.is_nonneg()
        return Match(atom, reader.affine(argument), times(w, sign), nonneg=enforced)

    return rule


def _applied(reader: Reader, node: cp.Expression, w: Array) -> Match:
    return Match(node.atom, reader.affine(node.args[0]), w).times(
        Extended(filled(w.size, node.factor))
    )


def _logarithm(atom: atoms.NegLog) -> Rule:
    """Of an affine expression, or of 1 − exp of one."""

    def rule(reader: Reader, node: cp.Expression, w: Array) -> Match:
        [inner] = node.args
        if inner.is_affine():
            return Match(atom, reader.affine(inner), -w)
        terms = inner.args if name_of(inner) == "AddExpression" else [inner]
        constants = [flat(term, node.shape) for term in terms if term.is_constant()]
        taken, *others = (term for term in terms if not term.is_constant())
        if others or constants[1:] or np.any(sum(constants) != 1 + atom.edge):
            raise Declined("the logarithm is not of one less a single term")
        if name_of(taken) != "NegExpression" or name_of(taken.args[0]) != "exp":
            raise Declined("the term taken from one is no exponential")
        argument = reader.affine(taken.args[0].args[0], node.shape)
        return Match(atoms.NegLog1mExp(), argument.times(-1.0), -w)

    return rule


def _is_zero(node: cp.Expression) -> bool:
    return node.is_constant() and not flat(node, node.shape).any()


def is_norm(node: cp.Expression, p: float) -> bool:
    name = name_of(node)
    if name in NORMS:
        return float(getattr(node, "original_p", node.p)) == p
    return name == "norm1" and node.args[0].size == 1


def _magnitude_power(reader: Reader, base: cp.Expression, q: float, w: Array) -> Match | None:
    """|base|^q with q > 1, where the base is an absolute value, a q-norm or one side of t."""
    name = name_of(base)
    if name == "abs":
        return _raised(reader, base.args[0], q, w, whole_line=True)
    if is_norm(base, q):
        return _raised(reader, base.args[0], q, w[reader.destinations(base)], whole_line=True)
    if name in ("maximum", "minimum") and len(base.args) == 2 and any(map(_is_zero, base.args)):
        inner = reader.affine(base.args[_is_zero(base.args[0])], base.shape)
        sign = np.full(inner.size, 1.0 if name == "maximum" else -1.0)
        return Match(atoms.PosPower(q), inner.scaled(sign), w)
    return None


def _raised(reader: Reader, base: cp.Expression, q: float, w: Array, whole_line: bool) -> Match:
    """|base|^q on the whole line, or else base^q where base ≥ 0."""
    whole_line = whole_line or base.is_nonneg()
    if whole_line and not base.is_affine():
        if found := _magnitude_power(reader, base, q, w):
            return found
        # |c·g|^q = |c|^q |g|^q, as in a weighted sum of squares of positive parts.
        operand, weights = reader.through_scaling(base, w, q)
        return _raised(reader, operand, q, weights.high, whole_line=True).rounded(weights.roundings)
    argument = reader.affine(base)
    atom = atoms.Square() if q == 2 else atoms.AbsPower(q)
    return Match(atom, argument, w, nonneg=not whole_line)


def _power(reader: Reader, node: cp.Expression, w: Array) -> Match | None:
    q, base = float(node.p.value), node.args[0]
    if q > 1:
        # CVXPY takes t^q on the whole line only for q = 2, 4, 8, …, or any even q if it is exact.
        exact = name_of(node) == "Power"
        return _raised(reader, base, q, w, q % 2 == 0 if exact else np.log2(q) % 1 == 0)
    if q == 0:
        return Match(atoms.Square(), reader.affine(base), 0 * w, constant=Extended(w))
    return Match(atoms.DecreasingPower(q), reader.affine(base), -np.sign(q) * w)


def _quad_over_lin(reader: Reader, node: cp.Expression, w: Array) -> Match | None:
    base, divisor = node.args
    if not divisor.is_constant():
        return None
    if not (value := float(flat(divisor, divisor.shape)[0])) > 0:
        raise ModelError(f"the term {describe(node)} divides by {value}, which is not positive")
    weights = Extended(w).over(Extended(filled(w.size, value)))
    found = _raised(reader, base, 2.0, picked(weights.high, reader.destinations(node)), True)
    return found.rounded(weights.roundings)


def _huber(reader: Reader, node: cp.Expression, w: Array) -> Match:
    M, argument = float(value_of(node.M)), reader.affine(node.args[0])
    return Match(atoms.Huber(M), argument, w) if M else Match(atoms.Square(), argument, 0 * w)


def _relative_entropy(reader: Reader, node: cp.Expression, w: Array) -> Match | None:
    """x log(x/y), and for kl_div that − x + y, with either argument constant."""
    x, y = node.args
    if not (x.is_constant() or y.is_constant()):
        return None
    argument = reader.affine(x if y.is_constant() else y, node.shape)
    c = flat(y if y.is_constant() else x, node.shape)
    if c.min() < 0:
        raise ModelError(f"the term {describe(node)} has a negative constant argument")
    if w.min() < 0:
        raise not_convex(node, "its weight has the wrong sign")
    # In t = (the variable argument)/c, the term is c·t log t or −c log t.
    unit = np.where(c > 0, c, 1.0)
    found = Match(atoms.NegLog(), argument.divided(unit), c)
    if y.is_constant():
        found = replace(found, kind=atoms.Entropy(), zero=c == 0)
    if name_of(node) == "kl_div":
        sign = -1.0 if y.is_constant() else 1.0
        found = replace(found, linear_term=sign * unit, constant=Extended(-sign * c))
    return found.times(Extended(w))


def _log_sum_exp(reader: Reader, node: cp.Expression, w: Array) -> Match:
    order = np.argsort(reader.destinations(node), kind="stable")
    argument, length = reader.affine(node.args[0]), int(node.args[0].size // node.size)
    if length == 1 and w.min() >= 0:
        return Match(atoms.Square(), argument, 0 * w, linear_term=w)
    if length == 2:
        # log(eᶜ + eᵗ) = c + logistic(t − c). The two would cancel if c were negative.
        lanes = [argument.gathered(order[k::2]) for k in range(2)]
        for fixed, other in (lanes, lanes[::-1]):
            if not fixed.terms and fixed.offset.min() >= 0:
                shifted = other.shifted(fixed.constant.negated())
                return Match(
                    atoms.Logistic(), shifted, w, constant=fixed.constant.times(Extended(w))
                )
    return Match(length, argument.gathered(order), w)


def _quad_form(reader: Reader, node: cp.Expression, w: Array) -> Match | None:
    x, matrix = node.args
    if not matrix.is_constant() or matrix.is_complex():
        return None
    argument, P = reader.affine(x), value_of(matrix)
    P = sp.csr_array(P, dtype=float) if sp.issparse(P) else np.atleast_2d(np.asarray(P, float))
    low, weight = None, abs(float(w[0]))
    if (P != P.T).sum():
        P, low = two_sum(P / 2, P.T / 2)
    if w[0] < 0:
        P, low = -P, None if low is None else -low
    diagonal = P.diagonal()
    if not weight or ((P != 0).sum() == np.count_nonzero(diagonal) and diagonal.min() >= 0):
        squares = Match(atoms.Square(), argument, np.abs(diagonal))
        return squares.times(Extended(filled(diagonal.size, weight)))
    if not (_semidefinite(P) or (_semidefinite(P, _VOUCHED) and _is_vouched(matrix, w[0]))):
        raise not_convex(node, "its matrix, times its weight, is not positive semidefinite")
    return Match(atoms.QuadraticForm(P, weight, low), argument, np.ones(1))


def _is_vouched(matrix: cp.Expression, weight: float) -> bool:
    """By assume_PSD, by an attribute, or by CVXPY's own test."""
    try:
        return bool(matrix.is_psd() if weight > 0 else matrix.is_nsd())
    except sp.linalg.ArpackError:
        return False


def _semidefinite(P: Matrix, slack: float = 0.0) -> bool:
    """Up to rounding, so that singular Gram matrices pass. CVXPY's own test rejects them."""
    size = np.maximum(P.diagonal(), 0) + _SMALLEST_ROW * largest(P.diagonal())
    shift = _GRAM_ROUNDING * size + slack * largest(size)
    try:
        if not sp.issparse(P) or P.shape[0] <= _DENSE_SIDE:
            np.linalg.cholesky(dense(P) + np.diag(shift))
            return True
        # Without pivoting, the diagonal of U has the signs of the eigenvalues.
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        lu = sp.linalg.splu((P + sp.diags_array(shift)).tocsc(), diag_pivot_thresh=0, **options)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool(lu.U.diagonal().min() > 0)


_RULES: dict[str, Rule] = {
    "applied": _applied,
    "logistic": _entrywise(atoms.Logistic()),
    "exp": _entrywise(atoms.Exp()),
    "xexp": _entrywise(atoms.XExp(), nonneg=True),
    "log": _logarithm(atoms.NegLog()),
    "log1p": _logarithm(atoms.NegLog1p()),
    "entr": _entrywise(atoms.Entropy(), -1),
    "huber": _huber,
    "kl_div": _relative_entropy,
    "rel_entr": _relative_entropy,
    **dict.fromkeys(POWERS, _power),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "log_sum_exp": _log_sum_exp,
}
