"""Our own arithmetic in CVXPY's cone program, since CVXPY's has no bound on its rounding.

Once CVXPY has replaced the atoms by cones, all that is left is affine. We read it, and CVXPY only
lays out a placeholder for each part that it might round.
"""

from __future__ import annotations

from dataclasses import replace
from operator import is_
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..base import Array
from ..form.remainder import Remainder
from ..form.terms import Argument
from ..kernels import UP, summing_error
from .read.entries import argument_of
from .read.extended import is_power_of_two
from .read.layout import Layout
from .read.names import name_of
from .read.reader import Declined, Reader
from .read.summands import SumWalk
from .read.tree import flat

_LAYOUT_ROUNDINGS = 4  # in a row of a semidefinite cone, which is √2 times a mean of two entries


class _Moved(NamedTuple):
    """What an affine tree holds whose data are only moved about."""

    offset: bool = False
    scales: bool = False  # other than ±1
    variables: frozenset[int] = frozenset()


def _moved(reader: Reader, node: cp.Expression) -> _Moved | None:
    """None if it might round. This costs far less than reading it."""
    if (kind := reader.kind(node)) == "constant":
        return _Moved(bool(flat(node, node.shape).any()))
    if kind == "variable":
        return _Moved(variables=frozenset([node.id]))
    if kind in ("scale", "product"):
        inner = operand = node.args[int(node.args[0].is_constant())]
        while name_of(inner) in ("index", "reshape", "transpose"):
            [inner] = inner.args
        if isinstance(inner, cp.Variable) and name_of(node) != "DivExpression":
            return _Moved(False, True, frozenset([inner.id]))
        exact = kind == "scale" and is_power_of_two(reader.scaling(node)[1])
        own = _moved(reader, operand) if exact else None
        return own and own._replace(scales=True)
    parts = [own for arg in node.args if (own := _moved(reader, arg))]
    if kind in ("linear", "other") or len(parts) < len(node.args):
        return None
    offsets, scales = sum(own.offset for own in parts), any(own.scales for own in parts)
    variables = frozenset[int]().union(*(own.variables for own in parts))
    shared = len(variables) < sum(len(own.variables) for own in parts)
    if kind == "Sum" and (offsets or scales):
        return None
    if kind == "AddExpression" and (offsets > 1 or (scales and shared)):
        return None
    adds = kind == "Sum" or (kind == "AddExpression" and shared)
    return _Moved(offsets > 0, scales or adds, variables)


class Placeholders:
    def __init__(self, x: cp.Variable, share: float) -> None:
        """The weights of the objective's terms may be off by this `share`."""
        self._x, self._share, self._parts = x, share, list[tuple[cp.Variable, Argument]]()

    def put_in(self, problem: cp.Problem) -> cp.Problem:
        """It keeps the ids of its constraints, and all of its variables."""
        others = [variable for variable in problem.variables() if variable.id != self._x.id]
        self._layout, objective = Layout([self._x, *others]), problem.objective.expr
        reader = Reader(self._layout, {}, real=True, choosy=True)
        self._costs = SumWalk(reader, objective).summands()
        constraints = [self._constraint(reader, one) for one in problem.constraints]
        used = {v.id for part in (objective, *constraints) for v in part.variables()}
        if lost := [cp.vec(v, order="F") for v in others if v.id not in used]:
            objective = objective + np.zeros(sum(v.size for v in lost)) @ cp.hstack(lost)
        return cp.Problem(cp.Minimize(objective), constraints)

    def _constraint(self, reader: Reader, old: Any) -> Any:
        if name_of(old) not in ("Equality", "Inequality"):
            args = [self._named(reader, arg, name_of(old) == "PSD") for arg in old.args]
            return old if all(map(is_, args, old.args)) else old.copy(args)
        new = self._named(reader, old.expr, False)
        return old if new is old.expr else old.copy([new, cp.Constant(np.zeros(new.shape))])

    def _named(self, reader: Reader, part: cp.Expression, scaled: bool) -> cp.Expression:
        """If the part is `scaled` as it is laid out, even data that are only moved get rounded."""
        moved = _moved(reader, part) if part.size else _Moved()
        if moved and not (scaled and (moved.offset or moved.scales)):
            return part
        try:
            argument = argument_of(reader.affine(part), self._layout.n)
        except Declined:
            return part
        reader.forget()
        self._parts.append((cp.Variable(part.shape), argument))
        return self._parts[-1][0]

    def taken_out(self, laid_out: Remainder, places: dict[int, int]) -> Remainder:
        """`places` are the first columns of the variables in CVXPY's program, by id."""

        def columns(variables: list[cp.Variable]) -> Array:
            ranges = (places[v.id] + np.arange(v.size) for v in variables if v.size)
            return np.concatenate([np.zeros(0, int), *ranges])

        own, named = columns(self._layout.variables), columns([name for name, _ in self._parts])
        U, program, costs = laid_out.program.A[:, named], laid_out.program, self._costs
        assert own.size + named.size == program.q.size
        program = program.in_columns(own)
        if self._parts:
            t, sizes = Argument.stacked([part for _, part in self._parts]), abs(U)
            mixed = (np.diff(U.indptr) > 1) | (sizes.sum(axis=1) != 1)
            shares = sp.diags_array(summing_error(_LAYOUT_ROUNDINGS) * mixed) @ sizes
            shares.eliminate_zeros()
            A_error = shares @ abs(t.M) + (0 if t.M_error is None else sizes @ t.M_error)
            b_error = shares @ np.abs(t.d) + sizes @ (t.error + np.zeros(t.size))
            A, b = sp.csr_array(program.A + U @ t.M), program.b - U @ t.d
            program = replace(program, A=A, b=b, A_error=UP * A_error, b_error=UP * b_error)
        if any(node.is_affine() for node, _ in costs.nodes):  # an operator that we cannot read
            return replace(laid_out, program=program)
        q_error = UP * (costs.folding.linear + self._share * np.abs(costs.linear))
        program = replace(program, q=costs.linear, q_error=q_error)
        error = costs.folding.constant + self._share * abs(costs.constant)
        return replace(laid_out, program=program, constant=costs.constant, error=error)
