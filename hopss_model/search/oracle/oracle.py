"""f(x) = Σ blocks + ridge + ⟨c, x⟩ + constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...base import Array, Matrix, ModelError, is_zero, key_of
from ...form.atoms import RowForm, Separable
from ...form.blocks import Blocks
from ...form.maps.data import SPARSE_PAIRS
from ...form.quadratic import EXACT, Folding, Ridge
from ...form.rows import Smooth
from ...kernels import COMPILED
from . import domain, hessian, higher
from .block import Block
from .curvature import Columns, Curvature, Dense, Diagonal, Factored, Operator, Sparse
from .hessian import Costs, Where
from .preconditioner import ThroughRows, runs_of_columns

DENSE_LIMIT = 4000  # the most columns for which the default path forms a dense Hessian
_ALWAYS_DENSE = 300  # so few columns are factored, however cheap a product is
_PIVOTING_LIMIT = 1500  # the same under pivoting, and the most columns for a QR factor
_HESSIAN_BUDGET = 6000  # BLAS multiplications for each entry of the data: a few hundred products
_NEVER_SPARSE = 200  # with so few columns, a sparse factorisation is mostly overhead
_SPARSE_HESSIAN = 10  # it counts as sparse if under one entry in this many is filled
_FEW_COORDINATES, _TALL = 700, 12  # columns, and rows for each column
_EPOCHS = 100  # gradients that coordinate descent may spend on one model
_FLOAT32_ROUNDING = 1e-7
_ENTRY_LIMIT = 2e8  # the most entries in any matrix of curvature


class Point(NamedTuple):
    """f at x. Outside the domain the value is infinite and the gradient means nothing."""

    x: Array
    value: float
    gradient: Array


class Oracle:
    """The smooth part f of a model. A point is one flat array."""

    def __init__(
        self,
        rows: Blocks[Block],
        linear: Array,
        constant: float,
        ridge: Ridge,
        folding: Folding = EXACT,
    ) -> None:
        self.rows, self.linear, self.constant, self.ridge = rows, linear, constant, ridge
        self.folding = folding
        self.n, self.has_linear = linear.size, not is_zero(linear)
        self.has_ridge = not is_zero(ridge.mu)
        self._last: tuple[bytes, float, Array] | None = None
        self._last_costs: tuple[Array, Costs] | None = None

    @staticmethod
    def of(f: Smooth) -> Oracle:
        return Oracle(f.rows.map(Block), f.linear, f.constant, f.ridge, f.folding)

    @staticmethod
    def zero(n: int) -> Oracle:
        return Oracle.of(Smooth.zero(n))

    def as_data(self) -> Smooth:
        rows = self.rows.map(attrgetter("rows"))
        return Smooth(rows, self.linear, self.constant, self.ridge, self.folding)

    def _point(self, x: ArrayLike) -> Array:
        point = np.asarray(x, dtype=float)
        if point.ndim > 1 or point.size != self.n:
            raise ModelError(f"a point is a flat array of {self.n} numbers, not {point.shape}")
        return point.reshape(self.n)

    def _with_simple(self, x: Array, value: float) -> tuple[float, Array | None]:
        """The value with the ridge and the linear term added, and their gradient if they exist."""
        value, gradient = value + self.constant, None
        if self.has_ridge:
            offset = self.ridge.offset(x)
            gradient = self.ridge.mu * offset
            value += float(gradient @ offset) / 2
        if self.has_linear:
            value += float(self.linear @ x)
            gradient = self.linear if gradient is None else gradient + self.linear
        return value, gradient

    def at(self, x: Array) -> Point:
        key = key_of(x)
        if (last := self._last) is not None and last[0] == key:
            return Point(x, *last[1:])
        value, gradient = self.rows.sum(Block.evaluate, x)
        value, simple = self._with_simple(x, value)
        gradient = gradient if simple is None else gradient + simple
        point = Point(x, value if math.isfinite(value + gradient.sum()) else math.inf, gradient)
        self._last = (key, point.value, gradient)
        return point

    def along(self, x: Array, end: Array, length: float) -> tuple[float, float]:
        """f and its slope at x + length·(end − x). Only a new `end` costs a pass over the data."""
        value, slope = self.rows.sum(Block.along, x, end, length)
        value, simple = self._with_simple(end if length == 1 else x + length * (end - x), value)
        slope += 0.0 if simple is None else float(simple @ (end - x))
        return (value, slope) if math.isfinite(value + slope) else (math.inf, math.inf)

    def value(self, x: ArrayLike) -> float:
        """f(x); infinite outside the interior of the domain."""
        x = self._point(x)
        value = self._with_simple(x, self.rows.sum(Block.value, x))[0]
        return value if math.isfinite(value) else math.inf

    def gradient(self, x: ArrayLike) -> Array:
        """∇f(x); NaN outside the interior of the domain."""
        point = self.at(self._point(x))
        return point.gradient.copy() if point.value < math.inf else np.full(self.n, math.nan)

    def hessian(self, x: ArrayLike) -> Array:
        """∇²f(x) as a dense array."""
        return self.form(self._point(x), np.zeros(self.n), 2)

    def derivative(self, x: ArrayLike, h: ArrayLike, k: int) -> float:
        """Dᵏf(x)[h]ᵏ."""
        x, h = self._point(x), self._point(h)
        return float(self.contraction(x, h, k) @ h) if _order(k, 0) else self.value(x)

    def contraction(self, x: Array, h: Array, k: int) -> Array:
        """The vector Dᵏf(x)[h]^(k−1), row by row."""
        if k == 1:
            return self.gradient(x)
        return self.rows.sum(higher.contraction, x, h, k) + (self.ridge.mu * h if k == 2 else 0.0)

    def form(self, x: Array, h: Array, k: int) -> Array:
        """The dense matrix Dᵏf(x)[h]^(k−2), row by row."""
        _refuse_beyond_limit(float(self.n) ** 2)
        return self.rows.sum(higher.form, x, h, k) + (np.diag(self.ridge.mu) if k == 2 else 0.0)

    def bound(self, k: int, norm: Array | None = None) -> float:
        """An upper bound on M_k(f) in the norm B (a vector if diagonal; by default I)."""
        return sum(bound for _, bound in self.bounds_by_term(k, norm))

    def bounds_by_term(self, k: int, norm: Array | None = None) -> list[tuple[Hashable, float]]:
        _refuse_beyond_limit(float(self.n) ** 2)
        B = np.ones(self.n) if norm is None else np.asarray(norm, dtype=float)
        whiten = B**-0.5 if B.ndim == 1 else np.linalg.inv(np.linalg.cholesky(B)).T
        terms = self.rows.sum(higher.bound, _order(k, 1), whiten)
        whiten = np.diag(whiten) if B.ndim == 1 and k < 3 else whiten
        if k == 1:
            linear = self.linear + self.rows.sum(higher.linear_gradient)
            terms.append(("the linear term", float(np.linalg.norm(linear @ whiten))))
        if k < 3 and self.ridge.mu.any():
            top = float(np.linalg.norm(np.sqrt(self.ridge.mu)[:, None] * whiten, 2)) ** 2
            terms.append(("the ridge term", top if k == 2 else math.inf))
        return terms

    # What the solver needs beyond derivatives

    @cached_property
    def has_edge(self) -> bool:
        """Whether dom f is less than the whole space."""
        return bool(self.rows.sum(domain.rows_with_edge))

    @cached_property
    def peaked(self) -> bool:
        """Whether Newton's steps tend to overshoot, as on Huber's function or |t|^1.5."""
        return bool(self.rows.sum(hessian.peaked))

    @cached_property
    def _all_costs(self) -> Costs:
        return self.rows.sum(hessian.costs, None)

    @cached_property
    def _only_block(self) -> Block | None:
        alone = self.rows.in_memory and len(self.rows.items) == 1
        return self.rows.items[0] if alone else None

    @cached_property
    def _runs(self) -> Array:
        return runs_of_columns(self._only_block.A) if self._only_block else np.zeros(0, int)

    @cached_property
    def _through_rows(self) -> ThroughRows | None:
        block = self._only_block
        suits = block and isinstance(block.loss, Separable) and ThroughRows.suits(block.A)
        return ThroughRows(block.A) if block and suits else None

    def costs(self, columns: Array | None = None) -> Costs:
        if columns is None:
            return self._all_costs
        known = self._last_costs
        if known is None or known[0] is not columns:
            known = self._last_costs = columns, self.rows.sum(hessian.costs, columns)
        return known[1]

    def column_scales(self, x: Array | None) -> Array:
        """A diagonal that scales as the Hessian's does; zero where f has no curvature."""
        return self.rows.sum(hessian.column_scales, x) + self.ridge.mu

    def route(
        self, columns: Array | None = None, pivoting: bool = False, careful: bool = False
    ) -> type[Curvature]:
        """The cheapest exact form of the Hessian on these columns, or the most accurate one.

        Pivoting solves many ill-conditioned systems, which conjugate gradients do badly.
        """
        costs, n = self.costs(columns), self.n if columns is None else columns.size
        if costs.pairs == costs.entries:
            return Diagonal
        if careful and n <= min(costs.rows, _PIVOTING_LIMIT):
            return Factored
        most_if_sparse = min(n * n / _SPARSE_HESSIAN, SPARSE_PAIRS * costs.entries)
        if n > _NEVER_SPARSE and costs.pairs < most_if_sparse:
            return Sparse
        small = n <= (_PIVOTING_LIMIT if pivoting else _ALWAYS_DENSE)
        affordable = costs.dense + n**3 < _HESSIAN_BUDGET * costs.entries
        return Dense if n <= DENSE_LIMIT and (small or affordable) else Operator

    def descends(self, columns: Array | None) -> bool:
        """Whether coordinate descent had better read these columns than their Gram matrix."""
        costs, n = self.costs(columns), self.n if columns is None else columns.size
        if not (COMPILED and (block := self._only_block) and n > _FEW_COORDINATES):
            return False
        # A sample serves a tall matrix better.
        tall = costs.entries == costs.rows * n and costs.rows > _TALL * n
        return not tall and hessian.has_columns(block, columns)

    def curvature(
        self,
        x: Array,
        columns: Array | None = None,
        overshoots: Sequence[Array] = (),
        sample: int | None = None,
        route: type[Curvature] | None = None,
    ) -> Curvature:
        """The Hessian on `columns`. With `sample`, a dense one is in float32, from that many rows.

        Rows that the steps `overshoots` carry too far are stiffened.
        """
        route = route or self.route(columns)
        where = Where(x, columns, tuple(overshoots))
        mu = self.ridge.mu if columns is None else self.ridge.mu[columns]

        def diagonal() -> Array:
            return self.rows.sum(hessian.diagonal, where) + mu

        def product(v: Array) -> Array:
            return self.rows.sum(hessian.product, where, v)

        def lifted() -> tuple[Matrix, Matrix, Matrix]:
            maps, forms = zip(*self._factors(where), strict=True)
            _refuse_beyond_limit(sum(W.entries() for W in forms))
            return sp.diags_array(mu), sp.vstack(maps), sp.block_diag([W.explicit() for W in forms])

        if route is Diagonal:
            return Diagonal(diagonal())
        if route is Sparse:
            return Sparse(self.rows.sum(hessian.as_sparse, where) + sp.diags_array(mu))
        if route is Dense:
            Q = self.rows.sum(hessian.as_dense, where, sample)
            Q.flat[:: mu.size + 1] += mu
            wide = 4 * self.costs(columns).entries < Q.size
            dense = Dense(Q, lifted if wide else None)
            dense.rounding = dense.rounding if sample is None else _FLOAT32_ROUNDING
            return dense
        if route is Factored:
            return Factored(np.vstack([*self.rows.sum(hessian.root, where), np.diag(np.sqrt(mu))]))

        def part(free: Array) -> Array:
            chosen = free if columns is None else columns[free]
            return self.curvature(x, chosen, overshoots, route=Dense).matrix()

        operator, costs = Operator(product, diagonal, lifted, part, mu), self.costs(columns)
        if costs.rows >= mu.size:
            operator.jacobi_share = 1.0
        if columns is None:
            operator.runs = self._runs
            if (through := self._through_rows) and (block := self._only_block):
                operator.by_rows = partial(
                    through.solver, block.curvature(x, overshoots).majorant()
                )
        if route is not Columns:
            return operator
        return Columns(operator, *self.rows.sum(hessian.descent, where, _EPOCHS * costs.gradient))

    def _factors(self, where: Where) -> list[tuple[Matrix, RowForm]]:
        """Pairs A and W whose products AᵀWA add up to the Hessian.

        On chunks they are multiplied out by the workers, since A is the data.
        """
        if self.rows.in_memory:
            return self.rows.sum(hessian.factors, where)
        n = where.x.size if where.columns is None else where.columns.size
        if n <= DENSE_LIMIT:
            product = sp.csr_array(self.rows.sum(hessian.as_dense, where))
        elif self.costs(where.columns).pairs <= DENSE_LIMIT**2:
            product = self.rows.sum(hessian.as_sparse, where)
        else:
            raise ModelError(
                f"this psi or norm needs the Hessian as a matrix, and with {n} columns that is too "
                "large to collect from the chunks; use a psi with closed forms (l1, ridge, groups, "
                "boxes, linear equalities), or solve in memory"
            )
        return [(sp.eye_array(n, format="csr"), RowForm(matrix=product))]

    def edge_rows(self, x: Array, count: int) -> list[domain.EdgeRows]:
        """The rows that are deepest outside the domain at x, about `count` of them."""
        own = partial(domain.edge_rows, x=x, count=count)
        return self.rows.gather(own, partial(domain.deepest, x, count))

    def transformed(self, function: Callable[[Block], list[Block]], added: float = 0.0) -> Oracle:
        """With each block replaced by those that the function makes of it, plus a constant."""
        rows = self.rows.transform(function)
        return Oracle(rows, self.linear, self.constant + added, self.ridge, self.folding)

    def with_rows_at_edge(self, rows: Mapping[Hashable, Array]) -> Oracle:
        """With these rows, by block, replaced by their value at the edge of the domain."""
        return self.transformed(partial(domain.without_rows, rows), self.value_at_edge(rows))

    def value_at_edge(self, rows: Mapping[Hashable, Array]) -> float:
        return self.rows.sum(domain.value_at_edge, rows)


def _order(k: int, least: int) -> int:
    if not isinstance(k, int | np.integer) or k < least:
        raise ModelError(f"the order k must be an integer of at least {least}, not {k!r}")
    return int(k)


def _refuse_beyond_limit(entries: float) -> None:
    if entries > _ENTRY_LIMIT:
        raise ModelError(
            f"this needs a matrix of curvature with {entries:.1e} entries, which is too large "
            f"(the limit is {_ENTRY_LIMIT:.0e}); the default options form no such matrix "
            "for wide data"
        )
