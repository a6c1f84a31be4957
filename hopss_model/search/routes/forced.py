"""A bound for the user's problem, from the solution of one with rows held at their domain's edge.

There the atom's slope is infinite, so no dual point is optimal. But a very steep tangent is as low
as the atom to within the tolerance, and the constraints' multipliers can balance it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base import Array, SubproblemError
from ...form.atoms import Separable
from ..oracle import Block
from ..witnesses.duals import DualSearch
from ..witnesses.proposal import Proposal, offer
from ..witnesses.tangents import Pinned
from ..workspace import Attempt, Offers, Workspace
from .method import Method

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
    work: Workspace, solve: Callable[[Workspace, Method], Attempt]
) -> Offers[Attempt]:
    """Solve the start's problem, and then bound the user's."""
    start, progress = work.start, work.progress
    assert start and work.problem
    own = work.auxiliary(
        start.oracle, replace(work.options, tol=progress.tol / 2), start.written_psi
    )
    own.start, own.problem, own.psi, own.notes = start, work.problem, start.psi, work.notes
    try:
        found = solve(own, Method(work))
    finally:
        work.latest = own.best
    rows = {edge.block: edge.at for edge in start.forced}
    A = sp.vstack([edge.A for edge in start.forced], "csr")
    b = np.concatenate([edge.b for edge in start.forced])
    work.note(f"the constraints force {b.size} entries to the domain's edge")
    if escape := own.progress.escape:
        yield escape.ray
        if escape.unbounded:
            return found
    x = found.dual.x if escape and found.dual else found.x
    point = start.oracle.at(x)
    target = max(progress.allowance(point.value + work.psi.value(x)), own.progress.level(x))
    parts = work.oracle.rows.sum(_steep, rows, _SHARE * target / b.size)
    steep = {name: (weights, slopes) for name, weights, slopes in parts}
    weights, slopes = (np.concatenate([steep[name][k] for name in rows]) for k in range(2))
    conic, pull = work.psi.conic.with_half_spaces(A, b), A.T @ (weights * slopes)
    duals = DualSearch(own, conic, work.problem.norm.diagonal)
    try:
        model = duals.model(point._replace(gradient=point.gradient + pull), None)
    except SubproblemError:
        return found
    for tangents, step, _ in duals.newton_steps(model, None, pull=pull):
        steeper = slopes - conic.half_space_multipliers(step) / weights
        split = np.split(steeper, np.cumsum([at.size for at in rows.values()])[:-1])
        recipe = Pinned(tangents, rows, dict(zip(rows, split, strict=True)))
        dual = Proposal(x, recipe, np.zeros(x.size), step.multipliers(), np.ones(x.size, bool))
        yield from offer(work, dual.with_care())
        if progress.closes(x):
            return replace(found, dual=dual)
    return found
