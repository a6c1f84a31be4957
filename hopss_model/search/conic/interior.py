"""The deepest point of dom ψ inside some half-spaces: a start, or a hint that there is none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, SubproblemError, largest
from ...form.builder import Triplets
from ...kernels import exact_product
from ..penalties import ConicPenalty
from ..penalties.penalty import TERM_ROUNDING
from .program import Program

_LEAST_DEPTH = 1e-9  # an interior point cannot tell a smaller depth from none
_SOLVE_NOISE = 100  # times the solve's own error
_MOST_LOOKS = 6
_CLOSEST_ZOOM = 1e-10


class Depth(NamedTuple):
    x: Array
    sign: int  # 1: x is inside every half-space; 0: some seem to be equalities; −1: no such x
    tight: Array  # the half-spaces that limit the depth
    multipliers: list[Array]  # of ψ's rows and then of the half-spaces, in several versions


def deepest_point(
    psi: ConicPenalty, A: Matrix, b: Array, near: Array, metric: Array
) -> Iterator[Depth]:
    """Maximise the least of the distances (Ax + b)/‖a‖, up to a cap.

    A depth that is not positive may be an effect of the scale or of the basis. So the search goes
    on from the point found, at the scale of what is left, and yields each answer until one is sure.
    """
    sizes, room = psi.sizes(near, np.zeros(psi.n), metric), A @ near + b
    reach = np.sqrt((A * A) @ sizes**2)
    outside = (room < 0) & (reach > 0)
    sizes = sizes * max(1.0, largest(room[outside] / reach[outside]))
    for look in range(_MOST_LOOKS):
        room = exact_product(A, near, b).rounded().mid
        plain = psi.domain(near).with_rows("nonneg", -A, room)
        try:
            depth, zoom = _look(plain, near, sizes, b.size, rebase=look % 2 == 1)
        except SubproblemError:
            if not look:
                raise
            return
        yield depth
        weights = np.abs(depth.multipliers[-1])
        level = float(depth.multipliers[-1] @ plain.b)
        terms = weights @ (abs(plain.A[:, : psi.n]) @ np.abs(near) + np.abs(plain.b))
        if depth.sign > 0:
            return
        if look and abs(level) <= TERM_ROUNDING * terms:
            yield depth._replace(sign=0)
            return
        near = depth.x
        sizes = sizes * (zoom if look % 2 else 1.0)


def _look(
    plain: Program, near: Array, sizes: Array, count: int, rebase: bool
) -> tuple[Depth, float]:
    """The depth in the last `count` rows, and the scale of what limits it."""
    n, mine = near.size, slice(plain.b.size - count, None)
    T = None
    if rebase and (T := plain.whitening(sizes)) is not None:
        plain, sizes = plain.in_basis(T), np.ones(n)
    edges = plain.A[mine][:, :n]
    reach = np.zeros(plain.b.size)
    reach[mine] = np.sqrt((edges * edges) @ sizes**2)
    reach[mine] += reach[mine] == 0
    # The depth is one more variable, whose column is the reach.
    builder = replace(plain, A=sp.hstack([plain.A, sp.csr_array(reach[:, None])])).builder()
    column = builder.variables(1)
    builder.add_cost(-np.ones(1), column)
    builder.require("nonneg", np.ones(1), Triplets.picking(column))
    program = Program.of(builder.build())
    # Unpolished, the solution lies in the middle of the optimal face, and so do its duals.
    answer = program.solve(sizes, polish=False)
    depth, noise = answer.y[-1], max(_LEAST_DEPTH, _SOLVE_NOISE * answer.error)
    step = answer.y[:n] if T is None else T @ answer.y[:n]
    if depth > noise:
        return Depth(near + step, 1, np.zeros(count, bool), [answer.z[:-1]]), 1.0
    rows = program.scales(sizes).rows
    tight = (answer.z / rows / answer.unit > answer.s * rows)[:-1] | ~plain.cones.nonneg
    hints = [*plain.cleaned(answer.z[:-1], sizes), answer.z[:-1] * tight]
    left = largest((plain.b * rows[:-1])[tight & plain.cones.nonneg])
    found = Depth(near + step, -int(depth < -noise), tight[mine], hints)
    return found, min(max(left, abs(depth), _CLOSEST_ZOOM), 1.0)
