"""Where the segment search pays: the chain function, against plain proximal points."""

import matplotlib.pyplot as plt
import numpy as np
from common import heading, on_chain, on_logistic, row, save
from problems import chain

import hopss_model as hm

EPSILON = 1e-6


def plain_errors(p: int, H: float, optimum: float) -> list[float]:
    """Of x_{k+1} = the exact proximal point of x_k, until they reach EPSILON."""
    model, x, errors = chain(p), np.zeros(10), []
    while len(errors) < 2000 and not (errors and errors[-1] <= EPSILON):
        x = hm.sprox(model, x, np.zeros(10), p=p, H=H).x
        errors.append(model.oracle.value(x) - optimum)
    return errors


def cases(report: hm.Report) -> str:
    return ", ".join(str(report.curves["case"].count(case)) for case in (1, 2, 3))


def main() -> bool:
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.2), sharey=True, layout="constrained")
    heading(f"Steps to an error of {EPSILON:g}, beside those of the plain proximal-point method")
    held = []
    for p, axes in zip((2, 3, 4, 5), panels, strict=True):
        optimum = -10 * p / (p + 1)
        runs = {"Algorithm 1": {"algorithm": "exact"}, "Algorithm 5": {"lower": "bregman"}}
        reports = {name: on_chain(p, **options) for name, options in runs.items()}
        plain = plain_errors(p, reports["Algorithm 5"].result.history[0].H, optimum)
        axes.loglog(np.arange(len(plain)) + 1, plain, "k--", label="plain")
        for name, report in reports.items():
            errors = np.array([step.value for step in report.result.history]) - optimum
            axes.loglog(np.arange(errors.size) + 1, errors, label=name)
            steps = np.sum(errors > EPSILON) + 1
            held.append(row(f"p = {p}, {name}; cases {cases(report)}", steps, len(plain)))
        axes.set(title=f"p = {p}", xlabel="step $k$", ylim=(EPSILON, 20))
    panels[0].set_ylabel("$F(x_k) - F^*$")
    panels[0].legend(loc="lower left", fontsize="small")
    save(figure, "segment_search", "The chain function, n = 10, at the same fixed H")
    for psi in ("l1", "box", "general"):
        print(f"  the defaults on a logistic fit, {psi}: cases {cases(on_logistic(psi))}")
    return all(held)


if __name__ == "__main__":
    raise SystemExit(not main())
