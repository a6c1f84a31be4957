"""A ψ with a closed form, as a cone program made without CVXPY, and read back in its terms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, largest
from ...form.cones import Cone
from ..penalties import Structured, StructuredMinorant
from .cones import Cones
from .polish import Solution
from .program import Program

_AT_A_KINK, _PRESSED = 1e-10, 1e-6  # of the step to expect; the same where a multiplier holds it


class Spelled:
    """Its rows are the equalities, the bounds, the l1 terms and the groups.

    The norms' weights are multiplied by `share`.
    """

    def __init__(self, psi: Structured, share: float) -> None:
        self.psi, own, simple, n = psi, psi.description, psi.simple, psi.n
        identity = sp.eye_array(n, format="csr")
        upper, lower, l1 = np.isfinite(simple.upper), np.isfinite(simple.lower), simple.l1 > 0
        count, groups = int(l1.sum()), simple.groups
        weights = groups.weights if groups else np.zeros(0)
        self._costs = share * np.r_[simple.l1[l1], weights]
        above = -sp.eye_array(count, self._costs.size)
        plain = sp.vstack([own.A, identity[upper], -identity[lower]], "csr")
        plain.resize((plain.shape[0], n + self._costs.size))
        parts = [plain, sp.hstack([identity[l1], above]), sp.hstack([-identity[l1], above])]
        limits = [own.b, simple.upper[upper], -simple.lower[lower], np.zeros(2 * count)]
        cones = [Cone("zero", own.b.size), Cone("nonneg", sum(map(len, limits[1:])))]
        self._bounded, self._l1 = np.r_[np.flatnonzero(upper), np.flatnonzero(lower)], l1
        if groups:
            heads = np.arange(weights.size)
            order = np.argsort(np.r_[heads, groups.label], kind="stable")
            columns = np.r_[n + count + heads, groups.members][order]
            parts.append(-sp.eye_array(plain.shape[1], format="csr")[columns])
            limits.append(np.zeros(columns.size))
            cones += [
                Cone("soc", 1 + size) for size in np.bincount(groups.label, minlength=heads.size)
            ]
        self._A, self._b, self._cones = (
            sp.vstack(parts, "csr"),
            np.concatenate(limits),
            Cones(tuple(cones)),
        )

    def centred(self, x: Array) -> Program:
        """In the step from x."""
        smooth, extra = self.psi.smooth, np.zeros(self._costs.size)
        mu, slope = (smooth.ridge.mu, smooth.gradient(x)) if smooth else (0 * x, 0 * x)
        P, b = sp.diags_array(np.r_[mu, extra], format="csr"), self._b - self._A @ np.r_[x, extra]
        return Program(P, np.r_[slope, self._costs], self._A, b, self._cones)

    def _forces(self, z: Array) -> Array:
        """That hold each coordinate on a bound, or at zero from both sides."""
        count = int(self._l1.sum())
        ends = np.cumsum([self.psi.description.b.size, self._bounded.size, count, count])
        _, of_bounds, above, below, _ = np.split(z, ends)
        forces = np.zeros(self.psi.n)
        forces[self._l1] = np.minimum(above, below)
        np.maximum.at(forces, self._bounded, of_bounds)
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
        return StructuredMinorant(self.psi, z, d, solution.z[: self.psi.description.b.size])
