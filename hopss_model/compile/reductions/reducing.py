"""The reduced form of a model: with its many rows out of ψ, wherever they were written."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import Array, ModelError, is_zero
from ..read.applied import coneless
from ..read.attributes import attribute_rows
from ..read.layout import has_pattern
from ..read.names import NORMS, POWERS, name_of
from ..read.pieces import MOST_PIECES, pieces
from ..read.reader import Declined
from ..read.summands import Weighted
from ..read.tree import is_finite, leaves, nodes
from ..reading import LEAST_ROWS, Reading
from .assembly import Reduction, assembled
from .definitions import put_in
from .draft import Allowance, Draft, Part, Stack, Sum
from .epigraphs import Curved, is_cone, lower_onto, of_cone, of_inequality, of_two_cones
from .lifting import add_expression, add_node, add_smooth, entry
from .outliers import absorb
from .slacks import press

_ROWS_PER_UNKNOWN, _MOST_UNKNOWNS = 4, 3000  # for kinks and budgets, whose steps are dense
_FEW_UNKNOWNS = 300
_STEPS = 8  # about; each of them solves the cones that are left in ψ
_SIGNS = {"Inequality": 1.0, "NonPos": 1.0, "NonNeg": -1.0}  # with which the expression is ≤ 0
_EQUALITIES = ("Equality", "Zero")
_PLAIN_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}


def reduction_of(reading: Reading) -> Reduction | None:
    """None if nothing would be gained."""
    if "reduction" not in reading.kept:
        with np.errstate(all="ignore"):
            reading.kept["reduction"] = _reduction(reading) if _may_gain(reading) else None
    return reading.kept["reduction"]


def exact_reduction_of(reading: Reading) -> Reduction | None:
    """With ψ's terms in f however few their rows, if ψ's cones could not hold them exactly.

    The rows of f keep their offsets and scales in twice the digits.
    """
    if not _is_reducible(reading) or reading.layout.n > _FEW_UNKNOWNS:
        return None
    arguments = (function.argument for function in reading.psi.form.functions)
    if all(own.M_error is None and is_zero(own.error) for own in arguments):
        return None
    return _reduction(reading, every_term=True)


def _bulk(root: Any) -> int:
    """About the rows that it would put into cones."""
    atoms = [node for node in nodes([root]) if node.args and not _is_affine(node)]
    return sum(
        max(arg.size for arg in node.args if not arg.is_constant())
        for node in atoms
        if _varies(node)
    )


def _is_affine(node: Any) -> bool:
    return isinstance(node, cp.Expression) and (node.is_constant() or node.is_atom_affine())


def _varies(node: Any) -> bool:
    return not all(arg.is_constant() for arg in node.args)


def _is_odd_norm(node: Any) -> bool:
    """Its cones' multipliers span so many orders that they are hard to prove, however few."""
    return name_of(node) in NORMS and node.size == 1 and 1 < float(node.p) != 2


def _is_reducible(reading: Reading) -> bool:
    return reading.parts is not None and not reading.layout.patterns and reading.psi.reader.real


def _may_gain(reading: Reading) -> bool:
    psi = reading.psi
    if not _is_reducible(reading):
        return False
    if psi.coneless:
        return True
    if any(_is_odd_norm(node) for node, _ in psi.terms.nodes):
        return reading.layout.n <= _FEW_UNKNOWNS or reading.large
    if not reading.large:
        return False
    roots = [*(node for node, _ in psi.terms.nodes), *psi.constraints]
    return sum(map(_bulk, roots)) >= LEAST_ROWS


def _variables(root: Any) -> set[int]:
    return {leaf.id for leaf in leaves([root], bounds=False) if isinstance(leaf, cp.Variable)}


def _in_residuals(reading: Reading) -> set[int]:
    """The variables that have an entry for each row of a sum of squares, beside others."""
    assert reading.parts is not None
    found: set[int] = set()
    for node, _ in (*reading.parts[0], *reading.psi.terms.nodes):
        if name_of(node) in (*POWERS, "quad_over_lin") and node.args[0].size >= LEAST_ROWS:
            own = node.args[0].variables()
            found |= {v.id for v in own if own[1:] and v.size == node.args[0].size}
    return found


def _reduction(reading: Reading, every_term: bool = False) -> Reduction | None:
    """Each variable that cannot be eliminated changes what else can be, so this may start again."""
    held = [_variables(constraint) for constraint in reading.psi.constraints]
    tied = set().union(*(own for own in held if len(own) > 1))
    tied |= _in_residuals(reading)
    least = MOST_PIECES + 1 if reading.psi.coneless else LEAST_ROWS
    long = [v for v in reading.layout.variables if v.size >= least and v.id in tied]
    long = [v for v in long if not has_pattern(v) and _is_plain(v)]
    if not long and reading.layout.n > _MOST_UNKNOWNS:
        return None
    while True:
        attempt = _Attempt(reading, long, held, every_term)
        with suppress(Declined, ModelError):  # the reading as written tells what is wrong
            if not (stuck := attempt.run()):
                return attempt.reduction()
            if long:
                long = [v for v in long if v.id not in stuck]
                continue
        return None


def _is_plain(variable: cp.Variable) -> bool:
    given = {
        name
        for name, value in variable.attributes.items()
        if value is not None and value is not False
    }
    return given <= _PLAIN_ATTRIBUTES


class _Attempt:
    """To eliminate the variables `long`, and to lift all that is tall beside the others."""

    def __init__(
        self, reading: Reading, long: list[cp.Variable], held: list[set[int]], every_term: bool
    ) -> None:
        self.every_term = every_term
        self.reading, self.long, self.ids = reading, long, {v.id for v in long}
        self.held = {id(c): own for c, own in zip(reading.psi.constraints, held, strict=True)}
        self.unknowns = reading.layout.n - sum(v.size for v in long)
        tall = max(LEAST_ROWS, _ROWS_PER_UNKNOWN * self.unknowns)
        self.tall = tall if self.unknowns <= _MOST_UNKNOWNS else math.inf
        self.draft = Draft(reading.psi.reader)
        self.nodes: list[Weighted] = []  # these stay in ψ
        self.constraints: list[Any] = []
        self.lifted: list[Any] = []

    def run(self) -> set[int]:
        """The ids of variables that stay after all."""
        assert self.reading.parts is not None
        add_smooth(self.draft.objective, *self.reading.parts)
        self.draft.objective.add_summands(self.reading.psi.terms)
        self._lift_terms()
        self._sort_constraints()
        left = self._lower_epigraphs(list(self.long))
        blocked = set().union(*(_variables(node) for node, _ in self.nodes))
        blocked = blocked.union(*(self.held[id(c)] for c in self.constraints))
        if stuck := blocked & self.ids:
            return stuck
        while variable := next(
            (v for rule in (put_in, press, absorb) for v in left if rule(self.draft, v)), None
        ):
            left = [v for v in left if v is not variable]
        return {v.id for v in left}

    def reduction(self) -> Reduction | None:
        draft = self.draft
        by_rows = self._by_rows()
        if draft.equalities.alive.any() or not (self.long or self.lifted or by_rows.any()):
            return None
        reduction = assembled(
            self.reading, draft, self.long, self.nodes, self.constraints, by_rows, self.lifted
        )
        norms = self.unknowns <= _FEW_UNKNOWNS and any(map(_is_odd_norm, self.lifted))
        left = sum(map(_bulk, [*(node for node, _ in self.nodes), *self.constraints]))
        gains = reduction.rows >= self.tall and (
            left < LEAST_ROWS or _STEPS * left <= reduction.rows
        )
        needed = self.every_term or self.reading.psi.coneless
        return reduction if reduction.is_smooth or norms or gains or needed else None

    def _lift_terms(self) -> None:
        terms = self.reading.psi.terms.nodes
        rows = Counter[str]()
        for node, _ in terms:
            rows[name_of(node)] += (
                _bulk(node) if node.size == 1 and _bulk(node) <= MOST_PIECES else 0
            )
        for node, w in terms:
            # Small terms count together, as a loop over the rows writes them.
            tall = max(_bulk(node), rows[name_of(node)] * (node.size == 1)) >= self.tall
            tall = tall or (_is_odd_norm(node) and self.unknowns <= _FEW_UNKNOWNS)
            wanted = tall or self.every_term or _variables(node) & self.ids or coneless([node])
            if wanted and self._lift(node, w):
                self.lifted.append(node)
            else:
                self.nodes.append((node, w))

    def _lift(self, node: Any, w: Array) -> bool:
        """Whether the term could be moved into the objective's rows."""
        try:
            with self.draft.all_or_nothing():
                add_node(self.draft, own := Sum(self.draft.width), node, w)
        except Declined:
            return False
        self.draft.objective.add_all(own)
        return True

    def _sort_constraints(self) -> None:
        draft, reader, inequalities, equalities = self.draft, self.draft.reader, [], []
        for constraint in self.reading.psi.constraints:
            name, touches = name_of(constraint), bool(self.held[id(constraint)] & self.ids)
            try:
                if name in _EQUALITIES and touches:
                    equalities.append(Part(constraint, reader.affine(constraint.expr)))
                elif name in _SIGNS and self._is_budget(constraint, touches):
                    self._add_budget(constraint)
                elif name in _SIGNS:
                    found = pieces(reader, constraint.expr, _SIGNS[name])
                    plain = all(piece.selection(draft.n) for piece in found)
                    if (plain and not touches) or not all(is_finite(p.offset) for p in found):
                        raise Declined("the constraint is a plain bound, or has an infinite side")
                    inequalities += [Part(constraint, piece) for piece in found]
                else:
                    raise Declined("the constraint is no inequality")
            except Declined:
                self.constraints.append(constraint)
        for variable in self.long:
            bounds = attribute_rows(reader.layout, variable)
            inequalities += [Part(variable, rows.times(-1.0)) for rows, _ in bounds]
        draft.inequalities, draft.equalities = Stack(inequalities), Stack(equalities)

    def _is_budget(self, constraint: Any, touches: bool) -> bool:
        if constraint.size > MOST_PIECES:
            return False
        if coneless([constraint]):
            return True
        if constraint.expr.is_affine():
            return touches and self._long_entries(constraint) > len(self.long) * constraint.size
        return _bulk(constraint.expr) >= (LEAST_ROWS if touches else self.tall)

    def _long_entries(self, constraint: Any) -> int:
        layout, A = (
            self.draft.reader.layout,
            self.draft.reader.affine(constraint.expr).explicit(self.draft.n),
        )
        return sum(A[:, layout.span(variable)].nnz for variable in self.long)

    def _add_budget(self, constraint: Any) -> None:
        sign = _SIGNS[name_of(constraint)]
        with self.draft.all_or_nothing():
            for k in range(constraint.size):
                total = Sum(self.draft.width)
                add_expression(self.draft, total, entry(constraint.expr, k), sign)
                self.draft.allowances.append(Allowance(total, constraint, constraint, k))
        self.lifted.append(constraint)

    def _lower_epigraphs(self, left: list[cp.Variable]) -> list[cp.Variable]:
        """A variable's only constraints beside linear ones are its epigraph. Gives those left."""
        for variable in list(left):
            own = [c for c in self.constraints if variable.id in self.held[id(c)]]
            with suppress(Declined):
                for curved in self._curved(variable, own):
                    if lower_onto(self.draft, variable, curved):
                        tops = [cone.args[2] for cone in own if curved.inner]
                        self._use_up([*curved.constraints, *tops])  # exponentials are positive
                        gone = {one.id for one in (variable, *tops)}
                        left = [v for v in left if v.id not in gone]
                        break
        return left

    def _use_up(self, sources: list[Any]) -> None:
        stack, used = self.draft.inequalities, set(map(id, sources))
        self.constraints = [c for c in self.constraints if id(c) not in used]
        stack.alive &= ~np.array([id(source) in used for source in stack.sources], bool)[
            stack.owner
        ]

    def _curved(self, variable: cp.Variable, own: list[Any]) -> list[Curved]:
        reader = self.draft.reader
        if len(own) == 1 and is_cone(own[0]):
            return list(of_cone(reader, own[0]))
        if len(own) == 1 and (sign := _SIGNS.get(name_of(own[0]))):
            return [of_inequality(reader, own[0], own[0].expr if sign > 0 else -own[0].expr)]
        if len(own) == 2 and all(map(is_cone, own)):
            total = self._joining([cone.args[2] for cone in own])
            if total is not None:
                return [of_two_cones(reader, own, total, reader.layout.span(variable))]
        return []

    def _joining(self, tops: list[Any]) -> Any:
        """The inequality that holds two long variables, if only a cone for each does besides."""
        if not all(isinstance(top, cp.Variable) and top.id in self.ids for top in tops):
            return None
        ids, reading = {top.id for top in tops}, self.reading
        holding = [c for c in reading.psi.constraints if self.held[id(c)] & ids]
        others = [c for c in holding if not is_cone(c)]
        alone = all(
            len(self.held[id(c)] & ids) == 1 and not (_variables(c.args[0]) & ids)
            for c in holding
            if is_cone(c)
        )
        paid = any(_variables(term) & ids for term in reading.terms or ())
        bounded = any(top.attributes["bounds"] is not None or top.is_nonpos() for top in tops)
        if len(ids) != 2 or len(holding) != 3 or len(others) != 1 or not alone or paid or bounded:
            return None
        return others[0] if name_of(others[0]) == "Inequality" else None

    def _by_rows(self) -> Any:
        """The inequalities that leave ψ. The constraints that were not touched go back there."""
        stack = self.draft.inequalities
        touched = [
            isinstance(s, cp.Variable) or bool(self.held[id(s)] & self.ids) for s in stack.sources
        ]
        plain = stack.alive & ~np.array(touched, bool)[stack.owner]
        if plain.sum() >= self.tall:
            return stack.alive
        back = (stack.sources[k] for k in np.unique(stack.owner[plain]))
        self.constraints += {id(constraint): constraint for constraint in back}.values()
        return stack.alive & ~plain
