"""The loss Σ_g w_g log Σ_k exp(t_kg), over groups of equal length."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..base import TINY, Array, Matrix
from .loss import Dual, Loss, RowForm, Tail


class LogSumExp(Loss):
    """Row k·G + g is entry k of group g. Entries outside `alive` count as −∞."""

    def __init__(self, weights: Array, length: int, alive: Array | None = None) -> None:
        self.weights, self.alive = weights, alive
        self.shape = (length, weights.size)
        self.size, self.coupling = length * weights.size, length
        self._idle = None if weights.all() else weights == 0

    def _grid(self, t: Array) -> Array:
        grid = t.reshape(self.shape)
        return grid if self._idle is None else np.where(self._idle, 0.0, grid)

    def _softmax(self, t: Array) -> tuple[Array, Array]:
        """Each group's value, and the log-probabilities."""
        grid = self._grid(t)
        if self.alive is not None:
            grid = np.where(self.alive, grid, -1e300)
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

    def magnitude(self, t: Array) -> float:
        return float((self.weights * np.abs(self._softmax(t)[0])).sum())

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

    def dual(self, t: Array, s: Array | None, theta: float) -> Dual:
        log_p, s = self._softmax(t)[1], self._grid(0 * t if s is None else s)
        p = np.exp(log_p)
        ratio = s - (p * s).sum(axis=0)
        if ratio.min() < -1:
            ratio = np.maximum(ratio, -1.0)
            ratio = (1 + ratio) / (p * (1 + ratio)).sum(axis=0) - 1
        log_ratio = np.log(np.maximum(1 + ratio, TINY))
        gap = (self.weights * p * ((1 + ratio) * log_ratio - ratio)).sum()
        gap = gap if theta == 1 else math.inf  # θu is no distribution
        vanished = (ratio <= -0.1) | (p < 1e-14)
        escaping = np.count_nonzero(vanished if self.alive is None else vanished & self.alive)
        return Dual((self.weights * p * ratio).ravel(), float(gap), int(escaping))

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

    def tail(self, s: Array, noise: Array) -> Tail:
        top, leaders = self._leaders(s, noise)
        alive = self.size if self.alive is None else int(self.alive.sum())
        slope, size = self.weights @ top, self.weights @ np.abs(top)
        return Tail(float(slope), float(size), 0, alive - int(leaders.sum()))

    def tail_slopes(self, s: Array, noise: Array) -> Array:
        leaders = self._leaders(s, noise)[1]
        return (self.weights * leaders / leaders.sum(axis=0)).ravel()

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        leaders = self._leaders(s, noise)[1]
        return LogSumExp(self.weights, self.shape[0], leaders), np.zeros(self.size), 0.0
