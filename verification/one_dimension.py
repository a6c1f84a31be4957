"""Example 2: the exact operator of F(x) = x²/2 + |x|, for p = 3 and H = 1."""

import cvxpy as cp
import numpy as np
from common import heading, row
from scipy.optimize import brentq

import hopss_model as hm


def by_hand(xbar: float, ubar: float) -> tuple[float, float]:
    """τ₊ is the point of the segment nearest to 0, and x₊ = 0 just if that is within 1 of it."""
    tau = float(np.clip(-xbar / ubar, 0, 1))
    y = xbar + tau * ubar
    if abs(y) <= 1:
        return 0.0, tau
    return np.sign(y) * brentq(lambda x: x + 1 + (x - abs(y)) ** 3, 0, abs(y), xtol=1e-15), tau


def main() -> bool:
    x = cp.Variable()
    model, held = hm.Model(cp.square(x) / 2, cp.abs(x)), []
    heading("Example 2: the error of (x₊, τ₊) against the solution by hand")
    for xbar, ubar in [(3, 1), (3, -1), (-3, -1), (-3, 1), (2, -4), (-0.5, -1), (0.5, -0.2)]:
        step, (point, tau) = hm.sprox(model, xbar, ubar, p=3, H=1), by_hand(xbar, ubar)
        error = max(abs(step.x[0] - point), abs(step.tau - tau))
        held.append(row(f"x̄ = {xbar}, ū = {ubar}: ({step.x[0]:.7f}, {step.tau:g})", error, 1e-9))
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
