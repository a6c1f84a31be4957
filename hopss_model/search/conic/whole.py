"""f + ψ as one cone program, and the way back from its multipliers to the dual points of f."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...form.atoms import QuadraticForm
from ...form.builder import ConeBuilder, Triplets
from ..oracle import Block, Oracle
from ..penalties import ConicPenalty
from .loss_cones import epigraph_of
from .program import Program


class _Lifted(NamedTuple):
    """A block among the program's rows. T takes its rows' values there."""

    block: Block
    T: Matrix
    rows: slice


class Whole:
    """The program's first columns are the step d from `centre`, and its first rows are ψ's.

    It is centred on the ridge, whose constant would otherwise hide the digits of the optimum.
    """

    def __init__(self, oracle: Oracle, psi: ConicPenalty) -> None:
        self.centre = x = np.where(oracle.ridge.mu > 0, oracle.ridge.centre, 0.0)
        builder = psi.centred(x).builder()
        builder.add_cost(oracle.linear)
        builder.add_curvature(oracle.ridge.mu)
        self.offset = oracle.constant + psi.height(x) + float(oracle.linear @ x)
        self._lifted: list[_Lifted] = []
        for block in oracle.rows.items:
            self._add(builder, block, block.row_values(x))
        self.program = Program.of(builder.build())

    def _add(self, builder: ConeBuilder, block: Block, t: Array) -> None:
        if block.linear_term is not None:
            builder.add_cost(block.A.tdot(block.linear_term))
            self.offset += float(block.linear_term @ np.where(block.linear_term != 0, t, 0.0))
        if isinstance(block.loss, QuadraticForm):
            A, (value, slope) = block.A.explicit(), block.loss.evaluate(t)
            builder.add_curvature(A.T @ sp.csr_array(block.loss.matrix) @ A)
            builder.add_cost(slope @ A)
            self.offset += value
        elif not block.loss.idle().all():
            cones, h, T, G, linear, squares = epigraph_of(block.loss)
            own = builder.variables(linear.size)
            builder.add_cost(linear, own)
            builder.add_curvature(2 * squares, own)
            parts = Triplets.of(-T @ block.A.explicit()), Triplets.of(-G, own)
            self._lifted.append(_Lifted(block, T, builder.require(cones, h + T @ t, *parts)))

    def dual_points(self, z: Array) -> dict[Hashable, Array]:
        """By block, for those that are in cones: the force on t is its tangent's slope."""
        return {
            one.block.name: one.block.loss.dual_at_rest(z[one.rows] @ one.T) for one in self._lifted
        }
