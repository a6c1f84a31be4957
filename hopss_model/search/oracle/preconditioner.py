"""The preconditioner of conjugate gradients: a diagonal, mended for what its columns share,
or with few rows the matrix itself."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import daxpy

from ...base import Array
from ...form.maps.linear_map import LinearMap
from ...kernels.factor import Solver, cholesky_solver, jacobi

_FEW_ROWS = 250  # with more, their Gram matrix costs as much as the steps that it saves
_NEAR, _FEW_OUTLIERS = 2.0, 3  # each of those beyond that factor costs a step of CG
_MOST_FACTORS = 100
_ALIKE = 1e-8  # of the curvature of a factor's columns together
_LEAST_RIDGE = 1e-10  # of the same
_NEARLY_ONE = 0.9995  # so that every column keeps some of its diagonal


def runs_of_columns(A: LinearMap) -> Array:
    """The starts of runs of columns that have as many entries as rows, as a one-hot factor has."""
    if not A.is_one_band:
        return np.zeros(0, int)
    [band], starts = A.bands, []
    for panel in band.panels:
        (height, width), data = panel.data.shape, panel.data
        if height * (_MOST_FACTORS + 1) <= data.entries:
            return np.zeros(0, int)
        before = data.by_column.indptr[:-1] if data.sparse else height * np.arange(width)
        # Empty columns start no run of their own.
        first = np.diff(before, prepend=-1) > 0
        starts.append(panel.columns[first & (before % height == 0)])
    return (
        np.concatenate(starts) if sum(map(len, starts)) <= 2 * _MOST_FACTORS else np.zeros(0, int)
    )


def correlations(product: Solver, of_data: Array, ridge: Array) -> Array:
    """Of each column with the sum of all, from one product with the data's part of the Hessian."""
    image = product(scaled := 1 / np.sqrt(of_data + ridge))
    sizes = np.sqrt(of_data) * np.sqrt(max(float(scaled @ image), 0.0))
    found = np.divide(image, sizes, out=np.zeros(sizes.size), where=sizes > 0)
    return np.clip(found, -_NEARLY_ONE, _NEARLY_ONE) if np.isfinite(found).all() else 0 * ridge


def centred(of_data: Array, ridge: Array, share: float, correlations: Array) -> Solver:
    """Counts, and an intercept beside them, all lean one way. That part of the Hessian has rank
    one and is solved for exactly, and the diagonal stands for the rest."""
    common = correlations * np.sqrt(of_data)
    inverse = 1 / (ridge + share * (of_data - common * common))
    reduction = inverse * common
    reduction /= np.sqrt(1 + reduction @ common)
    return lambda r: daxpy(reduction, inverse * r, a=-float(reduction @ r))


class ThroughRows:
    """diag(ridge) + Aᵀ diag(weights) A by Woodbury's identity, for an A of one band.

    The rows' Gram matrix depends on the ridge alone, and serves for as long as that is much the
    same in all but a few columns.
    """

    def __init__(self, A: LinearMap) -> None:
        self._A = A
        self._known: tuple[Array, Array] | None = None

    @staticmethod
    def suits(A: LinearMap) -> bool:
        dense = all(not p.data.sparse and p.data.keep is None for _, p in A.panels())
        return A.is_one_band and dense and A.shape[0] <= min(_FEW_ROWS, A.shape[1] / 2)

    def solver(self, weights: Array, ridge: Array) -> Solver | None:
        """None if the Gram matrix overflows."""
        if not (self._known and _is_near(self._known[0], ridge)):
            self._known = ridge, self._gram(ridge)
        (ridge, K), A, root = self._known, self._A, np.sqrt(weights)
        if not np.isfinite(K := np.eye(root.size) + K * np.outer(root, root)).all():
            return None
        solve = cholesky_solver(K)
        return lambda r: (r - A.tdot(root * solve(root * A.dot(r / ridge)))) / ridge

    def _gram(self, ridge: Array) -> Array:
        ones = np.ones(self._A.shape[0])
        K = np.zeros((ones.size, ones.size))
        for _, panel in self._A.panels():
            gram = LinearMap.of_matrix(panel.data.matrix.T).gram(1 / ridge[panel.span])
            K += gram * np.outer(scale := panel.scaled(ones), scale)
        return K


def _is_near(one: Array, other: Array) -> bool:
    return int(np.count_nonzero((one > _NEAR * other) | (other > _NEAR * one))) <= _FEW_OUTLIERS


def across_factors(diagonal: Array, of_data: Array, ridge: Array, starts: Array) -> Solver | None:
    """The levels of each factor add up to the intercept's column. So raising all levels of one and
    lowering those of another changes no row, and only the ridge curves that direction. The diagonal
    sees none of this: these few directions are solved for exactly. None if there are no factors."""
    totals = np.add.reduceat(of_data, starts)
    alike = np.abs(totals[:, None] - totals) <= _ALIKE * totals
    whole = alike[alike.sum(axis=1).argmax()] & (totals > 0)
    if np.count_nonzero(whole) < 2:
        return None
    inverse = jacobi(diagonal)
    total, lengths = totals[whole][0], np.diff(starts, append=diagonal.size)
    own = np.add.reduceat(ridge, starts)[whole] + _LEAST_RIDGE * total
    coarse = np.zeros((starts.size, starts.size))
    coarse[np.ix_(whole, whole)] = np.linalg.inv(total + np.diag(own))
    return lambda r: inverse(r) + np.repeat(coarse @ np.add.reduceat(r, starts), lengths)
