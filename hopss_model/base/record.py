"""How results are shown and stored: short tables, and strict JSON."""

from __future__ import annotations

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

FORMAT = 1


class Record(ABC):
    """Something that prints as a table, in a terminal and in a notebook, and converts to JSON."""

    @abstractmethod
    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        """The header, which may be empty, and the rows."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]:
        """What `to_json` stores."""

    def _attributes(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def to_json(self) -> str:
        """Strict JSON. Numbers that are not finite become "inf", "-inf" and "nan"."""
        content = {"format": FORMAT, "kind": type(self).__name__.lower(), **self._fields()}
        return json.dumps(_plain(content), allow_nan=False)

    def __repr__(self) -> str:
        header, rows = self._table()
        lines = [[_printable(cell) for cell in row] for row in [header, *rows] if row]
        # A row's last cell may run on, so it sets no width.
        widths = [
            max((len(row[k]) for row in lines if k < len(row) - 1), default=0)
            for k in range(max(map(len, lines), default=0))
        ]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in lines)

    def _repr_html_(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f'<{tag} style="text-align:left">{_escaped(cell)}</{tag}>' for cell in row)
            return f"<tr>{''.join(cells)}</tr>" if row else ""

        header, rows = self._table()
        body = line("th", header) + "".join(line("td", row) for row in rows)
        # The classes keep notebooks from reading a name between dollar signs as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def number(value: float | None) -> str:
    """Enough digits to tell a value from its bound at the default tolerance."""
    return "none" if value is None else f"{value + 0.0:.12g}"


def rigour_rows(assumptions: Sequence[str], bound: float, other: str = "") -> list[tuple[str, str]]:
    """The rows of a table that say what a claim rests on.

    Beside an infinite bound, `other` is what is proved in its place, if anything is.
    """
    answer = "no" if assumptions else "yes"
    if not math.isfinite(bound):
        answer = f"{answer}, as to {other}" if other else "no bound is proved"
    return [("rigorous", answer)] + [("assumes", sentence) for sentence in assumptions]


def _printable(text: str) -> str:
    """Control characters in a user's names would otherwise steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _escaped(text: str) -> str:
    return html.escape(_printable(text))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
