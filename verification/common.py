"""Runs, tables and plots that the scripts share."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from problems import chain, logistic

import hopss_model as hm

PLOTS = Path(__file__).parent / "plots"
plt.switch_backend("Agg")


@cache
def on_chain(p: int, **options: Any) -> hm.Report:
    return hm.verify(chain(p), p=p, H="theory", norm="identity", **options)


@cache
def on_logistic(psi: str, **options: Any) -> hm.Report:
    return hm.verify(logistic(psi), **options)


def heading(title: str) -> None:
    print(f"\n{title}\n  {'':44} {'measured':>10}   guarantee")


def row(
    name: str, measured: float, guarantee: float, relation: str = "≤", verdict: str = ""
) -> bool:
    """Print the measured value beside its guarantee, and say whether that holds."""
    holds = measured <= guarantee if relation == "≤" else measured >= guarantee
    verdict = verdict or ("holds" if holds else "violated")
    print(f"  {name:44} {measured:10.4g} {relation} {guarantee:<10.4g} {verdict}")
    return verdict == "holds"


def show(title: str, report: hm.Report, names: Iterable[str]) -> bool:
    """Whether the run is certified, the named checks hold, and no other is violated."""
    result = report.result
    heading(f"{title}: {result.status} after {len(result.history)} steps")
    names = list(names)
    checks = [report[name] for name in names]
    checks += [c for c in report.checks if c.verdict == "violated" and c.name not in names]
    held = [row(_label(c), c.measured, c.guarantee, c.relation, c.verdict) for c in checks]
    return all(held) and result.status == "optimal"


def save(figure: Any, name: str, title: str) -> None:
    PLOTS.mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(PLOTS / f"{name}.png", dpi=80)
    plt.close(figure)


def _label(check: hm.Check) -> str:
    return check.name if check.step is None else f"{check.name}, step {check.step}"
