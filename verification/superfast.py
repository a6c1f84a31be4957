"""Theorems 16 and 19: Algorithm 5 on the hard chain function, for p = 2 … 5."""

from common import on_chain, row, save, show

CHECKS = ("estimate from below", "rate of Algorithm 2", "complexity of Algorithm 5")


def main() -> bool:
    held = []
    for p in (2, 3, 4, 5):
        report, optimum = on_chain(p, lower="bregman"), -10 * p / (p + 1)
        names = (*CHECKS, "inner count") if p <= 3 else CHECKS
        held.append(show(f"Theorems 16, 19; chain, p = {p}", report, names))
        error = abs(report.result.value / optimum - 1)
        held.append(row("the relative error against −np/(p + 1)", error, 1e-8))
        save(report.plot(), f"superfast_p{p}", f"Algorithm 5 on the chain function, p = {p}")
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
