"""Lemmas 9 and 10, Theorems 11 and 12: the descent, the invariants and the rates of Algorithm 2."""

from common import on_chain, on_logistic, save, show

CHECKS = (
    "descent",
    "sum of gradients",
    "step equation",
    "estimate from above",
    "estimate from below",
    "estimate's minimiser",
    "bounded iterates",
    "error bound",
    "growth of A",
    "rate of Algorithm 2",
)


def main() -> bool:
    held = [
        show(f"Lemmas 9, 10, Theorem 11; logistic, {psi}, the defaults", on_logistic(psi), CHECKS)
        for psi in ("l1", "box", "general")
    ]
    save(on_logistic("l1").plot(), "default", "The defaults on a logistic fit with l1")
    for p in (2, 3):
        report, title = on_chain(p, lower="tensor"), f"chain, p = {p}, tensor"
        held.append(show(f"Theorems 11, 12; {title}", report, (*CHECKS, "gradient rate")))
        save(report.plot(), f"tensor_p{p}", f"Tensor steps on the chain function, p = {p}")
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
