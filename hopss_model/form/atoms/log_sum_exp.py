"""The loss Σ_g w_g log Σ_k exp(t_kg), over groups of equal length."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...base import EPS, TINY, Array, Matrix
from ...kernels import UP, Ball, Wide, enclosed_sum, summing_error, two_product
from .loss import ESCAPING, DualMetric, Loss, RowForm, Spread, Tail

_ABSENT = -1e300  # stands for −∞, without making NaN
_VANISHED = 1e-14  # a probability that a Newton step no longer sees
_LOGARITHM = 4  # the error of log, in roundings


class LogSumExp(Loss):
    """Row k·G + g is entry k of group g. Entries outside `alive` count as −∞."""

    def __init__(self, weights: Array, length: int, alive: Array | None = None) -> None:
        self.weights, self.alive = weights, alive
        self.shape = (length, weights.size)
        self.size, self.coupling = length * weights.size, length
        self._idle = None if weights.all() else weights == 0

    def times(self, factor: float) -> LogSumExp:
        return LogSumExp(factor * self.weights, self.shape[0], self.alive)

    def _grid(self, t: Array) -> Array:
        grid = t.reshape(self.shape)
        return grid if self._idle is None else np.where(self._idle, 0.0, grid)

    def _softmax(self, t: Array) -> tuple[Array, Array]:
        """Each group's value, and the log-probabilities."""
        grid = self._grid(t)
        if self.alive is not None:
            grid = np.where(self.alive, grid, _ABSENT)
        top = grid.max(axis=0)
        shifted = grid - top
        # Leaving the leading 1 out of the sum keeps the digits of a nearly certain group.
        leading = shifted == 0
        rest = (np.exp(shifted) - leading).sum(axis=0) + (leading.sum(axis=0) - 1)
        log_total = np.log1p(rest)
        return top + log_total, shifted - log_total

    def _probabilities(self, t: Array) -> Array:
        return np.exp(self._softmax(t)[1])

    def _by_group(self, grid: Array) -> Matrix:
        """The sparse matrix with one column for each group."""
        length, groups = self.shape
        rows = np.arange(self.size).reshape(self.shape).T.ravel()
        starts = np.arange(groups + 1) * length
        return sp.csc_array((grid.T.ravel(), rows, starts), shape=(self.size, groups))

    def _covariance(self, p: Array, weights: Array) -> RowForm:
        V = self._by_group(np.sqrt(weights) * p)
        return RowForm((weights * p).ravel(), left=V, right=V)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        values, log_p = self._softmax(t)
        return float((self.weights * values).sum()), (self.weights * np.exp(log_p)).ravel()

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        return self._covariance(self._probabilities(t), self.weights)

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        # Along t + εs, p' = p∘(s − ⟨p, s⟩). Leibniz's rule gives the higher derivatives of p,
        # and from them those of the Hessian diag(p) − ppᵀ.
        s, m = self._grid(s), k - 2
        p = [self._probabilities(t)]
        for j in range(m):
            mixed = sum(math.comb(j, i) * p[i] * (p[j - i] * s).sum(axis=0) for i in range(j + 1))
            p.append(p[j] * s - mixed)
        left = [self._by_group(math.comb(m, j) * self.weights * p[j]) for j in range(m + 1)]
        right = [self._by_group(p[m - j]) for j in range(m + 1)]
        return RowForm((self.weights * p[m]).ravel(), left=sp.hstack(left), right=sp.hstack(right))

    def bound(self, k: int) -> tuple[float, RowForm]:
        W = RowForm(np.tile(self.weights, self.shape[0]))
        if k == 1:
            return 1.0, W
        # Dᵏ[s]ᵏ is the k-th cumulant of s under p. With R the range of s and σ² its variance, the
        # recursion from moments gives |κ_k| ≤ C_k R^(k−2) σ²; and R ≤ 2‖s‖∞, σ² ≤ ‖s‖²/2.
        C: dict[int, float] = {}
        for j in range(2, k + 1):
            C[j] = 1 + sum(math.comb(j - 1, i - 1) * C[i] for i in range(2, j - 1)) / 4
        return C[k] * 2.0 ** (k - 3), W

    # A dual point is a distribution in each group.

    def dual_point(self, t: Array, s: Array | None) -> Array:
        p = self._probabilities(t)
        if s is not None:
            s = self._grid(s)
            p = p * np.maximum(1 + s - (p * s).sum(axis=0), 0.0)
        return self.admitted(p.ravel())

    def dual_at_rest(self, linear_term: Array | None) -> Array:
        if linear_term is None:
            return np.zeros(self.size)
        return self._grid(-linear_term / np.tile(self.weights, self.shape[0])).ravel()

    def escaping(self, t: Array, v: Array) -> int:
        p = self._probabilities(t)
        vanishing = (v.reshape(self.shape) <= ESCAPING * p) | (p < _VANISHED)
        return int(np.count_nonzero(vanishing if self.alive is None else vanishing & self.alive))

    def admitted(self, v: Array) -> Array:
        # On a grid of 2⁻⁵² every sum is exact, so each group can be made to add up to exactly 1.
        q = np.clip(self._grid(v), 0.0, 1.0)
        if self.alive is not None:
            q = np.where(self.alive, np.maximum(q, TINY), 0.0)
        q = (q / np.maximum(q.sum(axis=0), TINY) + 1) - 1
        q[q.argmax(axis=0), np.arange(self.shape[1])] += 1 - q.sum(axis=0)
        return q.ravel()

    def slope(self, v: Array) -> Ball:
        u = np.tile(self.weights, self.shape[0]) * v
        return Ball(u, summing_error(1) * u)

    def exact_slope(self, v: Array) -> Wide:
        return Wide(*two_product(np.tile(self.weights, self.shape[0]), v), np.zeros(self.size))

    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        q = v.reshape(self.shape)
        weighted = self.weights * q
        mean = enclosed_sum((weighted * self._grid(t)).ravel(), 2 + roundings, precise)
        logarithms = np.log(np.maximum(q, TINY))
        roundings += 2 + _LOGARITHM
        return mean - enclosed_sum((weighted * logarithms).ravel(), roundings, precise)

    def _differences(self, lead: Array, others: Array) -> Matrix:
        """A row for each entry that is marked: that entry, less the leading one of its group."""
        at = np.flatnonzero(others)
        groups = at % self.shape[1]
        identity = sp.eye_array(self.size, format="csr")
        return identity[at] - identity[lead[groups] * self.shape[1] + groups]

    def dual_metric(self, v: Array, rho: float) -> DualMetric:
        # An entry trades with its group's largest, q₁. By moving at most q·q₁/2 it keeps half of
        # q, and all of them together leave half of q₁. The entropy then bends by at most 2/(q·q₁).
        q = v.reshape(self.shape)
        lead = q.argmax(axis=0)
        room = self.weights * q * q.max(axis=0) / 2
        room[lead, np.arange(self.shape[1])] = 0.0
        others = room > 0
        K = np.minimum(room[others], np.square(room[others] / rho)) / UP
        return DualMetric(self._differences(lead, others), K)

    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread:
        values, log_p = self._softmax(t)
        p, top = np.exp(log_p), self._grid(t).max(axis=0)
        # The errors of the exponentials, of their sum and its logarithm, and of the last addition.
        rest, entropy = -log_p.max(axis=0), -(p * log_p).sum(axis=0)
        errors = EPS * ((self.shape[0] / 2 + 5) * rest + entropy + np.abs(values) / 2)
        value = enclosed_sum(self.weights * values, 1, precise)
        reach = self._grid(radius).max(axis=0) if isinstance(radius, np.ndarray) else radius
        steepest = UP * self.weights * np.minimum(p * np.exp(2 * reach), 1.0)
        terms = float(self.weights @ (np.abs(top) + rest))
        return Spread(value.widened(UP * float(self.weights @ errors)), terms, steepest.ravel())

    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        log_p = self._softmax(t)[1]
        still = (log_p > self._softmax(earlier)[1] - math.log(2)) | (log_p == log_p.max(axis=0))
        for s in tries:
            grid = self._grid(s)
            still |= grid > np.where(still, grid, -math.inf).max(axis=0)
        if self.alive is not None:
            still &= self.alive
        # A lone entry ties nothing, and would leave rounding noise in the form.
        counts = still.sum(axis=0)
        return self._covariance(still / np.maximum(counts, 1), np.sign(self.weights) * (counts > 1))

    def _leaders(self, s: Array, noise: Array) -> tuple[Array, Array]:
        """Each group's fastest rate along s, and the entries that keep up with it."""
        grid = self._grid(s)
        if self.alive is not None:
            grid = np.where(self.alive, grid, -math.inf)
        top = grid.max(axis=0)
        return top, grid >= top - 2 * self._grid(noise).max(axis=0)

    def tail(self, s: Array, noise: Array, linear_term: Array | None) -> Tail:
        leaders = self._leaders(s, noise)[1]
        # Any leader gives the rate. The one with the label cancels the linear term exactly.
        cost = 0.0 if linear_term is None else linear_term.reshape(self.shape)
        chosen = np.where(leaders, cost, math.inf).argmin(axis=0)
        slopes = self.weights * (np.arange(self.shape[0])[:, None] == chosen)
        behind = ~leaders if self.alive is None else ~leaders & self.alive
        return Tail(slopes.ravel(), 0, int(np.count_nonzero(behind)))

    def ties(self, s: Array, noise: Array) -> Matrix:
        leaders = self._leaders(s, noise)[1] & (self.weights > 0)
        lead = leaders.argmax(axis=0)
        leaders[lead, np.arange(self.shape[1])] = False
        return self._differences(lead, leaders)

    def finite_slopes(self, s: Array, noise: Array) -> Array:
        leaders = self._leaders(s, noise)[1]
        return (self.weights * leaders / leaders.sum(axis=0)).ravel()

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        leaders = self._leaders(s, noise)[1]
        return LogSumExp(self.weights, self.shape[0], leaders), np.zeros(self.size), 0.0

    def idle(self) -> Array:
        return np.tile(self.weights == 0, self.shape[0])

    def bounded_below(self, linear_term: Array | None) -> bool:
        if linear_term is None or linear_term.max() > 0:
            return False
        return bool(np.allclose(-linear_term.reshape(self.shape).sum(axis=0), self.weights, atol=0))
