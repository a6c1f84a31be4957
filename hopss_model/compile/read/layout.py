"""Where each variable lives in the flat point x."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, ModelError
from ...form.naming import Unknown, Unknowns


class Layout:
    """Variables in order, each in column-major order; a complex one's imaginary parts follow.

    If it is `compact`, a variable that has a pattern holds only the entries in `patterns`.
    """

    def __init__(self, variables: Sequence[cp.Variable], compact: bool = False) -> None:
        self.variables, self.start, self.n = list(variables), {}, 0
        self.patterns = {v.id: _pattern(v) for v in variables if compact and has_pattern(v)}
        for variable in variables:
            self.start[variable.id] = self.n
            self.n += self.count(variable) * (1 + variable.is_complex())

    def count(self, variable: cp.Variable) -> int:
        return self.patterns.get(variable.id, variable).size

    def places(self, variable: cp.Variable) -> Array | slice:
        """Which of the variable's flat entries its columns are."""
        return self.patterns.get(variable.id, slice(None))

    def span(self, variable: cp.Variable, part: int = 0) -> slice:
        count = self.count(variable)
        start = self.start[variable.id] + part * count
        return slice(start, start + count)

    def beyond(self, other: Layout) -> Array:
        """A mask of the columns whose variables the other layout lacks."""
        mask = np.zeros(self.n, bool)
        for variable in (v for v in self.variables if v.id not in other.start):
            mask[self.span(variable).start : self.span(variable, variable.is_complex()).stop] = True
        return mask

    def moved(self, x: Array, to: Layout, absent: float = 0.0) -> Array:
        """The point in another layout. At most one of the two is compact."""
        if to is self:
            return x
        y = np.full(to.n, absent) if absent else np.zeros(to.n)
        for variable in (v for v in self.variables if v.id in to.start):
            for part in range(1 + variable.is_complex()):
                entries = x[self.span(variable, part)][to.places(variable)]
                y[to.span(variable, part)][self.places(variable)] = entries
        return y

    def columns(self, variable: cp.Variable, part: int = 0) -> Array:
        span = self.span(variable, part)
        return np.arange(span.start, span.stop)

    def unpack(self, x: Array) -> dict[cp.Variable, Array]:
        values = {}
        for variable in self.variables:
            value = x[self.span(variable)].copy()
            if variable.is_complex():
                value = value + 1j * x[self.span(variable, 1)]
            if variable.id in self.patterns:
                value, entries = np.zeros(variable.size, value.dtype), value
                value[self.places(variable)] = entries
            values[variable] = value.reshape(variable.shape, order="F")
        return values

    def pack(self, values: Mapping[cp.Variable, Any], default: float | None = None) -> Array:
        """The flat point. A variable without a value gets `default`, or is an error."""
        for key in values:
            if not (isinstance(key, cp.Variable) and key.id in self.start):
                raise ModelError(f"{key} is not a variable of this problem")
        x, given = np.zeros(self.n), {variable.id: value for variable, value in values.items()}
        for variable in self.variables:
            value = given.get(variable.id)
            if value is None and default is None:
                raise ModelError(f"the variable {variable.name()} has no value")
            entries = _entries(
                variable, np.full(variable.shape, default) if value is None else value
            )[self.places(variable)]
            x[self.span(variable)] = entries.real
            if variable.is_complex():
                x[self.span(variable, 1)] = entries.imag
        return x

    def present(self) -> dict[cp.Variable, Any]:
        """The values that the variables hold now."""
        return {v: v.value if v.sparse_idx is None else v.value_sparse for v in self.variables}

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(
            tuple(
                Unknown(v.name(), v.shape, self.start[v.id], self.count(v), self.patterns.get(v.id))
                for v in self.variables
            )
        )


def has_pattern(variable: cp.Variable) -> bool:
    """Whether entries are fixed at zero, and no other attribute has a say on those."""
    has = variable.attributes
    if not has["diag"] and (variable.sparse_idx is None or not len(variable.sparse_idx[0])):
        return False
    return has["bounds"] is None and not any(map(has.get, ("symmetric", "hermitian", "PSD", "NSD")))


def _pattern(variable: cp.Variable) -> Array:
    diagonal = variable.attributes["diag"]
    index = np.diag_indices(variable.shape[0]) if diagonal else tuple(variable.sparse_idx)
    return np.unique(np.ravel_multi_index(index, variable.shape, mode="wrap", order="F"))


def _entries(variable: cp.Variable, value: Any) -> Array:
    name = variable.name()
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        array = array.astype(complex if np.iscomplexobj(array) else float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"the value of {name} is not an array of numbers") from error
    if array.shape != variable.shape and not array.size == variable.size == 1:
        raise ModelError(f"the value of {name} has shape {array.shape}, not {variable.shape}")
    if np.iscomplexobj(array) and not variable.is_complex():
        raise ModelError(f"the value of {name} is complex, and the variable is real")
    if not np.isfinite(array).all():
        raise ModelError(f"the value of {name} holds NaN or infinity")
    return array.ravel(order="F")
