"""The text that `print(model)` shows: which term went where."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..compile.read.describe import Label, describe
from ..compile.reading import Reading
from ..compile.reductions.reducing import reduction_of
from ..search.conic.estimates import RouteName, first_route
from ..search.oracle import Oracle
from ..search.penalties import penalty_of

_MOST_LINES = 8  # of one kind


def _first_route(reading: Reading) -> RouteName:
    return first_route(Oracle.of(reading.f.smooth), penalty_of(reading.psi.form, reading.psi))


def printout(reading: Reading) -> str:
    if (reduction := reduction_of(reading)) is None:
        return _split(reading, _first_route(reading))
    own = reduction.reading
    route = _first_route(own) if reduction.is_smooth else RouteName.ROWS
    budgets = _lines([budget.name for budget in reduction.budgets], "constraints", "subject to ")
    more = ["constraints, by their rows:", *(f"    {line}" for line in budgets)] if budgets else []
    more += ["rewritten:", *(f"    {line}" for line in _lines(reduction.notes, "changes"))]
    return _split(own, route, more)


def _split(reading: Reading, first: RouteName, more: Sequence[str] = ()) -> str:
    oracle, labels, _, has_linear_term, _ = reading.f
    psi, sense = reading.psi, reading.sense
    f = _lines(labels, "terms")
    if has_linear_term or oracle.linear.any():
        f.append("a linear term")
    terms = _lines([Label(node, w) for node, w in psi.terms.nodes], "terms")
    if psi.terms.linear.any():
        terms.append("a linear term")
    implied = [f"the domain of {domain.name}" for domain in psi.domains]
    implied += [f"the attributes of {variable.name()}" for variable in psi.restricted_variables]
    limits = _lines([*psi.constraints, *dict.fromkeys(implied)], "constraints", "subject to ")
    variables = psi.reader.layout.variables
    names = [v.name() + (f" ({'x'.join(map(str, v.shape))})" if v.shape else "") for v in variables]
    over = ", ".join(_lines(names, "variables"))
    route = "in closed form" if psi.form.closed else "by Clarabel"
    return "\n".join(
        [
            f"minimise f + psi over {over}" if sense > 0 else f"maximise -(f + psi) over {over}",
            "f, by its derivatives:",
            *(f"    {line}" for line in f or ["0"]),
            f"psi, {route}:",
            *(f"    {line}" for line in terms + limits or ["0"]),
            *more,
            f"route: {first}",
        ]
    )


def _lines(items: Sequence[Any], kind: str, prefix: str = "") -> list[str]:
    lines = [prefix + _text(item) for item in items[:_MOST_LINES]]
    return lines + [f"and {len(items) - _MOST_LINES} more {kind}"] * (len(items) > _MOST_LINES)


def _text(item: Any) -> str:
    if isinstance(item, Label):
        return item.summary()
    return describe(item) if hasattr(item, "args") else str(item)
