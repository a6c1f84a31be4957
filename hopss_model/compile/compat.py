"""All that the reader needs of CVXPY beyond its public interface."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints.cones import Cone
from cvxpy.constraints.constraint import Constraint
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.reductions import inverse_data
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as _CONE_RULES
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.dgp2dcp.canonicalizers import CANON_METHODS as LOGARITHM_RULES
from cvxpy.transforms.partial_optimize import partial_optimize
from cvxpy.utilities import scopes
from cvxpy.utilities.debug_tools import MAX_NODES

from ..base import Array, ModelError

__all__ = [
    "LOGARITHM_RULES",
    "MAX_NODES",
    "AddExpression",
    "AffAtom",
    "Atom",
    "Cone",
    "Constraint",
    "Elementwise",
    "Leaf",
    "MulExpression",
    "partial_optimize",
    "special_index",
    "wraps",
]

HAS_EXACT_POWERS = "approx" in inspect.signature(cp.power).parameters
# While an old CVXPY compiles, a flag of the whole process says that no Parameter is constant.
COMPILES_IN_THREADS = hasattr(scopes, "_thread_local")

_NUMBERED = (cp.Variable, cp.Parameter, Constraint)
_OWN_IDS = itertools.count(-2, -1)  # CVXPY counts upwards from 1, and has a use for −1


def own_variable(shape: int | tuple[int, ...], name: str) -> cp.Variable:
    """An unknown that a reduction adds. No variable of the user's can have its id."""
    return cp.Variable(shape, name, var_id=next(_OWN_IDS))


def reserve_ids(items: Iterable[Any]) -> None:
    """Keep CVXPY from giving out the ids of these leaves and constraints again.

    If they were unpickled, its counter may not have come to them yet.
    """
    highest = max((item.id for item in items if isinstance(item, _NUMBERED)), default=0)
    if lin_utils.ID_COUNTER.count <= highest:
        lin_utils.ID_COUNTER.count = highest + 1


def set_id(constraint: Constraint, to: int | None = None) -> None:
    """By default a new one."""
    constraint.constr_id = lin_utils.get_id() if to is None else to


def forget_signs(nodes: Iterable[Any]) -> None:
    """Have CVXPY work out again what it has cached about these nodes."""
    for held in (node.__dict__ for node in nodes):
        for name in [name for name in held if name.endswith("__cache__")]:
            held.pop(name, None)


def selected_entries(node: special_index) -> Array:
    return np.asarray(node._select_mat)


def own_domain(node: Atom) -> list[Constraint]:
    """Without the domains of its arguments."""
    return node._domain()


def exponent_in_cones(power: cp.Expression) -> float:
    return float(power.p_used if hasattr(power, "p_used") else power.p_rational)


def set_of(support: cp.Expression) -> tuple[cp.Variable, list[Any]]:
    """The variable and the constraints of a support function's set."""
    own = support._parent
    # CVXPY compiles the set at once, but keeps the user's list, which may have grown since.
    for count in reversed(range(len(own.constraints) + 1)):
        given = list(own.constraints[:count])
        if not any(constraint.parameters() for constraint in given):
            again = type(own)(own.x, given)
            if again.conic_repr_of_set()[0].shape == own.conic_repr_of_set()[0].shape:
                return own.x, given
    raise ModelError("the list of a suppfunc's constraints has changed; give it a copy")


def in_cones(atom: Atom) -> tuple[cp.Expression, list[Constraint]]:
    """What stands for an atom of affine arguments, and the cones that bound it."""
    return _CONE_RULES[type(atom)](atom, atom.args)


def cone_program(
    problem: cp.Problem,
    quad_form_rule: Callable[..., Any],
    last_step: Callable[[cp.Problem], cp.Problem] | None = None,
) -> tuple[dict[str, Any], Any, list[Any]]:
    """As `get_problem_data` for Clarabel, with no warning and this rule for quad_form.

    The `last_step` may rewrite the problem once it is in cones, before its matrices are made.
    """
    chain = problem._construct_chain(solver=cp.CLARABEL, ignore_dpp=True, solver_opts={})
    inverse = []
    for place, reduction in enumerate(chain.reductions):
        if isinstance(reduction, ConeMatrixStuffing) and _has_long_power_cone(problem):
            # Clarabel is apt to panic on these, and not on their three-dimensional pieces.
            from cvxpy.reductions.cone2cone.exact import ExactCone2Cone

            chain.reductions.insert(place, reduction := ExactCone2Cone(None, {cp.PowConeND}))
        if isinstance(reduction, Dcp2Cone):
            reduction.solver_context = None  # with it, CVXPY advertises power cones
            reduction.cone_canon_methods = {**_CONE_RULES, QuadForm: quad_form_rule}
        if isinstance(reduction, ConeMatrixStuffing):
            problem = last_step(problem) if last_step else problem
            reduction.canon_backend = _backend(problem)
        problem, way_back = reduction.apply(problem)
        inverse.append(way_back)
    if wrapper := getattr(inverse_data, "SolverInverseData", None):  # not in old versions
        inverse[-1] = wrapper(inverse[-1], chain.solver, {})
    return problem, chain, inverse


def _has_long_power_cone(problem: cp.Problem) -> bool:
    """Old versions of CVXPY have split them by now."""
    return any(isinstance(constraint, cp.PowConeND) for constraint in problem.constraints)


def _backend(problem: cp.Problem) -> str | None:
    """CVXPY's own choice, which it announces unless it is told."""
    roots = [problem.objective.expr]
    for constraint in problem.constraints:
        two_sided = isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)
        roots += [constraint.expr] if two_sided else constraint.args
    plain = all(root._all_support_cpp() and root._max_ndim() <= 2 for root in roots)
    return None if plain else cp.SCIPY_CANON_BACKEND
