"""ψ as plain data, and the two descriptions of it that proofs use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, filled, is_zero
from ..base.sealing import Sealed, read_only
from ..kernels import UP, Ball, enclosed_sum, two_product
from ..kernels.error_free import two_sum
from .builder import ConeBuilder, Triplets
from .closed import Bounds, Limits, bounds_of, errors_of_norms, norms_of
from .cones import Cone, ConeLayout
from .description import Description
from .quadratic import EXACT, Folding, Ridge
from .rebalancing import balanced
from .remainder import Remainder
from .simple import Simple
from .terms import Argument, LinearRows, SimpleFunction, SimpleTerm

_WEIGHT_ROUNDINGS = 2  # that reading a model may leave in a weight, as in 1/m
_RIDGE_ROUNDINGS = 8  # in one of its terms


class _Assembly(NamedTuple):
    description: Description
    places: list[slice]  # of the multipliers of each term, and last of `cones`
    unbalance: Matrix | None


@dataclass(frozen=True, eq=False)
class Psi(Sealed):
    """ψ(x) = Σ terms + ridge(x) + ⟨linear, x⟩ + constant + cones(x). What is None is absent.

    `folding` bounds the rounding of `linear` and `constant`.
    """

    n: int
    terms: tuple[SimpleTerm, ...] = ()
    cones: Remainder | None = None
    ridge: Ridge | None = None
    linear: Array | None = None
    constant: float = 0.0
    folding: Folding = EXACT

    @cached_property
    def functions(self) -> tuple[SimpleFunction, ...]:
        """The terms that are no constraints."""
        return tuple(term for term in self.terms if isinstance(term, SimpleFunction))

    @cached_property
    def without_terms(self) -> Psi:
        """The constraints alone."""
        terms = tuple(term for term in self.terms if not isinstance(term, SimpleFunction))
        return Psi(self.n, terms, self.cones and self.cones.without_terms(self.n))

    def with_rows(self, A: Matrix, b: Array, equal: bool) -> Psi:
        """And Ax + b = 0, or else Ax + b ≥ 0. In a description, these rows come last."""
        M = -sp.csr_array(A, dtype=float)
        M.eliminate_zeros()
        return replace(self, terms=(*self.terms, LinearRows(Argument(M, 0.0 - b), equal)))

    # Values. They take the constraints as met, and leave out `cones`, which CVXPY must value.

    def estimate(self, x: Array) -> float:
        value = self.constant + sum(function.estimate(x) for function in self.functions)
        value += 0.0 if self.linear is None else float(self.linear @ x)
        return value + (self.ridge.value(x) if self.ridge else 0.0)

    def summands(self, x: Array) -> list[Ball]:
        """The value of each term, enclosed."""
        error = self.folding.constant + float(np.sum(self.folding.linear * np.abs(x)))
        parts = [Ball(self.constant, UP * error), *(one.value(x) for one in self.functions)]
        if self.linear is not None:
            products = np.concatenate(two_product(self.linear, x))
            parts.append(enclosed_sum(products, _WEIGHT_ROUNDINGS, precise=True))
        if self.ridge:
            squares = self.ridge.mu * np.square(self.ridge.offset(x)) / 2
            parts.append(enclosed_sum(squares, _WEIGHT_ROUNDINGS + _RIDGE_ROUNDINGS, precise=True))
        return parts

    def value(self, x: Array) -> Ball:
        first, *others = self.summands(x)
        return sum(others, first)

    # In closed form

    @cached_property
    def bounds(self) -> tuple[Bounds | None, ...]:
        """For each term, the bounds on single coordinates that it amounts to, if it does."""
        found = (bounds_of(term) if isinstance(term, LinearRows) else None for term in self.terms)
        return read_only(tuple(found))

    @cached_property
    def limits(self) -> Limits:
        pairs = zip(self.bounds, self.terms, strict=True)
        found = [(own, term.equal) for own, term in pairs if own and isinstance(term, LinearRows)]
        return Limits.of(self.n, found)

    @cached_property
    def closed(self) -> Description | None:
        """If ψ has a closed form. Its rows are those of the equalities that are no bounds."""
        equalities = []
        for term, bounds in zip(self.terms, self.bounds, strict=True):
            if bounds or isinstance(term, SimpleFunction):
                continue
            if not (isinstance(term, LinearRows) and term.equal):
                return None
            equalities.append(term.argument)
        norms = None if self.cones else norms_of(self.n, self.functions)
        if norms is None or not self.limits.consistent:
            return None
        (l1, groups), (lower, upper) = norms, self.limits.enclosure
        if groups:
            members = groups.members
            boxed = np.isfinite(lower[members]) | np.isfinite(upper[members])
            if equalities or boxed.any() or np.unique(members).size < members.size:
                return None
        rows = Argument.stacked(equalities) if equalities else _no_rows(self.n)
        linear, folding = self.linear, self.folding
        if not is_zero(errors := errors_of_norms(self.functions)):
            folding = folding._replace(linear=folding.linear + errors)
        if linear is None and not is_zero(folding.linear):
            linear = filled(self.n, 0.0)
        return Description(
            simple=Simple(l1, lower, upper, groups),
            ridge=self.ridge,
            P=None,
            linear=linear,
            constant=self.constant,
            folding=folding,
            A=rows.M,
            b=0.0 - rows.d,
            cones=ConeLayout((Cone("zero", rows.size),)),
            conic=False,
            b_error=rows.error,
            A_error=rows.M_error,
        )

    @property
    def description(self) -> Description:
        return self.closed or self.conic

    # In cones

    @property
    def conic(self) -> Description:
        return self._assembly.description

    def split(self, z: Array) -> list[Array]:
        """Multipliers of the conic description: those of each term, and last those of `cones`."""
        description, places, unbalance = self._assembly
        z = z[: description.b.size]
        z = z if unbalance is None else unbalance @ z
        return [z[rows] for rows in places]

    @cached_property
    def _assembly(self) -> _Assembly:
        n, builder = self.n, ConeBuilder(self.n)
        rest = builder.include(self.cones.program) if self.cones else slice(0)
        if self.ridge:
            _add_ridge(builder, self.ridge)
        places = [term.add_to(builder) for term in self.terms]
        program, unbalance = balanced(builder.build())
        P, mu, extra = program.P, program.P.diagonal(), (0, builder.width - n)
        diagonal = P.count_nonzero() == np.count_nonzero(mu)
        own = 0.0 if self.linear is None else np.pad(self.linear, extra)
        linear, lost = two_sum(program.q, own)
        constant, rounding = two_sum(self.constant, self.cones.constant if self.cones else 0.0)
        errors = np.pad(self.folding.linear + np.zeros(n), extra) + np.abs(lost)
        rounding = abs(rounding) + (self.cones.error if self.cones else 0.0)
        lower, upper = self.limits.enclosure
        far = np.full(builder.width - n, np.inf)
        description = Description(
            simple=Simple(np.zeros(mu.size), np.r_[lower, -far], np.r_[upper, far]),
            ridge=Ridge(mu, np.zeros(mu.size)) if diagonal and mu.any() else None,
            P=None if diagonal else P,
            linear=linear,
            constant=float(constant),
            folding=Folding(errors + program.q_error, self.folding.constant + float(rounding)),
            A=program.A,
            b=program.b,
            cones=program.cones,
            conic=True,
            b_error=program.b_error,
            A_error=program.A_error,
        )
        return _Assembly(description, [*places, rest], read_only(unbalance))


def _add_ridge(builder: ConeBuilder, ridge: Ridge) -> None:
    """The distance from a centre is a variable, since the square's expansion would cancel."""
    low = np.zeros(ridge.mu.size) if ridge.low is None else ridge.low
    moved = np.flatnonzero((ridge.mu > 0) & (ridge.centre != 0))
    columns = np.arange(ridge.mu.size)
    columns[moved] = builder.variables(moved.size)
    builder.add_curvature(ridge.mu, columns)
    parts = Triplets.picking(moved), Triplets.picking(columns[moved], -1)
    builder.require("zero", ridge.centre[moved], *parts, error=UP * np.abs(low[moved]))


@lru_cache(maxsize=1)
def _no_rows(n: int) -> Argument:
    """Even an empty sparse matrix takes a while to make."""
    return Argument(sp.csr_array((0, n)), np.zeros(0))
