"""The user's expressions, checked once and read afresh whenever a Parameter has changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..base import Array, ModelError, dense
from ..form.maps import Data
from .compat import Leaf, forget_signs, reserve_ids
from .locks import lock_for
from .read.applied import coneless
from .read.describe import describe
from .read.gathering import Gathered, SmoothPart, merged
from .read.layout import Layout, has_pattern
from .read.linear_terms import with_linear_terms
from .read.names import name_of
from .read.reader import Reader
from .read.refusals import check_constraints, check_values, check_variables
from .read.rules import Match, match
from .read.summands import Summands, SumWalk
from .read.tree import (
    all_nodes,
    emptied,
    has_varying_sign,
    leaves,
    stored_value,
    within_recursion_limit,
)
from .read.written_psi import WrittenPsi
from .reading import LEAST_ROWS, Reading
from .reductions.constant import with_a_variable
from .reductions.logarithms import check_geometric, in_logarithms
from .reductions.nested import own_variables, written_out
from .reductions.rewritten import Rewritten

_COMPARED = 1e5  # a larger Parameter is read afresh instead of being compared with a copy


class Source:
    """Without `psi`, the split is automatic. If `rows` builds f, `f` only names its leaves.

    With `gp`, it is a geometric program. If `compact`, the zeros of a pattern are no unknowns.
    Readings hold caches that change with use, so whoever uses one holds `lock`.
    """

    def __init__(
        self,
        f: cp.Expression,
        psi: cp.Expression | None,
        constraints: Sequence[Any],
        sense: int = 1,
        rows: Callable[[Layout], Gathered] | None = None,
        gp: bool = False,
        compact: bool = True,
    ) -> None:
        self._gp, self._compact = gp, compact and rows is None
        self._f, self._psi, self._rows, self.sense = f, psi, rows, sense
        self.lock = lock_for()
        self._terms = [f] if psi is None else [f, psi]
        self._data: dict[tuple[int, bool], Data] = {}
        self.memory: Any = None  # what the last solve leaves for the next
        if isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable):
            raise ModelError("constraints must be a list of CVXPY constraints")
        with within_recursion_limit():
            # A constraint that is listed twice has one dual value.
            self.constraints = constraints = list({id(c): c for c in constraints}.values())
            check_constraints(constraints, convex=not gp)
            found = leaves(self._terms + constraints)
            self.variables: list[cp.Variable] = [v for v in found if isinstance(v, cp.Variable)]
            check_variables(self.variables)
            reserve_ids(found + constraints)
            if rows and not self.variables:
                raise ModelError("the model has no variables")
            if gp:
                check_geometric(f, constraints, sense)
            self._nested = not all(isinstance(leaf, Leaf) for leaf in found)
            if self._nested:
                own = own_variables(found, self._terms + constraints)
                self.variables = [v for v in self.variables if v.id not in own]
            self.layout = self._unknowns = Layout(self.variables)
            if self._compact and any(map(has_pattern, self.variables)):
                self._unknowns = Layout(self.variables, compact=True)
            self.parameters = [leaf for leaf in found if isinstance(leaf, cp.Parameter)]
            every = all_nodes(self._terms + constraints)
            self._signed = every if self.parameters and any(map(has_varying_sign, every)) else []
            self._emptied = emptied(every)
            self._real = not any(leaf.is_complex() for leaf in found)
            constants = [leaf for leaf in found if isinstance(leaf, cp.Constant)]
            self._large = len(found) >= LEAST_ROWS or any(leaf.size >= LEAST_ROWS for leaf in found)
            self._coneless = tuple(coneless(self._terms + constraints))
            check_values(constants, self._terms, constraints)
        self._read: tuple[list[Any], Reading] | None = None
        self._smooth: tuple[list[Any], Gathered] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy starts afresh, since all that is cached is keyed by ids."""
        return Source, (self._f, self._psi, self.constraints, self.sense, self._rows, self._gp)

    @property
    def flat(self) -> Source:
        """The same model with an unknown for every entry, for those who see the method's points."""
        return self if self._unknowns is self.layout else self._twin

    @cached_property
    def _twin(self) -> Source:
        twin = Source(self._f, self._psi, self.constraints, self.sense, None, self._gp, False)
        twin.lock = self.lock
        return twin

    @classmethod
    def of_problem(cls, problem: cp.Problem, gp: bool = False) -> Source:
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"expected a cvxpy.Problem or a Model, not {type(problem).__name__}")
        sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        source = cls(problem.objective.args[0], None, problem.constraints, sense, gp=gp)
        source.lock = lock_for(problem)
        return source

    def unset(self) -> list[str]:
        """The names of the Parameters that have no value."""
        return [leaf.name() for leaf in self.parameters if stored_value(leaf) is None]

    def read(self) -> Reading:
        """The model at its Parameters' present values."""
        with self.lock:
            values = [_snapshot(parameter) for parameter in self.parameters]
            if self._read is None or not _same(values, self._read[0]):
                with within_recursion_limit(), np.errstate(all="ignore"):
                    check_values(self.parameters, self._terms, self.constraints)
                    forget_signs(self._signed)
                    plain = self.layout.n and not (self._nested or self._gp)
                    reading = self._read_trees() if plain else self._read_rewritten()
                    self._read = (
                        values,
                        replace(reading, coneless=reading.coneless + self._coneless),
                    )
            return self._read[1]

    def _read_rewritten(self) -> Reading:
        model = Rewritten(self._terms, self.constraints)
        if self._nested:
            model = written_out(model, _read_set, None if self._gp else self.sense)
        if self._gp:
            model = in_logarithms(model, self.variables)
        if not (self._nested or self._gp):
            model = with_a_variable(model, self.sense)
        f, psi = [*model.terms, None][:2]
        rest = Source(f, psi, model.constraints, self.sense, self._rows, compact=self._compact)
        rewritten = (self._nested or self._gp) and not self._rows
        original = Rewritten(self._terms, self.constraints) if rewritten else None
        reading = replace(rest.read(), shown=self.layout, original=original)
        return replace(reading, logarithmic=self._gp, assumptions=model.assumptions)

    def _read_trees(self) -> Reading:
        reader = Reader(self._unknowns, self._data, self._real, choosy=self._psi is None)
        walk = SumWalk(reader, None if self._rows else self._f, self.sense)
        rest = SumWalk(reader, self._psi).summands()
        matches: list[tuple[cp.Expression, Match]] = []
        for node, w in walk.nodes:
            if found := match(reader, node, w):
                matches.append((node, found))
            elif self._psi is None:
                rest.nodes.append((node, w))
            else:
                raise ModelError(
                    f"the term {describe(node)} of f is not a smooth atom of an affine "
                    "expression; put it in psi"
                )
        matches = with_linear_terms(walk, matches)
        sums = walk.summands()
        if not (sums.finite and rest.finite):
            raise ModelError("a linear or constant term of the objective is NaN or infinite")
        reader.forget()
        f = self._build_smooth(matches, sums)
        terms, implied = [(node, np.zeros(node.size)) for node in self._emptied], []
        for node, w in rest.nodes:
            if name_of(node) == "indicator" and w[0] >= 0:
                implied += node.args
            else:
                terms.append((node, w))
        check_constraints(implied)
        psi = WrittenPsi(reader, rest._replace(nodes=terms), self.constraints + implied, f.domains)
        whole = None if self._rows else self._terms
        written = Rewritten(self._terms[1:] if self._rows else self._terms, self.constraints)
        parts = None if self._rows else (matches, sums)
        return Reading(
            f,
            psi,
            self._unknowns,
            self.sense,
            whole,
            self.layout,
            written,
            large=self._large,
            parts=parts,
        )

    def _build_smooth(self, matches: list[tuple[cp.Expression, Match]], sums: Summands) -> Gathered:
        """f is kept while only ψ's Parameters change."""
        nodes = [self._f] if self._rows else [node for node, _ in matches]
        used = leaves(nodes) if self.parameters else []
        key: list[Any] = [_snapshot(leaf) for leaf in used if isinstance(leaf, cp.Parameter)]
        key += [sums.linear, sums.constant, *sums.folding, [id(node) for node in nodes]]
        key += [found.written for _, found in matches]
        key += [() if found.linear_term is None else found.linear_term for _, found in matches]
        if self._smooth is None or not _same(key, self._smooth[0]):
            f = (
                self._rows(self.layout)
                if self._rows
                else SmoothPart(merged(matches), sums).gathered()
            )
            self._smooth = (key, f)
        return self._smooth[1]


def _read_set(constraints: list[Any]) -> Reading:
    return Source(cp.Constant(0), None, constraints, compact=False).read()


def _snapshot(parameter: cp.Parameter) -> Array | None:
    """A copy of the value, and its address, since a reading may refer to the array itself."""
    value = stored_value(parameter)
    if value is None or parameter.size > _COMPARED:
        return None
    return np.append(dense(value), float(id(value)) * (parameter.size > 1))


def _same(these: list[Any], those: list[Any]) -> bool:
    pairs = zip(these, those, strict=False)
    return len(these) == len(those) and all(
        a is not None and np.array_equal(a, b) for a, b in pairs
    )
