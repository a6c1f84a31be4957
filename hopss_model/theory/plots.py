"""The figure of a report."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import import_extra

_CASES = {1: ("τ = 0", "tab:blue"), 2: ("τ = 1", "tab:green"), 3: ("0 < τ < 1", "tab:orange")}


def draw(curves: dict[str, list[float]], p: int) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure, (errors, growth, work) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    k = np.arange(1, len(curves["A"]) + 1)
    if "error" in curves:
        errors.loglog(k, curves["rate"], "k--", label="the rate")
        errors.loglog(k, curves["bound"], color="tab:orange", label="$R_0^2 / 2A_k$")
        shown = np.maximum(curves["error"], curves["accuracy"])
        errors.loglog(k, shown, ".-", color="tab:blue", label="$F(x_k) - F^*$")
        errors.loglog(k, curves["accuracy"], ":", color="gray", label="the reference's accuracy")
        label = f"the guarantee, of order $k^{{{(3 * p + 1) / 2:g}}}$"
        growth.loglog(k, curves["least_A"], "k--", label=label)
    growth.loglog(k, curves["A"], ".-", color="tab:blue", label="$A_k$")
    cases, inner = np.array(curves["case"]), np.array(curves["inner"])
    for case, (label, colour) in _CASES.items():
        if (chosen := cases == case).any():
            work.bar(k[chosen], inner[chosen], color=colour, label=label)
    work.locator_params(integer=True)
    work.margins(y=0.3)
    titles = ("The error and its guarantees", "The growth of $A_k$", "Inner steps, by case")
    for axes, title in zip((errors, growth, work), titles, strict=True):
        axes.set(title=title, xlabel="step $k$")
        if axes.has_data():
            place = "lower left" if axes is errors else "upper left"
            axes.legend(fontsize="small", loc=place, ncols=3 if axes is work else 1)
        if axes is not work and k.size:
            ticks = [t for t in np.outer(10 ** np.arange(5), (1, 2, 5)).flat if t <= k.size]
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xticks([], minor=True)
    return figure
