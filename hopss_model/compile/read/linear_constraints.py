"""Constraints that are bounds or linear equalities, and their dual values."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, ModelError, filled, is_filled
from ...form.simple import Box
from ...kernels import two_product
from ...search.penalties import Equalities, StructuredMinorant
from .affine import Affine
from .layout import Layout
from .names import name_of
from .reader import NotAffine, Reader
from .tree import flat

_DENSE_ENTRIES = 50_000  # so small a matrix is faster dense, however few entries it has


class _Bounds(NamedTuple):
    """scale ∘ x[columns] + offset ≤ 0, for the entries `at` of a constraint."""

    constraint: Any
    sign: int  # with which the multipliers enter the constraint's dual value
    at: Array
    columns: Array
    scale: Array
    limit: Array


class _Equality(NamedTuple):
    """E x = side, for the entries `at` of a constraint."""

    constraint: Any
    at: Array
    E: Matrix
    side: Array


class Limits:
    """A box and equalities. `complete` tells whether they are all that was asked for."""

    def __init__(self, layout: Layout) -> None:
        self.n, self.complete = layout.n, True
        self.lower, self.upper = filled(self.n, -np.inf), filled(self.n, np.inf)
        self._rounded = np.zeros(self.n, bool)  # the coordinates with a limit that is not exact
        self._bounds: list[_Bounds] = []
        self._equalities: list[_Equality] = []

    def add_constraint(self, reader: Reader, constraint: Any, aside: Array | None) -> None:
        """`aside` are rows of an equality that do not count."""
        name = name_of(constraint)
        try:
            if name in ("Equality", "Zero"):
                self.add_equality(reader.affine(constraint.expr), constraint, aside)
            elif name == "Inequality" and name_of(constraint.args[0]) in ("abs", "norm_inf"):
                self._add_magnitude(reader, constraint)
            elif name in ("Inequality", "NonPos", "NonNeg"):
                self.add_inequality(reader.affine(constraint.expr), constraint, name == "NonNeg")
            else:
                self.complete = False
        except NotAffine:
            self.complete = False

    def _add_magnitude(self, reader: Reader, constraint: Any) -> None:
        left, right = constraint.args
        if not right.is_constant() or left.shape != constraint.shape:
            raise NotAffine
        inner = reader.affine(left.args[0])
        at = np.arange(inner.size) if left.size == inner.size else reader.destinations(left)
        radius = flat(right, constraint.shape)[at]
        for sign in (1.0, -1.0):
            side = inner.scaled(np.full(inner.size, sign))
            self.complete &= self._add_bounds(
                Affine(side.terms, side.offset - radius), constraint, 1, at
            )

    def add_inequality(self, rows: Affine, constraint: Any = None, nonneg: bool = False) -> None:
        """rows ≤ 0, or rows ≥ 0 if `nonneg`."""
        rows = rows.scaled(np.full(rows.size, -1.0)) if nonneg else rows
        self.complete &= self._add_bounds(rows, constraint, 1, np.arange(rows.size))

    def add_equality(
        self, rows: Affine, constraint: Any = None, aside: Array | None = None
    ) -> None:
        at = np.arange(rows.size)
        if aside is not None:
            at = np.delete(at, aside)
            rows = rows.gathered(at)
        if self._add_bounds(rows, constraint, 1, at):
            self.complete &= self._add_bounds(
                rows.scaled(np.full(at.size, -1.0)), constraint, -1, at
            )
        else:
            self._equalities.append(_Equality(constraint, at, rows.explicit(self.n), -rows.offset))

    def _add_bounds(self, rows: Affine, constraint: Any, sign: int, at: Array) -> bool:
        if (selection := rows.selection(self.n)) is None:
            return False
        real = selection[1] != 0
        if np.any(rows.offset[~real] > 0):
            return False
        columns, scale = selection[0][real], selection[1][real]
        limit = -rows.offset[real] / scale + 0.0
        if is_filled(self.upper):
            self.lower, self.upper = self.lower.copy(), self.upper.copy()
        np.minimum.at(self.upper, columns[scale > 0], limit[scale > 0])
        np.maximum.at(self.lower, columns[scale < 0], limit[scale < 0])
        if not np.all(np.abs(scale) == 1):
            product, lost = two_product(scale, limit)
            self._rounded[columns[(product != -rows.offset[real]) | (lost != 0)]] = True
        self._bounds.append(_Bounds(constraint, sign, at[real], columns, scale, limit))
        return True

    @property
    def enclosure(self) -> Box | None:
        """A box that holds every feasible point, if dividing by a scale has rounded this one."""
        if not self._rounded.any():
            return None
        ends = (
            (np.minimum(self.lower, self.upper), -np.inf),
            (np.maximum(self.lower, self.upper), np.inf),
        )
        return Box(*(np.where(self._rounded, np.nextafter(end, out), end) for end, out in ends))

    def equalities(self) -> Equalities | None:
        if not self._equalities:
            return None
        _, _, matrices, sides = zip(*self._equalities, strict=True)
        E = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        small = E.shape[0] * E.shape[1] <= max(_DENSE_ENTRIES, 3 * E.nnz)
        return Equalities(E.toarray() if small else E, np.concatenate(sides))

    def duals(self, minorant: StructuredMinorant, slope: Array) -> dict[int, Any]:
        """Split the part of −slope that no penalty explains among the constraints."""
        z, l1 = minorant.z, minorant.psi.simple.l1
        wish = -slope - minorant.smooth_slope()
        force = wish - np.where(z == 0, np.clip(wish, -l1, l1), np.sign(z) * l1)
        found: dict[int, tuple[Any, Array]] = {}

        def entries(constraint: Any) -> Array:
            return found.setdefault(constraint.id, (constraint, np.zeros(constraint.size)))[1]

        for constraint, sign, at, columns, scale, limit in self._bounds:
            binding = np.flatnonzero((z[columns] == limit) & (force[columns] * scale > 0))
            binding = binding[np.unique(columns[binding], return_index=True)[1]]
            if constraint is not None:
                share = sign * force[columns[binding]] / scale[binding]
                np.add.at(entries(constraint), at[binding], share)
            force[columns[binding]] = 0.0
        start = 0
        for constraint, at, _, side in self._equalities:
            if constraint is not None and minorant.nu is not None:
                entries(constraint)[at] = minorant.nu[start : start + side.size]
            start += side.size
        return {
            key: values.reshape(constraint.shape, order="F")
            if constraint.shape
            else float(values[0])
            for key, (constraint, values) in found.items()
        }


def attribute_rows(layout: Layout, variable: cp.Variable) -> list[tuple[Affine, bool]]:
    """A variable's attributes as (rows, equal): rows ≥ 0, or rows = 0. Definiteness is left out."""
    has, shape, size = variable.attributes, variable.shape, layout.count(variable)
    if all(value is None or value is False for value in has.values()):
        return []
    x, minus = Affine.of_columns(layout.columns(variable)), np.full(size, -1.0)
    rows = []
    if has["nonneg"] or has["pos"]:
        rows.append((x, False))
    if has["nonpos"] or has["neg"]:
        rows.append((x.scaled(minus), False))
    for side, limit in zip((x, x.scaled(minus)), has["bounds"] or (), strict=False):
        if limit is not None:
            limit = flat(limit, shape)
            if np.any(np.isnan(limit) | (side.terms[0].scale * limit == np.inf)):
                raise ModelError(f"the variable {variable.name()} has a bound that no value meets")
            finite = np.flatnonzero(np.isfinite(limit))
            shifted = Affine(side.terms, -side.terms[0].scale * limit)
            rows += [(shifted.gathered(finite), False)] * bool(finite.size)
    if has["imag"]:
        rows.append((x, True))
    if variable.id in layout.patterns:
        return rows
    parts = [x] + [Affine.of_columns(layout.columns(variable, 1))] * variable.is_complex()
    index = np.arange(size).reshape(shape, order="F")
    if has["diag"] or variable.sparse_idx is not None:
        absent = np.ones(shape, bool)
        absent[np.diag_indices(shape[0]) if has["diag"] else tuple(variable.sparse_idx)] = False
        rows += [(part.gathered(index[absent]), True) for part in parts if absent.any()]
    if has["symmetric"] or has["PSD"] or has["NSD"] or has["hermitian"]:
        for imaginary, part in enumerate(parts):
            i, j = np.triu_indices(shape[-1], 1 - imaginary)
            above, below = (part.gathered(index[..., a, b].ravel()) for a, b in ((i, j), (j, i)))
            mirrored = below.scaled(np.full(below.size, 2.0 * imaginary - 1))
            rows += [(Affine.sum([above, mirrored]), True)] * bool(i.size)
    return rows
