"""The deepest point of dom ψ inside some half-spaces: a start, or the proof that there is none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, SubproblemError, largest
from .penalty import ConicPenalty

_FLAT = 1e-9  # an interior point cannot tell a smaller depth from none
_ROUNDING = 1e-13


class Depth(NamedTuple):
    x: Array
    sign: int  # 1: x is inside every half-space; 0: some hold only with equality; −1: none do
    tight: Array  # the half-spaces that limit the depth
    dual: Array  # of ψ's own rows


def deepest_point(psi: ConicPenalty, A: Matrix, b: Array, near: Array, metric: Array) -> Depth:
    """Maximise the least of the distances (Ax + b)/‖a‖, up to a cap.

    Raises `Infeasible` if dom ψ is empty.
    """
    own, n = psi.domain(near), psi.n
    sizes, room = psi.sizes(near, np.zeros(n), metric), A @ near + b
    reach = np.sqrt((A * A) @ sizes**2)
    outside = (room < 0) & (reach > 0)
    stretch = max(1.0, largest(room[outside] / reach[outside]))
    sizes, reach = stretch * sizes, np.where(reach > 0, stretch * reach, 1.0)
    program = own.with_columns(sp.csr_array((1, 1)), -np.ones(1))
    gap = sp.csr_array((b.size + 1, own.q.size - n))
    rows = sp.vstack([-A / reach[:, None], sp.csr_array((1, n))])
    rows = sp.hstack([rows, gap, np.ones((b.size + 1, 1))])
    program = program.with_rows("nonneg", rows, np.r_[room / reach, 1.0])
    # Unpolished, the solution lies in the middle of the optimal face, and so do its duals.
    answer = program.solve(sizes, polish=False)
    depth, noise, mine = answer.y[-1], max(_FLAT, 100 * answer.error), slice(own.b.size, -1)
    tight, x = answer.z[mine] > answer.s[mine], near + answer.y[:n]
    if abs(depth) <= noise:
        sharp = program.solve(sizes, answer)
        if sharp.error <= _ROUNDING:
            depth, noise, x = sharp.y[-1], _ROUNDING, near + sharp.y[:n]
    if depth < -noise:
        plain = own.with_rows("nonneg", -A / reach[:, None], room / reach)
        proofs = (solution.z[:-1] for solution in (answer, program.solve(sizes, answer)))
        if not any(plain.is_refuted(z, sizes) for z in proofs):
            raise SubproblemError("none lies near, and none could be ruled out")
    return Depth(x, int(np.sign(depth)) if abs(depth) > noise else 0, tight, answer.z)
