"""A block's derivatives beyond the second, and their bounds M_k."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import scipy.linalg

from ...base import Array
from ...kernels import row_chunks
from .block import Block
from .hessian import WIDE_CHUNK, gram


def contraction(block: Block, x: Array, h: Array, k: int) -> Array:
    s = block.A.dot(h)
    return block.A.tdot(block.loss.form(block.at(x).t, s, k).dot(s))


def form(block: Block, x: Array, h: Array, k: int) -> Array:
    return gram(block.A, block.loss.form(block.at(x).t, block.A.dot(h), k))


def bound(block: Block, k: int, whiten: Array) -> list[tuple[Hashable, float]]:
    """M_k of this term in the norm whose dual is ‖g·whiten‖ (entrywise for a vector)."""
    constant, W = block.loss.bound(k)
    weights = W.majorant()
    if constant in (0, math.inf) or not weights.any():
        return [(block.name, constant if weights.any() else 0.0)]
    lengths = np.empty(block.loss.size)
    for chunk in row_chunks(*block.A.shape, WIDE_CHUNK):
        rows = block.A.explicit(np.arange(block.loss.size)[chunk]).toarray()
        rows = rows * whiten if whiten.ndim == 1 else rows @ whiten
        lengths[chunk] = np.linalg.norm(rows, axis=1)
    lengths[weights == 0] = 0.0
    if k == 1:
        return [(block.name, constant * float(weights @ lengths))]
    G = gram(block.A, W)
    G = G * np.outer(whiten, whiten) if whiten.ndim == 1 else whiten.T @ G @ whiten
    top = scipy.linalg.eigvalsh(G, subset_by_index=[len(G) - 1] * 2)[0]
    return [(block.name, constant * lengths.max() ** (k - 2) * float(top))]


def linear_gradient(block: Block) -> Array:
    """The block's linear term, in x."""
    return (
        np.zeros(block.A.shape[1]) if block.linear_term is None else block.A.tdot(block.linear_term)
    )
