"""`Model`: the user's handle on a problem that is split into f and ψ."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp

from ..base import ModelError
from ..compile.locks import lock_for
from ..compile.read.chunked_loss import chunked_rows
from ..compile.read.refusals import as_scalar
from ..compile.source import Source
from ..search.method.problem import Memory
from ..search.oracle import Oracle
from .printout import printout


class Model:
    """Minimise f + ψ subject to constraints, where f is a sum of smooth atoms of affine maps.

    `psi` is any convex CVXPY expression. A term of `f` that is not a smooth atom is an error.
    """

    def __init__(self, f: Any, psi: Any = 0, constraints: Sequence[Any] = ()) -> None:
        with lock_for():
            self._hold(Source(as_scalar(f, "f"), as_scalar(psi, "psi"), constraints))

    @classmethod
    def from_problem(cls, problem: cp.Problem) -> Model:
        """Split a problem: smooth atoms and linear terms go to f, and the rest to ψ."""
        model = cls.__new__(cls)
        with lock_for(problem):
            model._hold(Source.of_problem(problem), problem)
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
        sample, rows = chunked_rows(loss, X, y)
        model = cls.__new__(cls)
        with lock_for():
            model._hold(Source(sample, as_scalar(psi, "psi"), constraints, rows=rows))
        return model

    def _hold(self, source: Source, problem: cp.Problem | None = None) -> None:
        self._source, self._problem = source, problem
        self.variables, self.constraints = source.variables, source.constraints
        self.sense, self._kept = source.sense, Memory()
        if not source.unset():
            source.read()  # a bad term is reported when the model is made

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts without caches."""
        return vars(self) | {"_kept": Memory()}

    @property
    def oracle(self) -> Oracle:
        """f at the Parameters' present values, always in the sense of minimisation."""
        return self._kept.oracle_of(self._source.flat.read().f.smooth)

    def __str__(self) -> str:
        if unset := self._source.unset():
            return f"a model that is split once these Parameters have values: {', '.join(unset)}"
        with self._source.lock:
            return printout(self._source.read())

    __repr__ = __str__


# Problems that were solved before keep their reading. A source holds no reference back to them.
_SOURCES: weakref.WeakKeyDictionary[cp.Problem, Source] = weakref.WeakKeyDictionary()
_GEOMETRIC: weakref.WeakKeyDictionary[cp.Problem, Source] = weakref.WeakKeyDictionary()


def source_of(problem: cp.Problem | Model, gp: bool = False) -> Source:
    if isinstance(problem, Model):
        if gp:
            raise ModelError("gp=True needs a cvxpy.Problem, not a Model")
        return problem._source
    with lock_for(problem):
        known = _GEOMETRIC if gp else _SOURCES
        if isinstance(problem, cp.Problem) and problem in known:
            return known[problem]
        source = Source.of_problem(problem, gp)
        if source.parameters:
            known[problem] = source
        return source


def problem_of(problem: cp.Problem | Model) -> cp.Problem | None:
    """The problem to which answers are written, if there is one."""
    return problem._problem if isinstance(problem, Model) else problem
