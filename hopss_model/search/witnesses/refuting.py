"""From Clarabel's hint of infeasibility to multipliers that can be checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, largest
from ...check.membership import into_dual, sizes_in_cones
from ...check.proofs import Proof
from ...form.cones import Cone, ConeLayout
from ...form.witness import Farkas
from ...kernels import exact_product
from ..conic.cone_product import Cones
from ..oracle.domain import EdgeRows
from ..projecting import damped_solver, least_change
from ..workspace import Offers, Workspace
from .basis import in_whole_numbers
from .correcting import offer_corrections

_CORRECTIONS, _FACE_STEPS = 3, 15
_NEARLY_ZERO = 1e-6  # of the largest multiplier
_NAMED = 4  # constraints in a message


def refuting(
    work: Workspace, hints: Sequence[Array], edges: Sequence[EdgeRows] = ()
) -> Offers[str]:
    """The constraints that are proved to be inconsistent; empty if none are.

    A hint holds multipliers of the rows of ψ's program, and then of the edges' rows.
    """
    own = work.form.psi.conic
    padding = sp.eye_array(work.form.n, own.size, format="csr")
    A = sp.vstack([own.A, *(-rows.A @ padding for rows in edges)], "csr")
    cones = Cones((*own.cones.parts, Cone("nonneg", A.shape[0] - own.b.size)))
    names, wanted = "", {rows.block: rows.at for rows in edges}
    work.progress.strict = True
    for hint in hints:
        z = np.r_[work.psi.conic.described(hint), hint[own.b.size :]]
        for sharper in chain(_on_its_face(A, cones, z), _sharpened(A, cones, z)):
            if proof := (yield from offer_farkas(work, Farkas(sharper, wanted))):
                names = _involved(work, z)
                if not proof.assumptions:
                    return names
        if names:
            break
    return names


def offer_farkas(work: Workspace, farkas: Farkas) -> Offers[Proof | None]:
    found = yield farkas
    if found.lagrangian and not found.proof:
        margin = max(float(found.lagrangian.height.mid), 0.0)
        found = yield from offer_corrections(found, np.ones(work.form.n, bool), margin)
    if found.proof and found.proof is work.progress.proofs.refutation:
        work.farkas = farkas
    return found.proof


def _on_its_face(A: Matrix, cones: Cones, z: Array) -> Iterator[Array]:
    """z, cancelling to rounding without leaving the curved cones' boundary.

    Often no z inside them cancels, as for an unstable system's Lyapunov inequality. So what is
    nearly zero in its cone is dropped, and Newton's steps keep to the face that is left.
    """
    if cones.polyhedral or not (cones.projectable and z.any() and np.isfinite(z).all()):
        return
    transposed, identity = sp.csr_array(A.T), sp.eye_array(z.size)
    terms = abs(transposed) @ np.ones(z.size)
    floor = _NEARLY_ZERO * largest(z) * cones.axis
    for left in reversed(range(_FACE_STEPS + 1)):
        _, inside, J = cones.project(floor - z)
        tangent = identity - J
        z = inside + tangent @ floor
        residual = exact_product(transposed, z).rounded().mid
        if not left or np.all(np.abs(residual) <= EPS * (abs(transposed) @ np.abs(z))):
            break
        solve = damped_solver(transposed @ tangent @ A, 1 / np.where(terms > 0, terms, np.inf))
        z = z - tangent @ (A @ solve(residual))
    yield z


def _sharpened(A: Matrix, cones: ConeLayout, z: Array) -> Iterator[Array]:
    """Versions of z that cancel in every column: to rounding, and then perhaps exactly."""
    if not (z.any() and np.isfinite(z).all()):
        return
    transposed = sp.csr_array(A.T)
    z = into_dual(cones, z)
    sizes = sizes_in_cones(cones, z) * (z != 0)
    terms = abs(transposed) @ sizes

    def cancelling(z: Array, sizes: Array) -> Array:
        change = least_change(transposed @ sp.diags_array(sizes), terms)
        for _ in range(_CORRECTIONS):
            z = z - sizes * change(exact_product(transposed, z).rounded().mid)
        return z

    yield (z := cancelling(z, sizes))
    if (whole := in_whole_numbers(z)) is not None:
        yield whole
    # Multipliers that equal some of the data, as (1, 0.3, 1), show once the right one is 1.
    for unit in np.unique(np.abs(z[z != 0]))[[0, -1]] if z.any() else ():
        yield cancelling(z / unit, sizes * (np.abs(z / unit) != 1))


def _involved(work: Workspace, z: Array) -> str:
    names = work.written_psi.involved(work.form.psi, z)
    more = f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
    return " and ".join(names[:_NAMED]) + more or "the constraints"
