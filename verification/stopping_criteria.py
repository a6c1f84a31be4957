"""Remark 6, Lemma 13 and Proposition 14: runs that stop by the paper's criteria."""

from common import on_chain, on_logistic, row, show

import hopss_model as hm


def stops(title: str, report: hm.Report, tol: float, *more: str) -> bool:
    """The history's bound is the paper's, so this fails if the certificate ended the run."""
    held, last = show(title, report, ("lower model", "stopping", *more)), report.result.history[-1]
    gap = last.value - last.bound
    return row("the last value − the paper's bound", gap, tol * abs(last.value)) and held


def main() -> bool:
    ball = {"radius": 20.0, "tol": 0.1}  # ‖x₀ − x*‖ = √385
    box = on_logistic("box", radius=2.5, tol=1e-4, norm="identity", H="theory")  # within √6 of 0
    held = [
        stops("Remark 6; chain, Algorithm 1", on_chain(2, algorithm="exact", **ball), 0.1),
        stops("Lemma 13; chain, Algorithm 5", on_chain(3, lower="bregman", **ball), 0.1),
        stops("Proposition 14; logistic, box", box, 1e-4, "primal-dual gap"),
    ]
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
