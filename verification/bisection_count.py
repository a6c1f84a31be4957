"""Algorithm 3 and Theorem 15: the bisection ends as it should, and soon enough."""

from common import on_chain, show

CHECKS = ("segment search", "bisection test", "bisection count")


def main() -> bool:
    runs = [("bregman", p) for p in (2, 3, 4, 5)] + [("tensor", p) for p in (2, 3)]
    held = [
        show(f"Theorem 15; chain, p = {p}, {lower}", on_chain(p, lower=lower), CHECKS)
        for lower, p in runs
    ]
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
