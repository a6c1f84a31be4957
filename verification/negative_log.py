"""Section 4.1: f = −Σ log(⟨a_i, x⟩ − b_i). Its M_{p+1} is infinite, so H adapts."""

import math

import cvxpy as cp
from common import heading, row, save, show
from problems import logarithms

import hopss_model as hm

CHECKS = ("acceptance", "subgradient", "estimate from below", "rate of Algorithm 2", "stopping")


def main() -> bool:
    oracle, t, held = hm.Model(-cp.log(cp.Variable())).oracle, 0.7, []
    heading("Section 4.1: the even derivatives of −log need only the second")
    for j in (1, 2, 3):
        formula = math.factorial(2 * j - 1) * oracle.derivative([t], [1], 2) ** j
        error = abs(oracle.derivative([t], [1], 2 * j) / formula - 1)
        held.append(row(f"the relative error of (2j − 1)!(f″)^j, j = {j}", error, 1e-13))
    for p in (2, 3, 4, 5):
        report = hm.verify(logarithms(), p=p, lower="bregman")
        held.append(show(f"Section 4.1; p = {p}, bregman", report, CHECKS))
        save(report.plot(), f"negative_log_p{p}", f"Algorithms 2 and 4 on −log, p = {p}")
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
