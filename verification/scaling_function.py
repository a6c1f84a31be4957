"""Section 4 and Lemma 18: the scaling function ρ, and the corrections to its constants."""

import numpy as np
from common import heading, on_chain, on_logistic, row, show

CHECKS = ("relative smoothness", "relative strong convexity", "norm domination")


def modulus(p: int) -> float:
    """The least of (p + 1)·β_d(x, z)/|x − z|^(p+1) on the line, for d = |·|^(p+1)/(p + 1)."""
    z = np.linspace(-30, 0.9, 30_901)
    return float(((np.abs(z) ** (p + 1) - 1 - (p + 1) * (z - 1)) / (1 - z) ** (p + 1)).min())


def main() -> bool:
    held = [show(f"ρ; chain, p = {p}", on_chain(p, lower="bregman"), CHECKS) for p in (2, 3)]
    report = on_logistic("l1", p=4, lower="bregman", H="theory")
    held.append(show("ρ; logistic, l1, p = 4", report, CHECKS[::2]))
    heading("The corrections")
    for p in (2, 3, 4, 5):
        held.append(
            row(f"the modulus of d against 2^(1−p), p = {p}", modulus(p), 2.0 ** (1 - p), "≥")
        )
        held.append(row("  which is below the printed 2^(2−p)", modulus(p), 2.0 ** (2 - p)))
    h = np.linspace(-3, 3, 601)  # f = x⁴ has M_5 = 0, so H = 0; at y = 1, ρ = 6h² + h⁴
    ratio = (1 + h) ** 2 / (1 + h**2)
    held.append(row("x⁴, p = 4: f″/ρ″ falls below the printed μ", ratio.min(), 0.5))
    held.append(row("  and rises above the printed L", ratio.max(), 1.5, "≥"))
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
