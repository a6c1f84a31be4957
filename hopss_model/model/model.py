"""The model: a problem split into f and ψ."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .._base import Array, ModelError
from ..oracle import Data, Oracle
from ..oracle.linear_map import dense
from .checks import check_constraints, check_values, check_variables
from .layout import Layout
from .listing import listing
from .names import describe
from .psi import Psi
from .reader import Reader, Summands
from .rules import Match, match
from .smooth import Domain, SmoothPart
from .tree import leaves, within_recursion_limit

_COMPARED = 1e5  # a larger Parameter is read afresh instead of being compared with a copy


class Smooth(NamedTuple):
    """f, and what it leaves to ψ."""

    oracle: Oracle
    labels: Sequence[Any]
    domains: list[Domain]


class Split(NamedTuple):
    """A model at its Parameters' present values."""

    f: Smooth
    psi: Psi


class Model:
    """Minimise f + ψ subject to constraints, where f is a sum of smooth atoms of affine maps.

    `psi` is any convex CVXPY expression. A term of `f` that is not a smooth atom is an error.
    """

    def __init__(self, f: Any, psi: Any = 0, constraints: Sequence[Any] = ()) -> None:
        self._prepare(_scalar(f, "f"), _scalar(psi, "psi"), constraints)
        self._check()

    @classmethod
    def from_problem(cls, problem: cp.Problem) -> Model:
        """Split a problem: smooth atoms and linear terms go to f, and the rest to ψ."""
        model = cls._of_problem(problem)
        model._problem = problem
        model._check()
        return model

    @classmethod
    def from_chunks(
        cls,
        loss: Callable[[Any, Any], cp.Expression],
        X: Any,
        y: Any,
        psi: Any = 0,
        constraints: Sequence[Any] = (),
    ) -> Model:
        """f = Σ loss(X_chunk, y_chunk) over the row chunks of Dask arrays, left on the workers."""
        from .chunks import chunked_rows

        sample, rows = chunked_rows(loss, X, y)
        model = cls.__new__(cls)
        model._prepare(_scalar(sample, "the loss"), _scalar(psi, "psi"), constraints, rows=rows)
        model._check()
        return model

    @classmethod
    def _of_problem(cls, problem: cp.Problem) -> Model:
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"expected a cvxpy.Problem or a Model, not {type(problem).__name__}")
        model = cls.__new__(cls)
        sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        model._prepare(problem.objective.args[0], None, problem.constraints, sense)
        return model

    def _prepare(
        self,
        f: cp.Expression,
        psi: cp.Expression | None,
        constraints: Sequence[Any],
        sense: int = 1,
        rows: Callable[[Layout], Smooth] | None = None,
    ) -> None:
        """Without `psi`, the split is automatic. If `rows` builds f, `f` only names its leaves."""
        self._f, self._psi, self._rows, self.sense = f, psi, rows, sense
        self._problem: cp.Problem | None = None
        self._terms = [f] if psi is None else [f, psi]
        self._data: dict[tuple[int, bool], Data] = {}
        self._memory: Any = None  # what the last solve leaves for the next
        self._pinned: Split | None = None
        if isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable):
            raise ModelError("constraints must be a list of CVXPY constraints")
        with within_recursion_limit():
            # A constraint that is listed twice has one dual value.
            self.constraints = constraints = list({id(c): c for c in constraints}.values())
            check_constraints(constraints)
            found = leaves(self._terms + constraints)
            self.variables: list[cp.Variable] = [v for v in found if isinstance(v, cp.Variable)]
            check_variables(self.variables)
            self._layout = Layout(self.variables)
            self._parameters = [leaf for leaf in found if isinstance(leaf, cp.Parameter)]
            self._real = not any(leaf.is_complex() for leaf in found)
            constants = [leaf for leaf in found if isinstance(leaf, cp.Constant)]
            check_values(constants, self._terms, constraints)
        self._read: tuple[list[Any], Split] | None = None
        self._smooth: tuple[list[Any], Smooth] | None = None

    def _unset(self) -> list[str]:
        return [parameter.name() for parameter in self._parameters if parameter.value is None]

    def _check(self) -> None:
        """Report a bad term when the model is made, unless a Parameter is still to be set."""
        if not self._unset():
            self._split()

    @property
    def oracle(self) -> Oracle:
        """f at the Parameters' present values, always in the sense of minimisation."""
        return self._split().f.oracle

    @contextmanager
    def _pin(self) -> Iterator[Split]:
        """One reading for a whole solve, also of Parameters that are too large to compare."""
        outer, self._pinned = self._pinned, self._split()
        try:
            yield self._pinned
        finally:
            self._pinned = outer

    def _split(self) -> Split:
        if self._pinned:
            return self._pinned
        values = [_snapshot(parameter) for parameter in self._parameters]
        if self._read is None or not _same(values, self._read[0]):
            with within_recursion_limit(), np.errstate(all="ignore"):
                check_values(self._parameters, self._terms, self.constraints)
                self._read = (values, self._read_trees())
        return self._read[1]

    def _read_trees(self) -> Split:
        reader, n = Reader(self._layout, self._data, self._real), self._layout.n
        smooth = (
            Summands(np.zeros(n), 0.0, []) if self._rows else reader.summands(self._f, self.sense)
        )
        rest = Summands(np.zeros(n), 0.0, []) if self._psi is None else reader.summands(self._psi)
        for part in (smooth, rest):
            if not (np.isfinite(part.linear).all() and np.isfinite(part.constant)):
                raise ModelError("a linear or constant term of the objective is NaN or infinite")
        matches: list[tuple[cp.Expression, Match]] = []
        for node, w in smooth.nodes:
            if found := match(reader, node, w):
                matches.append((node, found))
            elif self._psi is None:
                rest.nodes.append((node, w))
            else:
                raise ModelError(
                    f"the term {describe(node)} of f is not a smooth atom of an affine "
                    "expression; put it in psi"
                )
        f = self._build_smooth(matches, smooth)
        terms, implied = [], []
        for node, w in rest.nodes:
            if type(node).__name__ == "indicator" and w[0] >= 0:
                implied += node.args
            else:
                terms.append((node, w))
        check_constraints(implied)
        psi = Psi(reader, rest._replace(nodes=terms), self.constraints + implied, f.domains)
        return Split(f, psi)

    def _build_smooth(self, matches: list[tuple[cp.Expression, Match]], sums: Summands) -> Smooth:
        """f is kept while only ψ's Parameters change."""
        nodes = [self._f] if self._rows else [node for node, _ in matches]
        used = leaves(nodes) if self._parameters else []
        key: list[Any] = [_snapshot(leaf) for leaf in used if isinstance(leaf, cp.Parameter)]
        key += [sums.linear, sums.constant, [id(node) for node in nodes]]
        key += [found.written for _, found in matches]
        if self._smooth is None or not _same(key, self._smooth[0]):
            if self._rows:
                self._smooth = (key, self._rows(self._layout))
            else:
                part = SmoothPart(matches, sums.linear, sums.constant)
                self._smooth = (key, Smooth(part.oracle(), part.labels, part.domains))
        return self._smooth[1]

    def __str__(self) -> str:
        if unset := self._unset():
            return f"a model that is split once these Parameters have values: {', '.join(unset)}"
        (oracle, labels, _), psi = self._split()
        return listing(oracle, labels, psi, self.sense)

    __repr__ = __str__


# Problems that were solved before keep their reading. The model holds no reference back to them.
_READ: weakref.WeakKeyDictionary[cp.Problem, Model] = weakref.WeakKeyDictionary()


def as_model(problem: cp.Problem | Model) -> tuple[Model, cp.Problem | None]:
    """The model, and the problem to which answers are written, if there is one."""
    if isinstance(problem, Model):
        return problem, problem._problem
    if isinstance(problem, cp.Problem) and problem in _READ:
        return _READ[problem], problem
    model = Model._of_problem(problem)
    if model._parameters:
        _READ[problem] = model
    return model, problem


def _scalar(term: Any, name: str) -> cp.Expression:
    if isinstance(term, int | float | np.number):
        return cp.Constant(term)
    if not isinstance(term, cp.Expression) or term.size != 1 or term.is_complex():
        raise ModelError(f"{name} must be a real scalar CVXPY expression")
    return term


def _snapshot(parameter: cp.Parameter) -> Array | None:
    """A copy of the value, and its address, since a reading may refer to the array itself."""
    value = parameter.value
    if value is None or parameter.size > _COMPARED:
        return None
    return np.append(dense(value), id(value) * (parameter.size > 1))


def _same(these: list[Any], those: list[Any]) -> bool:
    pairs = zip(these, those, strict=False)
    return len(these) == len(those) and all(
        a is not None and np.array_equal(a, b) for a, b in pairs
    )
