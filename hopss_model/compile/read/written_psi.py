"""ψ as the user wrote it: read into plain data, with the way back to the user's constraints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, ModelError, is_zero, largest
from ...check.membership import into_dual
from ...form.description import Multipliers
from ...form.psi import Psi
from ...form.quadratic import Ridge
from ...form.terms import SimpleTerm
from ...kernels import Ball, summing_error
from ..capacity import refuse_large_cones
from ..compat import HAS_EXACT_POWERS, Constraint
from ..exceptions import Unsupported
from ..leftover import Leftover
from .applied import Applied, coneless
from .attributes import attribute_rows
from .copies import copied, is_approximated, with_attributes
from .describe import describe
from .dual_values import closed_multipliers
from .gathering import Domain, ridge_of
from .layout import has_pattern
from .names import name_of
from .noise import Noise, compiled_noise, noise_in
from .reader import Declined, Reader
from .refusals import check_limits
from .rules import match
from .simple_terms import TermReader
from .summands import Summands, Weighted
from .tree import nodes, not_convex, summands, within_recursion_limit

_WEIGHTY = 1e-7  # of the largest part in a proof, from which a constraint is named


class Origin(NamedTuple):
    """Where a simple term comes from: the user's term or constraint, or a name for it."""

    written: Any
    entries: Array | None = None  # of the constraint's dual value, one for each multiplier


class _Read(NamedTuple):
    form: Psi  # without `cones`
    origins: list[Origin]
    leftover: Leftover | None
    left: list[Any]  # for each of its constraints, the user's own or a name


@dataclass(frozen=True)
class WrittenPsi:
    """Terms, constraints, variables' attributes, and the parts of dom f that ψ enforces."""

    reader: Reader
    terms: Summands
    constraints: list[Any]
    domains: list[Domain]

    def __post_init__(self) -> None:
        for constraint in self.constraints:
            check_limits(constraint)
        for node, w in self.terms.nodes:
            if not np.isfinite(w).all():
                raise ModelError(f"the term {describe(node)} has a NaN or infinite weight")
            if not (node.is_convex() or node.is_concave()):
                raise not_convex(node, "it does not follow CVXPY's DCP rules")
            if (w.max() > 0 and not node.is_convex()) or (w.min() < 0 and not node.is_concave()):
                raise not_convex(node, "its weight has the wrong sign")

    def with_domains(self, domains: list[Domain]) -> WrittenPsi:
        return replace(self, domains=self.domains + domains)

    @cached_property
    def linear_rows(self) -> list[Domain]:
        """The attributes and the domains."""
        layout = self.reader.layout
        return self.domains + [
            Domain(rows, equal, f"the attributes of {variable.name()}")
            for variable in layout.variables
            for rows, equal in attribute_rows(layout, variable)
        ]

    @property
    def restricted_variables(self) -> list[cp.Variable]:
        layout = self.reader.layout
        return [v for v in layout.variables if _definite(v) or attribute_rows(layout, v)]

    @cached_property
    def coneless(self) -> list[Any]:
        """The terms and constraints that hold an atom without a conic form."""
        roots = [*(node for node, _ in self.terms.nodes), *self.constraints]
        return [root for root in roots if coneless([root])] if Applied.is_in_use else []

    @cached_property
    def approximations(self) -> list[cp.Expression]:
        """The atoms for which CVXPY has no exact cones."""
        cones = self.form.cones
        if not cones or (HAS_EXACT_POWERS and not cones.program.cones.rows_of("psd").any()):
            return []
        roots = [*(node for node, _ in self.terms.nodes), *self.constraints]
        return list(filter(is_approximated, nodes(roots)))

    @property
    def singular_forms(self) -> list[int]:
        """The sides of the quadratic forms that its cones take as semidefinite without a proof."""
        return self._read.leftover.singular if self.form.cones and self._read.leftover else []

    @property
    def noise_rows(self) -> list[tuple[Constraint, Array]]:
        """The user's equalities with rows that are set aside, and those rows' flat indices."""
        noise = self._noise
        return [(c, noise[id(c)].entries) for c in self.constraints if id(c) in noise]

    @cached_property
    @within_recursion_limit()
    def _noise(self) -> dict[int, Noise]:
        found = {}
        for constraint in self.constraints:
            if name_of(constraint) not in ("Equality", "Zero"):
                continue
            if constraint.size < 2 and not constraint.expr.is_complex():
                continue
            try:
                rows = self._plain.affine(constraint.expr)
                selection = rows.selection(self.reader.layout.n)
                if selection and np.all(np.abs(selection[1]) == 1):
                    continue
                noise = Noise(noise_in(rows.explicit(self.reader.layout.n), rows.offset))
            except Declined:
                [copy] = self.on_stand_in([constraint.expr])
                noise = compiled_noise(self.stand_in[0], copy, self.reader.layout)
            if noise.entries.size:
                found[id(constraint)] = noise
        return found

    # As plain data

    @cached_property
    @within_recursion_limit()
    def form(self) -> Psi:
        if self.coneless:
            [node, *_] = coneless(self.coneless[:1])
            raise Unsupported(
                f"{node.title} has no conic form, so {describe(self.coneless[0])} cannot be "
                "solved. Such an atom may be a term of the objective. With the default options and "
                "up to 3,000 unknowns, sums of it may also stand in an inequality or a maximum"
            )
        form, _, leftover, _ = self._read
        if leftover is None:
            return form
        refuse_large_cones(self._definite_sides())  # before CVXPY spends minutes on them
        return replace(form, cones=leftover.remainder())

    def value(self, x: Array) -> float:
        """Of the terms in `form.cones`, by CVXPY. It is infinite outside their domains."""
        return self._read.leftover.value(x) if self._read.leftover else 0.0

    def contains(self, x: Array) -> bool:
        """Whether x meets all that is in `form.cones`; False if CVXPY cannot tell."""
        return self._read.leftover is None or self._read.leftover.contains(x)

    @cached_property
    def _plain(self) -> Reader:
        """One that writes out no long cumsum."""
        return self.reader.choosy(Reader)

    @cached_property
    @within_recursion_limit()
    @np.errstate(all="ignore")
    def _read(self) -> _Read:
        reader, sums, n = TermReader(self._plain), self.terms, self.reader.layout.n
        terms, origins = list[SimpleTerm](), list[Origin]()
        left_terms, left = list[Weighted](), list[Any]()

        def add(term: SimpleTerm, origin: Origin) -> None:
            terms.append(replace(term, source=len(origins)))
            origins.append(origin)

        ridge, constant = None, Ball(sums.constant, sums.folding.constant)
        for node, w in sums.nodes:
            try:
                for function in reader.weighted(node, w, self._share(node)):
                    add(function, Origin(node))
            except Declined:
                if (square := _ridge(reader.plain, node, w)) is None:
                    left_terms.append((node, w))
                else:
                    ridge, merged = (ridge or Ridge.nothing(n)).merged(square)
                    constant += merged
        for constraint in self.constraints:
            noise = self._noise.get(id(constraint))
            try:
                for term, entries in reader.conditions(constraint, noise and noise.entries):
                    add(term, Origin(constraint, entries))
            except Declined:
                left.append(constraint)
        for rows, equal, name in self.linear_rows:
            try:
                add(reader.linear(rows.times(-1.0), np.arange(rows.size), equal).term, Origin(name))
            except Declined:
                raise ModelError(f"a constant expression in {name} is NaN or infinite") from None
        form = Psi(
            n,
            tuple(terms),
            ridge=ridge if ridge and ridge.mu.any() else None,
            linear=None if is_zero(sums.linear) else sums.linear,
            constant=float(constant.mid),
            folding=sums.folding._replace(constant=float(constant.radius)),
        )
        reader.plain.forget()
        return _Read(form, origins, *self._leftover(left_terms, left))

    def _share(self, node: cp.Expression) -> float:
        """That a term's weights may be off by."""
        return summing_error(self.reader.roundings_of(node))

    def _leftover(
        self, terms: list[Weighted], constraints: list[Any]
    ) -> tuple[Leftover | None, list[Any]]:
        named = [*(self._copies(constraints) if constraints else ()), *self._definiteness()]
        if not (terms or named):
            return None, []
        copies = self.on_stand_in(node for node, _ in terms)
        weighted = [(copy, w) for copy, (_, w) in zip(copies, terms, strict=True)]
        share = max((self._share(node) for node, _ in terms), default=0.0)
        leftover = Leftover(self.stand_in[0], weighted, [copy for copy, _ in named], share)
        return leftover, [written for _, written in named]

    # The way back. `form` is `self.form`, or one that was derived from it.

    def duals(self, form: Psi, x: Array, slope: Array, found: Multipliers) -> dict[int, Any]:
        """The user's dual values by constraint id, where f has this slope at x."""
        if found.conic:
            return self._duals(form, form.split(found.z))
        return self._duals(form, closed_multipliers(form, x, slope, found.z))

    def farkas_duals(self, form: Psi, z: Array) -> dict[int, Any]:
        """The same, from multipliers of the conic description that prove it infeasible."""
        own = form.conic
        return self._duals(form, form.split(into_dual(own.cones, z[: own.b.size])))

    def involved(self, form: Psi, z: Array) -> list[str]:
        """The constraints that carry weight in such a proof."""
        own, z = form.conic, z[: form.conic.b.size]
        weight = np.abs(z) * own.row_terms(np.ones(own.size))
        parts = form.split(np.where(weight > _WEIGHTY * largest(weight), z, 0.0))
        found = [origin.written for origin, part in self._of_terms(form, parts) if part.any()]
        found += [one for one, dual in self._of_cones(form, parts) if np.any(np.asarray(dual) != 0)]
        order = {id(constraint): k for k, constraint in enumerate(self.constraints)}
        found.sort(key=lambda one: order.get(id(one), len(order)))
        names = (describe(one) if hasattr(one, "args") else str(one) for one in found)
        return list(dict.fromkeys(names))

    def _of_terms(self, form: Psi, parts: list[Array]) -> Iterator[tuple[Origin, Array]]:
        for term, part in zip(form.terms, parts, strict=False):
            if term.source is not None:
                yield self._read.origins[term.source], part

    def _of_cones(self, form: Psi, parts: list[Array]) -> Iterator[tuple[Any, Any]]:
        _, _, leftover, left = self._read
        if leftover and form.cones:
            found = leftover.duals(form.cones.rows, parts[-1])
            pairs = zip(leftover.constraints, left, strict=True)
            yield from ((written, found[copy.id]) for copy, written in pairs if copy.id in found)

    def _duals(self, form: Psi, parts: list[Array]) -> dict[int, Any]:
        duals: dict[int, Any] = {}
        for (constraint, entries), part in self._of_terms(form, parts):
            if entries is None:
                continue
            dual: Any = np.bincount(entries, part, constraint.size).astype(float)
            if name_of(constraint) != "SOC":  # whose dual value CVXPY takes flat
                shape = constraint.shape
                dual = dual.reshape(shape, order="F") if shape else float(dual[0])
            duals[constraint.id] = duals.get(constraint.id, 0.0) + dual
        for constraint, dual in self._of_cones(form, parts):
            if isinstance(constraint, Constraint):
                noise = self._noise.get(id(constraint))
                duals[constraint.id] = noise.zeroed(dual) if noise else dual
        return duals

    # In CVXPY's own terms

    @cached_property
    def stand_in(self) -> tuple[cp.Variable, dict[int, cp.Expression]]:
        """One plain variable x, and for `copied` the view of x that replaces each variable."""
        layout = self.reader.layout
        x = cp.Variable(layout.n)

        def view(variable: cp.Variable) -> cp.Expression:
            entries = x[layout.span(variable)]
            if variable.is_complex():
                imaginary = 1j * x[layout.span(variable, 1)]
                # The DCP rules know that i times an imaginary variable is real.
                entries = imaginary if variable.is_imag() else entries + imaginary
            if (at := layout.patterns.get(variable.id)) is not None:
                scatter = (np.ones(at.size), at, np.arange(at.size + 1))
                entries = sp.csc_array(scatter, (variable.size, at.size)) @ entries
            return with_attributes(cp.reshape(entries, variable.shape, order="F"), variable)

        return x, {id(variable): view(variable) for variable in layout.variables}

    @within_recursion_limit()
    def on_stand_in(self, nodes: Iterable[Any]) -> list[Any]:
        """Copies of the user's expressions or constraints, in terms of the stand-in."""
        copies = dict(self.stand_in[1])
        return [copied(node, copies) for node in nodes]

    @cached_property
    def copied_terms(self) -> list[tuple[cp.Expression, Array]]:
        copies = self.on_stand_in(node for node, _ in self.terms.nodes)
        return [(copy, w) for copy, (_, w) in zip(copies, self.terms.nodes, strict=True)]

    @cached_property
    @within_recursion_limit()
    def named_constraints(self) -> list[tuple[Any, Any]]:
        """Every constraint of ψ on the stand-in, with the user's constraint or a name for it."""
        return list(self._constraints())

    def _constraints(self) -> Iterator[tuple[Any, Any]]:
        x = self.stand_in[0]
        yield from self._copies(self.constraints)
        for rows, equal, name in self.linear_rows:
            left = rows.explicit(x.size) @ x
            yield left == -rows.offset if equal else left >= -rows.offset, name
        yield from self._definiteness()

    def _copies(self, constraints: list[Any]) -> Iterator[tuple[Any, Any]]:
        for copy, constraint in zip(self.on_stand_in(constraints), constraints, strict=True):
            noise = self._noise.get(id(constraint))
            yield noise.removed_from(copy) if noise else copy, constraint

    def _definiteness(self) -> Iterator[tuple[Any, str]]:
        for variable in filter(_definite, self.reader.layout.variables):
            view = self.stand_in[1][id(variable)]
            name = f"the attributes of {variable.name()}"
            yield view >> 0 if variable.attributes["PSD"] else view << 0, name

    def _definite_sides(self) -> list[int]:
        """Of the variables without a pattern that are held semidefinite."""
        held = {v.id for c in self.constraints if name_of(c) == "PSD" for v in _lone_variable(c)}
        variables = (v for v in self.reader.layout.variables if _definite(v) or v.id in held)
        dense = (v for v in variables if not has_pattern(v))
        return [v.shape[-1] for v in dense for _ in range(v.size // v.shape[-1] ** 2)]


def _ridge(reader: Reader, node: cp.Expression, w: Array) -> Ridge | None:
    found = match(reader, node, w)
    if not found or found.linear_term is not None or found.constant is not None:
        return None
    return ridge_of(found, reader.layout.n)


def _definite(variable: cp.Variable) -> bool:
    return bool(variable.attributes["PSD"] or variable.attributes["NSD"])


def _lone_variable(constraint: Any) -> list[cp.Variable]:
    """The variable that is the whole of a constraint's matrix, but for a constant."""
    parts = [part for part in summands(constraint.args[0]) if not part.is_constant()]
    return parts if len(parts) == 1 and isinstance(parts[0], cp.Variable) else []
