"""ψ as the user wrote it, and the penalty that solves with it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints.constraint import Constraint

from ...base import Array, ModelError, filled, is_zero, picked
from ...check.cones import into_dual
from ...form.quadratic import EXACT, Ridge
from ...form.simple import Groups, Simple
from ...search.conic.form import ConicForm
from ...search.conic.memory import refuse_large_cones
from ...search.conic.penalty import ConicMinorant, ConicPenalty
from ...search.penalties import Minorant, Penalty, Smooth, Structured, StructuredMinorant
from ..errors import Unsupported
from .applied import Applied, coneless
from .copies import copied, with_attributes
from .describe import describe
from .layout import has_pattern
from .linear_constraints import Limits, attribute_rows
from .names import name_of
from .noise import Noise, compiled_noise, noise_in
from .reader import NotAffine, Reader
from .refusals import check_limits
from .rules import is_norm, match
from .smooth import Domain, ridge_of
from .summands import Summands
from .tree import domain_of, nodes, not_convex, summands, within_recursion_limit


@dataclass(frozen=True)
class Psi:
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

    def with_domains(self, domains: list[Domain]) -> Psi:
        return replace(self, domains=self.domains + domains)

    @cached_property
    def without_terms(self) -> Psi:
        return replace(self, terms=Summands(0 * self.terms.linear, 0.0, [], EXACT))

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
        if not self.penalty.description.cones.rows_of("psd").any():
            return []
        roots = [*(node for node, _ in self.terms.nodes), *self.constraints]
        return [node for node in nodes(roots) if name_of(node) == "quantum_rel_entr"]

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
                rows = self.reader.affine(constraint.expr)
                selection = rows.selection(self.reader.layout.n)
                if selection and np.all(np.abs(selection[1]) == 1):
                    continue
                noise = Noise(noise_in(rows.explicit(self.reader.layout.n), rows.offset))
            except NotAffine:
                [copy] = self.on_stand_in([constraint.expr])
                noise = compiled_noise(self.stand_in[0], copy, self.reader.layout)
            if noise.entries.size:
                found[id(constraint)] = noise
        return found

    @cached_property
    def limits(self) -> Limits:
        limits = Limits(self.reader.layout)
        for constraint in self.constraints:
            noise = self._noise.get(id(constraint))
            limits.add_constraint(self.reader, constraint, noise.entries if noise else None)
        for rows, equal, _ in self.linear_rows:
            limits.add_equality(rows) if equal else limits.add_inequality(rows, nonneg=True)
        definite = any(_definite(variable) for variable in self.reader.layout.variables)
        limits.complete &= not definite and bool(np.all(limits.lower <= limits.upper))
        return limits

    @cached_property
    @within_recursion_limit()
    def penalty(self) -> Penalty:
        return self._structured() or self.conic

    def duals(self, minorant: Minorant, slope: Array) -> dict[int, Any]:
        """The user's dual values by constraint id."""
        if isinstance(minorant, StructuredMinorant):
            return self.limits.duals(minorant, slope)
        assert isinstance(minorant, ConicMinorant)
        return self._as_written(minorant.form.duals(minorant.solution.z))

    def farkas_duals(self, z: Array) -> dict[int, Any]:
        """The same, from multipliers of the conic description that prove it infeasible."""
        form = self.conic.form
        z = into_dual(form.exact.cones, z[: form.exact.b.size])
        return self._as_written(form.duals_of_exact(z))

    def _as_written(self, found: dict[int, Any]) -> dict[int, Any]:
        duals = {}
        for copy, constraint in self.named_constraints[: len(self.constraints)]:
            if copy.id in found:
                noise = self._noise.get(id(constraint))
                duals[constraint.id] = noise.zeroed(found[copy.id]) if noise else found[copy.id]
        return duals

    # Without Clarabel

    def _structured(self) -> Structured | None:
        limits, n = self.limits, self.reader.layout.n
        if not limits.complete:
            return None
        l1, ridge, constant = np.zeros(n), Ridge.nothing(n), self.terms.constant
        grouped: list[tuple[Array, Array, Array]] = []
        for node, w in self.terms.nodes:
            if (norms := self._norms(node, w)) is not None:
                columns, label, weights = norms
                if np.bincount(label).max(initial=0) > 1:
                    grouped.append(norms)
                else:
                    np.add.at(l1, columns, weights[label])
            elif (found := match(self.reader, node, w)) and (square := ridge_of(found, n)):
                if found.tilt is not None or found.constant is not None:
                    return None
                ridge, merged = ridge.merged(square)
                constant += merged
            else:
                return None
        groups, equalities = _joined(grouped), limits.equalities()
        if groups:
            members = groups.members
            boxed = np.isfinite(limits.lower[members]) | np.isfinite(limits.upper[members])
            if equalities or boxed.any() or np.unique(members).size < members.size:
                return None
        smooth = Smooth(ridge, self.terms.linear, constant, self.terms.folding)
        needed = not all(map(is_zero, (constant, ridge.mu, self.terms.linear, *self.terms.folding)))
        self.reader.forget()
        simple = Simple(
            l1 if self.terms.nodes else filled(n, 0.0), limits.lower, limits.upper, groups
        )
        return Structured(
            simple, equalities, smooth if needed else None, lambda: self.conic, limits.enclosure
        )

    def _norms(self, node: cp.Expression, w: Array) -> tuple[Array, Array, Array] | None:
        """The node as Σ weights[k]·‖x[columns with label k]‖₂, if it is that."""
        name = name_of(node)
        if name not in ("abs", "norm1") and not is_norm(node, 2):
            return None
        try:
            argument = self.reader.affine(node.args[0])
        except NotAffine:
            return None
        selection = argument.selection(self.reader.layout.n) if is_zero(argument.offset) else None
        if not selection:
            return None
        columns, scale = selection[0], np.abs(selection[1])
        label = np.arange(scale.size) if name == "abs" else self.reader.destinations(node)
        if name in ("abs", "norm1"):
            return columns, np.arange(scale.size), picked(w, label) * scale
        common = np.zeros(w.size)
        np.maximum.at(common, label, scale)
        used = (scale > 0) & (w[label] > 0)
        if np.any(scale[used] != common[label[used]]):
            return None
        kept, label = np.unique(label[used], return_inverse=True)
        return columns[used], label, (w * common)[kept]

    # With Clarabel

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
        x, views = self.stand_in
        copies = self.on_stand_in(self.constraints)
        for copy, constraint in zip(copies, self.constraints, strict=True):
            noise = self._noise.get(id(constraint))
            yield noise.removed_from(copy) if noise else copy, constraint
        for rows, equal, name in self.linear_rows:
            left = rows.explicit(x.size) @ x
            yield left == -rows.offset if equal else left >= -rows.offset, name
        for variable in filter(_definite, self.reader.layout.variables):
            view = views[id(variable)]
            name = f"the attributes of {variable.name()}"
            yield view >> 0 if variable.attributes["PSD"] else view << 0, name

    def _definite_sides(self) -> list[int]:
        """Of the variables without a pattern that are held semidefinite."""
        held = {v.id for c in self.constraints if name_of(c) == "PSD" for v in _lone_variable(c)}
        variables = (v for v in self.reader.layout.variables if _definite(v) or v.id in held)
        dense = (v for v in variables if not has_pattern(v))
        return [v.shape[-1] for v in dense for _ in range(v.size // v.shape[-1] ** 2)]

    @cached_property
    @within_recursion_limit()
    def conic(self) -> ConicPenalty:
        if self.coneless:
            [node, *_] = coneless(self.coneless[:1])
            raise Unsupported(
                f"{node.title} has no conic form, so {describe(self.coneless[0])} cannot be "
                "solved. Such an atom may be a term of the objective. With the default options and "
                "up to 3,000 unknowns, sums of it may also stand in an inequality or a maximum"
            )
        refuse_large_cones(self._definite_sides())  # before CVXPY spends minutes on them
        x = self.stand_in[0]
        parts = [self.terms.linear @ x + self.terms.constant]
        for node, w in self.copied_terms:
            uniform = (w == w[0]).all()
            parts.append(w[0] * cp.sum(node) if uniform else w @ cp.vec(node, order="F"))
        constraints = [constraint for constraint, _ in self.named_constraints]
        lower, upper = self.limits.lower, self.limits.upper
        form = ConicForm(x, cp.sum(parts), constraints, self.terms.folding, domain_of)
        return ConicPenalty(form, np.minimum(lower, upper), upper, self.limits.enclosure)


def _definite(variable: cp.Variable) -> bool:
    return bool(variable.attributes["PSD"] or variable.attributes["NSD"])


def _lone_variable(constraint: Any) -> list[cp.Variable]:
    """The variable that is the whole of a constraint's matrix, but for a constant."""
    parts = [part for part in summands(constraint.args[0]) if not part.is_constant()]
    return parts if len(parts) == 1 and isinstance(parts[0], cp.Variable) else []


def _joined(parts: list[tuple[Array, Array, Array]]) -> Groups | None:
    if not parts:
        return None
    members, labels, weights = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, weights)])
    labels = tuple(label + start for label, start in zip(labels, starts, strict=False))
    return Groups(*map(np.concatenate, (members, labels, weights)))
