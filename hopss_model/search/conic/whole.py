"""f + ψ as one cone program, and the way back from its multipliers to the dual points of f."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...form.atoms import QuadraticForm
from ..oracle import Block, Oracle
from ..penalties import ConicPenalty
from .cones import Cones
from .epigraphs import Epigraph, epigraph_of
from .program import Program


class _Lifted(NamedTuple):
    """A block, with t = Ad + t₀, among the program's rows."""

    block: Block
    A: Matrix
    t: Array
    epigraph: Epigraph
    rows: slice


class Whole:
    """The program's first columns are the step d from `centre`, and its first rows are ψ's.

    It is centred on the ridge, whose constant would otherwise hide the digits of the optimum.
    """

    def __init__(self, oracle: Oracle, psi: ConicPenalty) -> None:
        self.centre = x = np.where(oracle.ridge.mu > 0, oracle.ridge.centre, 0.0)
        own, n = psi.centred(x), x.size
        q, P = oracle.linear.copy(), [sp.diags_array(oracle.ridge.mu, format="csr")]
        self.offset = oracle.constant + psi.height(x) + float(oracle.linear @ x)
        self._lifted: list[_Lifted] = []
        top = own.b.size
        for block in oracle.rows.items:
            t = block.row_values(x)
            if block.tilt is not None:
                q += block.A.tdot(block.tilt)
                self.offset += float(block.tilt @ np.where(block.tilt != 0, t, 0.0))
            if isinstance(block.loss, QuadraticForm):
                A, (value, slope) = block.A.explicit(), block.loss.evaluate(t)
                P.append(A.T @ sp.csr_array(block.loss.matrix) @ A)
                q, self.offset = q + slope @ A, self.offset + value
            elif not block.loss.idle().all():
                epigraph = epigraph_of(block.loss)
                rows = slice(top, top := top + epigraph.h.size)
                self._lifted.append(_Lifted(block, block.A.explicit(), t, epigraph, rows))
        curvature = sp.csr_array(sum(P[1:], P[0]))
        curvature.resize(own.P.shape)
        own.q[:n] += q
        self.program = self._with_rows(Program(own.P + curvature, own.q, own.A, own.b, own.cones))

    def _with_rows(self, own: Program) -> Program:
        if not self._lifted:
            return own
        parts = [one.epigraph for one in self._lifted]
        left = sp.vstack([one.epigraph.T @ one.A for one in self._lifted], "csr")
        left.resize((left.shape[0], own.q.size))
        A = sp.bmat([[own.A, None], [-left, -sp.block_diag([part.G for part in parts])]], "csr")
        b = [own.b, *(one.epigraph.h + one.epigraph.T @ one.t for one in self._lifted)]
        squares = sp.diags_array(2 * np.concatenate([part.squares for part in parts]))
        q = np.concatenate([own.q, *(part.linear for part in parts)])
        cones = sum((Cones(part.cones) for part in parts), own.cones)
        return Program(sp.block_diag([own.P, squares], "csr"), q, A, np.concatenate(b), cones)

    def dual_points(self, z: Array) -> dict[Hashable, Array]:
        """By block, for those that are in cones: the force on t is its tangent's slope."""
        return {
            one.block.name: one.block.loss.dual_at_rest(z[one.rows] @ one.epigraph.T)
            for one in self._lifted
        }
