"""A variable's attributes as linear rows."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ...base import ModelError
from .affine import Affine
from .layout import Layout
from .tree import flat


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
            if finite.size:
                rows.append((shifted.gathered(finite), False))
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
            if i.size:
                rows.append((Affine.sum([above, mirrored]), True))
    return rows
