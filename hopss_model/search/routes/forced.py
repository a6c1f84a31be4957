"""A bound for the user's problem, from the solution of one with rows held at their domain's edge.

There the atom's slope is infinite, so no dual point is optimal. But a very steep tangent is as low
as the atom to within the tolerance, and the constraints' multipliers can balance it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base import Array, SubproblemError
from ...check import Dual, Judge
from ...compile.read.written_psi import WrittenPsi
from ...form.atoms import Separable
from ..oracle import Block
from ..penalties import kept_penalty
from .driver import Attempt
from .duals import DualSearch, present_fully
from .start import Start
from .tangents import Pinned

_SLOPES = -(2.0 ** np.arange(0, 300, 0.25))
_SHARE = 0.25  # of the target, that the steep tangents may cost


def _steep(
    block: Block, rows: Mapping[Hashable, Array], cost: float
) -> list[tuple[Hashable, Array, Array]]:
    """The weights of the block's own rows, and for each the gentlest slope that costs no more."""
    if block.name not in rows or not isinstance(loss := block.loss, Separable):
        return []
    weights = loss.weights[rows[block.name]]
    shortfall = loss.atom.conjugate(_SLOPES) + loss.atom.value_at_edge()
    at = np.searchsorted(-shortfall, -cost / weights)
    return [(block.name, weights, _SLOPES[np.minimum(at, _SLOPES.size - 1)])]


def with_forced_rows(
    judge: Judge, psi: WrittenPsi, start: Start, own: Judge, found: Attempt, metric: Array
) -> Attempt:
    """`psi` is the user's, and `own` the judge of the start's problem."""
    rows = {edge.block: edge.at for edge in start.forced}
    A = sp.vstack([edge.A for edge in start.forced], "csr")
    b = np.concatenate([edge.b for edge in start.forced])
    found = found.noting(f"the constraints force {b.size} entries to the domain's edge")
    if own.escape:
        judge.hear_ray(own.escape.ray)
        if own.escape.unbounded:
            return found
    x = found.dual.x if own.escape and found.dual else found.x
    point = start.oracle.at(x)
    target = max(judge.allowance(point.value + kept_penalty(psi).value(x)), own.level(x))
    parts = judge.statement.oracle.rows.sum(_steep, rows, _SHARE * target / b.size)
    steep = {name: (weights, slopes) for name, weights, slopes in parts}
    weights, slopes = (np.concatenate([steep[name][k] for name in rows]) for k in range(2))
    conic, pull = kept_penalty(psi).conic.with_half_spaces(A, b), A.T @ (weights * slopes)
    duals = DualSearch(own, conic, metric)
    try:
        model = duals.model(point._replace(gradient=point.gradient + pull), None)
    except SubproblemError:
        return found
    for tangents, step, _ in duals.newton_steps(model, None, pull=pull):
        steeper = slopes - conic.half_space_multipliers(step) / weights
        split = np.split(steeper, np.cumsum([at.size for at in rows.values()])[:-1])
        recipe = Pinned(tangents, rows, dict(zip(rows, split, strict=True)))
        dual = Dual(x, recipe, np.zeros(x.size), step.multipliers(), np.ones(x.size, bool))
        present_fully(judge, dual)
        if judge.closes(x):
            return replace(found, dual=dual)
    return found
