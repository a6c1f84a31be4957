"""Simple terms that have a closed form together: l1, disjoint groups, a box and equalities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, filled, is_zero
from ..base.sealing import Sealed
from ..kernels import UP, two_product
from .simple import Box, Groups
from .terms import GroupNorms, Kinks, LinearRows, SimpleFunction


class Bounds(NamedTuple):
    """The `rows` of a term, as scale ∘ (x[columns] − limit) ≤ 0, or = 0."""

    rows: Array
    columns: Array
    scale: Array
    limit: Array
    error: Array | float  # of the limit


@np.errstate(all="ignore")  # near overflow the error is unknown, and a proof does without the bound
def bounds_of(term: LinearRows) -> Bounds | None:
    """If each row holds one coordinate, or none and is met."""
    own = term.argument
    if (selection := own.selection()) is None:
        return None
    (columns, scale), d, error, rows = selection, own.d, own.error, np.arange(own.size)
    if not scale.all():
        if np.any((np.abs(d) if term.equal else d)[scale == 0] > 0):
            return None
        rows = np.flatnonzero(scale)
        columns, scale, d, error = columns[rows], scale[rows], d[rows], (error + 0 * d)[rows]
    limit = -d / scale + 0.0
    if not (is_zero(error) and np.all(np.abs(scale) == 1)):
        product, lost = two_product(scale, limit)
        error = (1 + 4 * EPS) * (np.abs(product + d) + np.abs(lost) + error) / np.abs(scale)
    if own.M_error is not None:
        doubt = own.M_error.sum(axis=1)[rows]
        error = UP * (error * np.abs(scale) + doubt * np.abs(limit))
        error = error / np.maximum(np.abs(scale) - doubt, 0.0)
    return Bounds(rows, columns, scale, limit, error)


@dataclass(frozen=True, eq=False)
class Limits(Sealed):
    """The box that the bounds give in floats, and an `enclosure` that holds the exact one."""

    box: Box
    enclosure: Box
    consistent: bool  # if not, each lower end is cut back to the upper one

    @staticmethod
    def of(n: int, found: Sequence[tuple[Bounds, bool]]) -> Limits:
        """Each comes with whether it is an equality."""
        box = enclosure = _box(n, found, False)
        consistent = not found or bool(np.all(box.lower <= box.upper))
        if not consistent:
            box = enclosure = Box(np.minimum(*box), box.upper)
        if not all(is_zero(bounds.error) for bounds, _ in found):
            wide = _box(n, found, True)
            enclosure = Box(np.minimum(wide.lower, box.lower), wide.upper)
        return Limits(box, enclosure, consistent)


def _box(n: int, found: Sequence[tuple[Bounds, bool]], widened: bool) -> Box:
    if not found:
        return Box(filled(n, -np.inf), filled(n, np.inf))
    box = Box(np.full(n, -np.inf), np.full(n, np.inf))
    for (_, columns, scale, limit, error), equal in found:
        for side, sign, tightest in ((box.lower, -1, np.maximum), (box.upper, 1, np.minimum)):
            end, held = limit, slice(None) if equal else sign * scale > 0
            if widened:
                outer = np.nextafter(limit + sign * np.nan_to_num(error, nan=np.inf), sign * np.inf)
                end = np.where(error == 0, limit, outer)
            tightest.at(side, columns[held], end[held])
    return box


def norms_of(n: int, functions: Sequence[SimpleFunction]) -> tuple[Array, Groups | None] | None:
    """The functions' sum as Σ λⱼ|xⱼ| + Σ ω_G‖x_G‖, if it is that. The groups may overlap."""
    l1, grouped = np.zeros(n) if functions else filled(n, 0.0), list[Groups]()
    for function in functions:
        own, weights = function.argument, function.weights
        if not own.is_linear or (selection := own.selection()) is None:
            return None
        columns, scale = selection[0], np.abs(selection[1])
        if isinstance(function, Kinks) and (function.left, function.right) == (-1, 1):
            l1 += np.bincount(columns, weights * scale, n)
            continue
        if not isinstance(function, GroupNorms):
            return None
        common = scale.reshape(weights.size, -1).max(axis=1)
        label = np.flatnonzero(scale) // (own.size // weights.size)
        if np.any(scale[scale > 0] != common[label]):
            return None
        members, weights = columns[scale > 0].astype(int), weights * common
        if np.bincount(label).max(initial=0) > 1:
            kept, label = np.unique(label, return_inverse=True)
            grouped.append(Groups(members, label, weights[kept]))
        else:
            l1 += np.bincount(members, weights[label], n)
    return l1, _joined(grouped)


def errors_of_norms(functions: Sequence[SimpleFunction]) -> Array | float:
    """An e such that the exact functions are within ⟨e, |x|⟩ of what `norms_of` makes of them."""
    errors: Array | float = 0.0
    for function in functions:
        own, weights = function.argument, function.weights
        share = function.share + EPS * bool(np.any(np.abs(own.M.data) != 1))
        if share or own.M_error is not None:
            weights = UP * np.repeat(weights, own.size // weights.size)
            errors = errors + share * (weights @ abs(own.M))
            errors = errors if own.M_error is None else errors + weights @ own.M_error
    return errors


def _joined(parts: list[Groups]) -> Groups | None:
    if not parts:
        return None
    starts = np.cumsum([0, *(part.weights.size for part in parts)])
    return Groups(
        np.concatenate([part.members for part in parts]),
        np.concatenate([part.label + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.weights for part in parts]),
    )
