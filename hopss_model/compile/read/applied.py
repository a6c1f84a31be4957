"""The CVXPY expression of an atom that has no conic form."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar, NoReturn

import cvxpy as cp
import numpy as np

from ...base import Array, ModelError, dense
from ...form.atoms import Atom
from ..compat import Elementwise
from ..exceptions import Unsupported


class Applied(Elementwise):
    """sign·φ of each entry of an affine expression."""

    is_in_use: ClassVar[bool] = False  # until then, no tree is searched for one

    def __new__(cls, *_: Any) -> Applied:
        Applied.is_in_use = True
        return super().__new__(cls)

    def __init__(self, argument: Any, atom: Atom, sign: int, title: str) -> None:
        self.atom, self.factor, self.title = atom, sign, title
        super().__init__(argument)

    def validate_arguments(self) -> None:
        if self.args[0].is_complex() or not self.args[0].is_affine():
            raise ModelError(f"the argument of {self.title} must be a real affine expression")

    def get_data(self) -> list[Any]:
        return [self.atom, self.factor, self.title]

    def name(self) -> str:
        return f"{self.title}({self.args[0].name()})"

    def format_labeled(self) -> str:
        return self.name()

    def _derivative(self, value: Any, k: int) -> Array:
        t = np.array(dense(value), float)
        found, inside = np.where(np.isnan(t), t, math.inf), t > self.atom.edge
        with np.errstate(all="ignore"):
            found[inside] = self.atom.derivative(t[inside], k)
        return self.factor * found

    def numeric(self, values: list[Any]) -> Array:
        return self._derivative(values[0], 0)

    def _grad(self, values: list[Any]) -> list[Any]:
        if np.min(values[0]) <= self.atom.edge:
            return [None]
        return [self.elemwise_grad_to_diag(self._derivative(values[0], 1), self.size, self.size)]

    def _domain(self) -> list[Any]:
        return [self.args[0] >= self.atom.edge] if self.atom.edge > -math.inf else []

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.atom.nonneg and self.factor > 0, self.atom.nonneg and self.factor < 0

    def is_atom_convex(self) -> bool:
        return self.factor > 0

    def is_atom_concave(self) -> bool:
        return self.factor < 0

    def is_incr(self, _: int) -> bool:
        return False

    def is_decr(self, _: int) -> bool:
        return False

    def graph_implementation(self, *_: Any, **__: Any) -> NoReturn:
        raise Unsupported(
            f"{self.title} has no conic form, so no conic solver can take this problem; "
            'use hopss_model.solve(problem), or problem.solve(solver="HOPSS")'
        )


def coneless(roots: Iterable[cp.Expression]) -> list[Applied]:
    """Such nodes in these trees, but for those of constants."""
    found, seen, stack = [], set(), list(roots) if Applied.is_in_use else []
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            stack += getattr(node, "args", ())
            found += [node] if isinstance(node, Applied) and not node.is_constant() else []
    return found
