"""The Newton system of a face with linear equalities."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, dense, largest
from ...kernels.factor import Solver, cholesky_solver, lu_solver, saddle_solver
from ..oracle import Diagonal
from ..oracle.curvature import restricted_product
from .penalty import QuadraticModel

_DENSE_KKT = 300
_REGULARISATION = 1e-12  # lets redundant equalities through; refinement removes its effect
_MOST_REFINEMENTS = 6
_FLOOR = 1e-3  # the least curvature that scales a column, as a share of the stiffest or the metric
_INVERTIBLE = 1e-4  # of that floor; a Schur complement that divides by less loses its digits
_INNER_ACCURACY = 1e-8  # of the iterative solves from which a Schur complement is formed


def solve_with_equalities(
    model: QuadraticModel, free: Array, E: Matrix, rhs: Array, residual: Array, nu: Array
) -> tuple[Array, Array]:
    """Solve (Q + shift)d + Eᵀν = rhs and E d = residual, on the coordinates `free`.

    Multipliers that the face leaves undetermined stay at the given ν.
    """
    if not free.size:
        return rhs, nu
    shift, metric = model.shift[free], model.metric[free]
    height = model.Q.diagonal()[free] + shift
    # A coordinate without curvature takes its scale from the metric.
    stiffness = (model.Q.diagonal() + model.shift) / model.metric
    floor = _FLOOR * min(stiffness.max(), 1.0) * metric
    columns = np.maximum(height, floor) ** -0.5
    lengths = np.sqrt((E * E) @ columns**2)
    rows = 1 / np.where(lengths > 0, lengths, np.inf)
    scaled = E * columns * rows[:, None]
    easily_inverted = isinstance(model.Q, Diagonal) and np.all(height >= _INVERTIBLE * floor)
    if easily_inverted and rows.size <= _DENSE_KKT:
        inverse_height = 1 / (height * columns**2)
        complement = dense((scaled * inverse_height) @ scaled.T)
        solve = _by_schur_complement(lambda v: inverse_height * v, scaled, complement)
    elif model.Q.direct or free.size <= _DENSE_KKT:
        solve = _by_factorisation(model.Q.part(free), shift, columns, scaled)
    else:
        inner = model.Q.solver(free, shift, _INNER_ACCURACY)

        def inverse(v: Array) -> Array:
            return inner(v / columns) / columns

        images = np.array([inverse(row) for row in dense(scaled)])
        solve = _by_schur_complement(inverse, scaled, scaled @ images.T)
    product, d, error = restricted_product(model.Q, free, shift), np.zeros(free.size), np.inf
    for _ in range(_MOST_REFINEMENTS):
        left = np.concatenate([columns * (rhs - product(d) - E.T @ nu), rows * (residual - E @ d)])
        error, previous = largest(left), error
        if error > previous / 2 or error <= EPS * largest(d / columns):
            break
        correction = solve(left)
        d, nu = d + columns * correction[: free.size], nu + rows * correction[free.size :]
    return d, nu


def _by_schur_complement(inverse: Solver, E: Matrix, complement: Array) -> Solver:
    m, n = E.shape
    outer = cholesky_solver(complement + _REGULARISATION * np.eye(m))

    def solve(rhs: Array) -> Array:
        nu = outer(E @ inverse(rhs[:n]) - rhs[n:])
        return np.concatenate([inverse(rhs[:n] - E.T @ nu), nu])

    return solve


def _by_factorisation(Q: Matrix, shift: Array, columns: Array, E: Matrix) -> Solver:
    m, n = E.shape
    diagonal = np.concatenate([shift * columns**2, np.full(m, -_REGULARISATION)])
    if sp.issparse(Q) and n + m > _DENSE_KKT:
        Q, E = Q * columns * columns[:, None], sp.csr_array(E)
        system = sp.bmat([[Q, E.T], [E, None]]) + sp.diags_array(diagonal)
        return saddle_solver(system, n)
    K = np.diag(diagonal)
    K[:n, :n] += dense(Q) * np.outer(columns, columns)
    K[n:, :n] = dense(E)
    K[:n, n:] = K[n:, :n].T
    return lu_solver(K)
