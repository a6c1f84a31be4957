"""perspective, suppfunc and partial_optimize, written out with extra variables.

Each is the best value of an expression over variables of its own. By the DCP rules, the problem
then pushes those variables to their best. CVXPY values such an atom by running a solver on the
user's variables, so none may stay in a tree that is read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import EPS
from ...check.assumptions import duality, factored
from ...form.cones import Cone
from ...kernels import UP
from ..amendments import amendments
from ..compat import own_variable, set_of, wraps
from ..read.copies import copied, rebuilt, with_attributes
from ..read.describe import describe
from ..read.names import name_of
from ..read.reader import Inexact
from ..read.tree import all_nodes, leaves, not_convex, summands
from ..reading import Reading
from .rewritten import Rewritten, standing_for

SetReader = Callable[[list[Any]], Reading]  # reads constraints, as a problem of their own


def own_variables(found: Sequence[Any], roots: Sequence[Any]) -> set[int]:
    """The ids of the variables that partial_optimize takes for itself. `found` are the leaves."""
    own = set()
    for node in found:
        if name_of(node) == "partial_optimize":
            own |= {v.id for v in node.variables()} - {v.id for v in node.dont_opt_vars}
    if own:
        outside = leaves(roots, nested=False)
        own -= {leaf.id for leaf in outside if isinstance(leaf, cp.Variable)}
    return own


def written_out(model: Rewritten, read: SetReader, sense: int | None) -> Rewritten:
    """The constraints are known to be convex, and without a `sense` so is the objective."""
    walk = _WritingOut(read)
    for term in (term for root in model.terms for term in summands(root)):
        # What stands for an atom may be affine, and could no longer tell of a wrong sign.
        if sense and walk.plain(term) is not term and not (sense * term).is_convex():
            raise not_convex(term, "it does not follow CVXPY's DCP rules")
    terms, constraints = (
        list(map(walk.plain, model.terms)),
        list(map(walk.plain, model.constraints)),
    )
    return Rewritten(terms, constraints + walk.definitions, tuple(walk.assumptions))


class _WritingOut:
    def __init__(self, read: SetReader) -> None:
        self.definitions: list[Any] = []
        self.assumptions: list[str] = []
        self._read = read
        self._done: dict[int, Any] = {}

    def plain(self, node: Any) -> Any:
        """The node itself, if it holds none of these atoms."""
        if id(node) not in self._done:
            self._done[id(node)] = self._plain(node)
        return self._done[id(node)]

    def _plain(self, node: Any) -> Any:
        name = name_of(node)
        if name == "perspective":
            return self._perspective(node)
        if name == "partial_optimize":
            inner = node.args[0]
            constraints = list(map(self.plain, inner.constraints))  # which may add definitions
            # They get ids of their own, as they have those of the constraints they were made from.
            self.definitions += [rebuilt(constraint, constraint.args) for constraint in constraints]
            return cp.sum(self.plain(inner.objective.expr))
        args = list(map(self.plain, node.args))
        if name == "suppfunc":
            return self._support(node, args)
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        return rebuilt(node, args) if isinstance(node, cp.Expression) else standing_for(node, args)

    def _support(self, node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
        """Over b − A(x, y) ∈ K, the largest ⟨z, x⟩ is the least ⟨b, η⟩ with Aᵀη = (z, 0) in K*."""
        inner, (x, given) = _WritingOut(self._read), set_of(node)
        constraints = [*map(inner.plain, given), *inner.definitions]
        z = cp.vec(args[0], order="F")
        # The last constraint gives x its columns, and the program a row.
        reading = self._read([*constraints, 0 * cp.sum(x) <= 1])
        program = reading.psi.form.conic
        self.assumptions += [*inner.assumptions, *amendments(reading.psi)]
        if not program.cones.polyhedral:
            self.assumptions.append(duality(describe(node)).sentence)
        # A factor below the form widens the set, which here is not the safe side for a bound.
        if any(name_of(part) == "QuadForm" for part in all_nodes(given)):
            self.assumptions.append(factored(describe(node)).sentence)
        eta = own_variable(program.b.size, "suppfunc's own")
        picked = sp.eye_array(program.size, format="csc")[:, reading.layout.columns(x)]
        balance = _within(sp.csc_array(program.A.T) @ eta, program.A, program.A_error)
        self.definitions.append(balance == picked @ z)
        self.definitions += _in_cones(eta, program.cones.parts, dual=True)
        value = program.b @ _within(eta, program.b, program.b_error)
        # CVXPY lets a constant have either sign. This is right only if it is minimised.
        return cp.maximum(value, value) if node.is_constant() else value

    def _perspective(self, node: cp.Expression) -> cp.Expression:
        """If f(x) ≤ t is b − A(x, t, y) ∈ K, then s·f(x/s) ≤ t is s·b − A(x, t, y) ∈ K."""
        inner, t = _WritingOut(self._read), own_variable((), "perspective")
        f = cp.sum(inner.plain(node.f))
        level = f == t if node.f.is_affine() else f <= t if node.f.is_convex() else f >= t
        found = leaves([node.f], bounds=False)
        own = own_variables(found, [node.f])
        outer = [v for v in found if isinstance(v, cp.Variable) and v.id not in own]
        # A variable's bounds are on x, not on x/s. Its other attributes hold for both.
        free = {id(v): own_variable(v.shape, v.name()) for v in outer if v.attributes["bounds"]}
        copies = {id(v): with_attributes(free[id(v)], v) for v in outer if id(v) in free}
        constraints = [level, *inner.definitions]
        reading = self._read([copied(c, copies) for c in constraints] if free else constraints)
        self.assumptions += [*inner.assumptions, *amendments(reading.psi)]
        program = reading.psi.form.conic
        A, others = sp.csc_array(program.A), np.ones(program.A.shape[1], bool)
        parts = []
        for variable in (*outer, t):
            if (read := free.get(id(variable), variable)).id not in reading.layout.start:
                continue  # it is only under x⁰
            columns = reading.layout.columns(read)  # CVXPY allows no complex one here
            parts.append(A[:, columns] @ cp.vec(variable, order="F"))
            others[columns] = False
        if others.any():
            parts.append(A[:, others] @ own_variable(int(others.sum()), "perspective's own"))
        slack = _within(program.b * cp.sum(node.args[0]), program.b, program.b_error)
        slack = slack - _within(sum(parts[1:], parts[0]), program.A, program.A_error)
        self.definitions += _in_cones(slack, program.cones.parts)
        value = cp.reshape(t, node.shape, order="F")
        if node.is_nonneg():
            return wraps.nonneg_wrap(value)
        return wraps.nonpos_wrap(value) if node.is_nonpos() else value


def _within(product: cp.Expression, data: Any, errors: Any) -> cp.Expression:
    """A product with data that have these errors, marked so that the reader counts them."""
    if errors is None or not np.shape(errors):
        return product
    sizes, errors = (sp.csr_array(a if a.ndim == 2 else a[None]) for a in (abs(data), errors))
    sizes.eliminate_zeros()
    share = UP * errors.multiply(sizes.power(-1)).data.max(initial=0.0)
    return cp.multiply(Inexact(product.size, share / (EPS / 2)), product) if share else product


def _in_cones(slack: cp.Expression, cones: Sequence[Cone], dual: bool = False) -> Iterator[Any]:
    """Like cones share a constraint. Each row of `at` holds the entries of one cone."""
    alike: dict[Cone, list[int]] = {}
    for cone, end in zip(cones, np.cumsum([cone.size for cone in cones]), strict=True):
        alike.setdefault(cone, []).append(end - cone.size)
    for cone, starts in alike.items():
        if not cone.size or (dual and cone.kind == "zero"):
            continue
        at = np.add.outer(starts, np.arange(cone.size))
        if cone.kind in ("zero", "nonneg"):
            yield slack[at.ravel()] == 0 if cone.kind == "zero" else slack[at.ravel()] >= 0
        elif cone.kind == "soc":
            yield cp.SOC(slack[at[:, 0]], slack[at[:, 1:]], axis=1)
        elif cone.kind == "exp":
            u, v, w = (slack[column] for column in at.T)
            yield cp.ExpCone(u - v, -u, w) if dual else cp.ExpCone(u, v, w)
        elif cone.kind == "power":
            (u, v, w), alpha = (slack[column] for column in at.T), cone.parameter
            u, v = (u / alpha, v / (1 - alpha)) if dual else (u, v)
            yield cp.PowCone3D(u, v, w, alpha)
        else:
            yield from (_matrix(slack, row, cone.parameter) >> 0 for row in at)


def _matrix(slack: cp.Expression, at: Any, side: int) -> cp.Expression:
    """From Clarabel's triangle, whose entries off the diagonal are √2 times the matrix's."""
    index, (i, j) = np.zeros((side, side), int), np.tril_indices(side)
    index[i, j] = index[j, i] = at
    return cp.multiply(np.where(np.eye(side), 1.0, np.sqrt(0.5)), slack[index])
