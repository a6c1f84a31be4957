"""Theorem 5: the invariants and the rate of Algorithm 1."""

from common import on_chain, save, show

CHECKS = (
    "segment search",
    "step equation",
    "estimate from above",
    "estimate from below",
    "error bound",
    "growth of A",
    "rate of Algorithm 1",
)


def main() -> bool:
    held = []
    for p in (2, 3):
        report = on_chain(p, algorithm="exact")
        held.append(show(f"Theorem 5; chain, p = {p}", report, CHECKS))
        save(report.plot(), f"exact_p{p}", f"Algorithm 1 on the chain function, p = {p}")
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
