"""A ψ with a closed form, as a cone program whose solutions are read back in that form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, largest
from ...form.builder import ConeBuilder, Triplets
from ...form.cones import Cone
from ..penalties import Structured, StructuredMinorant
from .polish import Solution
from .program import Program

_AT_A_KINK, _PRESSED = 1e-10, 1e-6  # of the step to expect; the same where a multiplier holds it


class Spelled:
    """Its rows are the equalities, the bounds, the l1 terms and the groups.

    The norms' weights are multiplied by `share`.
    """

    def __init__(self, psi: Structured, share: float) -> None:
        self.psi, own, simple, builder = psi, psi.description, psi.simple, ConeBuilder(psi.n)
        self._equal = builder.require("zero", own.b, Triplets.of(own.A))
        self._bounds = []
        for sign, limit in ((1, simple.upper), (-1, simple.lower)):
            at = np.flatnonzero(np.isfinite(limit))
            rows = builder.require("nonneg", sign * limit[at], Triplets.picking(at, sign))
            self._bounds.append((at, rows))
        self._l1 = at = np.flatnonzero(simple.l1 > 0)
        tops = builder.variables(at.size)
        builder.add_cost(share * simple.l1[at], tops)
        self._sides = [
            builder.require("nonneg", 0.0 * at, Triplets.picking(at, s), Triplets.picking(tops, -1))
            for s in (1, -1)
        ]
        if groups := simple.groups:
            heads = builder.variables(groups.weights.size)
            builder.add_cost(share * groups.weights, heads)
            order = np.argsort(np.r_[np.arange(heads.size), groups.label], kind="stable")
            cones = [Cone("soc", 1 + size) for size in np.bincount(groups.label)]
            entries = Triplets.picking(np.r_[heads, groups.members][order], -1)
            builder.require(cones, np.zeros(order.size), entries)
        self._program = Program.of(builder.build())

    def centred(self, x: Array) -> Program:
        """In the step from x."""
        own, smooth = self._program, self.psi.smooth
        extra = (0, own.q.size - x.size)
        mu, slope = (smooth.ridge.mu, smooth.gradient(x)) if smooth else (0 * x, 0 * x)
        P, q = sp.diags_array(np.pad(mu, extra), format="csr"), own.q + np.pad(slope, extra)
        return replace(own, P=P, q=q, b=own.b - own.A @ np.pad(x, extra))

    def _forces(self, z: Array) -> Array:
        """That hold each coordinate on a bound, or at zero from both sides."""
        forces = np.zeros(self.psi.n)
        forces[self._l1] = np.minimum(*(z[rows] for rows in self._sides))
        for at, rows in self._bounds:
            forces[at] = np.maximum(forces[at], z[rows])
        return forces

    def minorant(self, x: Array, solution: Solution, sizes: Array) -> StructuredMinorant:
        """What is within the solve's error of a kink or a bound is put on it."""
        simple, d = self.psi.simple, solution.y[: x.size]
        pressure = self._forces(solution.z) * sizes
        shares = np.clip(pressure / (largest(pressure) or 1.0), _AT_A_KINK, _PRESSED)
        z, near = x + d, shares * sizes + 4 * EPS * np.abs(x)
        kinked = simple.l1 > 0
        if groups := simple.groups:
            kinked = kinked.copy()
            kinked[groups.members] |= (groups.norms(z) <= groups.norms(near))[groups.label]
        z = np.where(kinked & (np.abs(z) <= near), 0.0, z)
        z = np.where(
            z <= simple.lower + near,
            simple.lower,
            np.where(z >= simple.upper - near, simple.upper, z),
        )
        return StructuredMinorant(self.psi, z, d, solution.z[self._equal])
