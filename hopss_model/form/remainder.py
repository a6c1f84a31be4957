"""The part of ψ that is no simple term, as the cone program that CVXPY compiles for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..base import Array
from ..base.sealing import Sealed
from .builder import ConeProgram
from .cones import LINEAR, Cone, ConeLayout


@dataclass(frozen=True, eq=False)
class Remainder(Sealed):
    """`constant` plus the least of the program over all but its first variables, which are x."""

    program: ConeProgram
    constant: float
    rows: Array  # for each of the program's rows, its place among CVXPY's
    has_terms: bool  # it holds terms of the objective, whose value only CVXPY can give
    error: float = 0.0  # of `constant`

    def without_terms(self, n: int) -> Remainder:
        """Without the costs, and without the cones that auxiliary variables tie to them.

        Whatever rows are dropped, every feasible x stays feasible.
        """
        if not self.has_terms:
            return self
        own, label = self.program, self.program.cones.label
        A, count = sp.coo_array(own.A[:, n:]), own.q.size - n
        ties = (np.ones(A.nnz), (A.col, count + label[A.row]))
        _, part = connected_components(sp.csr_array(ties, (count + label.size,) * 2), False)
        costly = ((own.q != 0) | (own.P.diagonal() != 0))[n:]
        kept = ~np.isin(part, part[:count][costly])
        rows, columns = kept[count + label], np.r_[np.ones(n, bool), kept[:count]]
        cones, start, width = [], 0, int(columns.sum())
        for cone in own.cones.parts:
            size, start = int(rows[start : start + cone.size].sum()), start + cone.size
            if size:
                cones.append(Cone(cone.kind, size) if cone.kind in LINEAR else cone)
        program = own.in_rows(rows, ConeLayout(tuple(cones))).in_columns(columns)
        program = replace(program, P=sp.csr_array((width, width)), q=np.zeros(width), q_error=0.0)
        return Remainder(program, 0.0, self.rows[rows], False)
