"""Expressions and constraints in the words that users write them in, short enough for a message."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array
from ...form.naming import Name
from .names import NORMS, POWERS, name_of

_LENGTH = 100  # of a name
_NODES = 60  # no more of a tree than this is visited, however large or deep it is
_SUM, _PRODUCT, _SIGN, _ATOM = range(4)  # how tightly a piece of text binds
_SILENT = ("Promote", "broadcast_to")
_OPERATORS = {"multiply": "*", "MulExpression": "@", "DivExpression": "/"}
_RELATIONS = {"Zero": "== 0", "NonNeg": ">= 0", "NonPos": "<= 0", "PSD": ">> 0"}
_NAMED_POWERS = {2.0: "square", 0.5: "sqrt", -1.0: "inv_pos"}
_FUNCTIONS = {
    **{name: name.lower() for name in ("Sum", "Hstack", "Vstack", "Concatenate", "Trace")},
    **dict.fromkeys(("diag_vec", "diag_mat"), "diag"),
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
}


def describe(node: Any) -> str:
    """An expression or a constraint, with arrays shown by their shapes."""
    text = " ".join(_Writer().text(node).split())
    return text if len(text) <= _LENGTH else text[: _LENGTH - 3] + "..."


class Label:
    """The name of a term, or of `count` like terms."""

    def __init__(self, node: Any, weights: Array, count: int = 1, rows: int = 0) -> None:
        self.node, self.weights, self.count, self.rows = node, weights, count, rows

    def __str__(self) -> str:
        return describe(self.node) + self._others()

    @cached_property
    def name(self) -> Name:
        return Name(str(self))

    def _others(self) -> str:
        return f" and {self.count - 1} more like it" if self.count > 1 else ""

    def summary(self) -> str:
        """The term as it enters the minimised objective, with its weight and size."""
        text, w = describe(self.node), self.weights
        if (w != w[0]).any():
            text = f"sum([{w.size} weights] * {text})"
        else:
            factor = {1: "", -1: "-"}.get(w[0], f"{w[0] + 0.0:.4g} * ")
            text = factor + (f"sum({text})" if w.size > 1 else text)
        rows = f"  ({self.rows} row{'' if self.rows == 1 else 's'})" if self.rows else ""
        return text + self._others() + rows


class _Writer:
    def __init__(self) -> None:
        self.budget = _NODES

    def text(self, node: Any, context: int = _SUM) -> str:
        self.budget -= 1
        if self.budget < 0:
            return "..."
        text, binding = self._piece(_shown(node))
        return f"({text})" if binding < context else text

    def _piece(self, node: Any) -> tuple[str, int]:
        name = name_of(node) or type(node).__name__
        if isinstance(node, cp.Constant):
            return _constant(node), _ATOM
        if isinstance(node, cp.Variable | cp.Parameter):
            return node.name(), _ATOM
        args = [arg for arg in node.args if hasattr(arg, "shape")]
        if name == "AddExpression":
            terms = " + ".join(self.text(arg) for arg in args[:_NODES])
            return terms.replace(" + -", " - "), _SUM
        if name == "NegExpression":
            return "-" + self.text(args[0], _PRODUCT), _PRODUCT
        if name in _OPERATORS:
            left, right = self.text(args[0], _PRODUCT), self.text(args[1], _SIGN)
            return f"{left} {_OPERATORS[name]} {right}", _PRODUCT
        if name in ("index", "special_index"):
            key = node.key if name == "special_index" else node.get_data()[1]
            return f"{self.text(args[0], _ATOM)}[{_subscript(key)}]", _ATOM
        if name == "transpose":
            return self.text(args[0], _ATOM) + ".T", _ATOM
        if name in _RELATIONS:
            return f"{self.text(args[0])} {_RELATIONS[name]}", _SUM
        if name in ("Equality", "Inequality"):
            # CVXPY stores x >= 0 as 0 <= x.
            turned = name == "Inequality" and isinstance(_shown(args[0]), cp.Constant)
            relation = "==" if name == "Equality" else ">=" if turned else "<="
            return f" {relation} ".join(map(self.text, args[::-1] if turned else args)), _SUM
        return self._call(node, name, args), _ATOM

    def _call(self, node: Any, name: str, args: list[Any]) -> str:
        extras = []
        if name in POWERS:
            exponent = node.p.value if isinstance(node.p, cp.Constant) else None
            name = _NAMED_POWERS.get(np.nan if exponent is None else float(exponent), "power")
            args = [*args, node.p] if name == "power" else args
        elif name in NORMS:
            name, extras = "norm", [f"{float(getattr(node, 'original_p', node.p)):g}"]
        elif name == "applied":
            name = node.title
        elif name == "huber":
            args = [*args, node.M]
        elif name in ("sum_largest", "lambda_sum_largest"):
            extras = [str(node.k)]
        elif (name, len(args)) == ("maximum", 2) and _is_number(args[1], 0):
            name, args = "pos", args[:1]
        elif name == "quad_over_lin" and _is_number(args[1], 1):
            name, args = "sum_squares", args[:1]
        if getattr(node, "axis", None) is not None:
            extras.append(f"axis={node.axis}")
        listed = ", ".join([*map(self.text, args[:_NODES]), *extras])
        return f"{_FUNCTIONS.get(name, name)}({listed})"


def _shown(node: Any) -> Any:
    """The node without the broadcasts that CVXPY adds."""
    while name_of(node) in _SILENT:
        node = node.args[0]
    return node


def _is_number(node: Any, number: float) -> bool:
    return isinstance(node, cp.Constant) and _constant(node) == f"{number:g}"


def _constant(node: cp.Constant) -> str:
    if node.size != 1:
        return f"[{'x'.join(map(str, node.shape))} data]"
    value = node.value.toarray() if sp.issparse(node.value) else np.asarray(node.value)
    return f"{value.item():g}"


def _subscript(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_subscript, key))
    if isinstance(key, slice):
        ends = ":".join("" if end is None else str(end) for end in (key.start, key.stop))
        return ends if key.step is None else f"{ends}:{key.step}"
    return str(key) if isinstance(key, int | np.integer) else "..."
