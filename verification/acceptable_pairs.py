"""Lemmas 7 and 8: every lower level gives acceptable pairs, which have the stated properties."""

from common import on_chain, on_logistic, show

CHECKS = (
    "acceptance",
    "subgradient",
    "pair length",
    "pair progress by length",
    "pair progress by gradient",
    "pair distance",
    "beside the exact step",
)


def main() -> bool:
    held = [
        show(f"Lemmas 7, 8; logistic, {psi}, the defaults", on_logistic(psi), CHECKS)
        for psi in ("l1", "box", "general")
    ]
    held.append(show("Lemmas 7, 8; chain, p = 3, bregman", on_chain(3, lower="bregman"), CHECKS))
    for p in (2, 3):
        report = on_chain(p, lower="tensor")
        held.append(show(f"Lemmas 7, 8; chain, p = {p}, tensor", report, (*CHECKS, "tensor step")))
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
