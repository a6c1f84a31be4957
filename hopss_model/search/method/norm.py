"""The Euclidean norm ‖x‖² = ⟨Bx, x⟩ and its dual."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg

from ...base import Array, ModelError, dense, filled
from ..oracle import Curvature, Dense, Diagonal

_ASYMMETRY = 1e-10  # of √(BᵢᵢBⱼⱼ); a user's matrix may have this much from rounding


class Norm:
    """B is a vector if it is diagonal."""

    def __init__(self, B: Array) -> None:
        self.B = B
        self.is_diagonal = B.ndim == 1
        self.diagonal = B if self.is_diagonal else B.diagonal().copy()
        self._factor = None if self.is_diagonal else scipy.linalg.cho_factor(B)

    @staticmethod
    def from_option(norm: Any, n: int) -> Norm:
        """From None or "identity", a positive vector, or a positive definite matrix."""
        if norm is None or (isinstance(norm, str) and norm == "identity"):
            return Norm(np.ones(n))
        wanted = f'"auto", "identity", {n} positive numbers or a positive definite {n}x{n} matrix'
        try:
            B = np.array(dense(norm), dtype=float)
            if B.shape == (n,) and np.all((B > 0) & np.isfinite(B)):
                return Norm(B)
            scale = np.sqrt(np.abs(np.outer(B.diagonal(), B.diagonal())))
            if B.shape == (n, n) and np.all(np.abs(B - B.T) <= _ASYMMETRY * scale):
                np.linalg.cholesky(B)
                is_diagonal = np.count_nonzero(B) == n
                return Norm(B.diagonal().copy() if is_diagonal else (B + B.T) / 2)
        except (TypeError, ValueError, np.linalg.LinAlgError):
            pass
        raise ModelError(f"the option norm must be {wanted}")

    def __call__(self, x: Array) -> float:
        return math.sqrt(max(float(x @ self.apply(x)), 0.0))

    def dual(self, g: Array) -> float:
        return math.sqrt(max(float(g @ self.inverse(g)), 0.0))

    def apply(self, x: Array) -> Array:
        return self.B * x if self.is_diagonal else self.B @ x

    def inverse(self, g: Array) -> Array:
        if self.is_diagonal:
            return g / self.B
        return scipy.linalg.cho_solve(self._factor, g, check_finite=False)

    def matrix(self) -> Array:
        return np.diag(self.B) if self.is_diagonal else self.B

    def added_to(self, Q: Curvature | None, weight: float) -> tuple[Curvature, Array]:
        """Q + weight·B, as the curvature and the shift of a quadratic model."""
        n = self.diagonal.size
        if self.is_diagonal:
            return Q or Diagonal(filled(n, 0.0)), weight * self.B
        return Dense(weight * self.B + (0.0 if Q is None else dense(Q.matrix()))), np.zeros(n)
