"""Remark 1: sprox meets its optimality conditions, for H from 0.1 to 1e6."""

import numpy as np
from common import heading, row
from problems import logistic

import hopss_model as hm


def main() -> bool:
    rng, held = np.random.default_rng(0), []
    heading("Remark 1: the relative residual of sprox, worst of H = 0.1 … 1e6")
    for psi in ("l1", "box", "general"):
        model = logistic(psi)
        for p in (1, 2, 3, 5):
            xbar, ubar = rng.normal(size=(2, model.oracle.n)) / 4
            errors = []
            for H in (0.1, 10, 1e3, 1e6):
                step = hm.sprox(model, xbar, ubar, p=p, H=H)
                y = xbar + step.tau * ubar
                check = hm.acceptable(model, y, step.x, step.g, p=p, H=H, beta=1e-6)
                errors.append(step.accuracy if check.verdict == "holds" else np.inf)
            held.append(row(f"logistic, {psi}, p = {p}", max(errors), 1e-6))
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
