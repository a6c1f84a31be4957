"""An affine map as one matrix, with a bound on the rounding of each entry."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base import stored
from ...form.builder import Triplets
from ...form.terms import Argument
from ...kernels import UP
from .affine import Affine
from .affine_terms import nonzero_entries


def argument_of(rows: Affine, n: int) -> Argument:
    term = rows.terms[0] if len(rows.terms) == 1 else None
    if term and term.data is None and term.at.size == rows.size and stored(term.scale).all():
        layout = (np.array(term.scale), np.array(term.rows), np.arange(rows.size + 1))
        M, plain = sp.csr_array(layout, shape=(rows.size, n)), True
    else:
        own = Triplets.joined([Triplets(*term.triplets()) for term in rows.terms])
        M = own.matrix(rows.size, n)
        plain = M.nnz == np.count_nonzero(own.values) and all(t.error is None for t in rows.terms)
    if plain or not np.isfinite(M.data).all():
        share = rows.share
        return Argument(M, rows.offset, rows.error, share * abs(M) if share else None)
    # Entries have been added up, so their errors are no share of them.
    i, j, values = nonzero_entries(rows.terms)
    # One that cannot be told from zero would only make a constraint in a random direction.
    kept = np.where(np.abs(values.high) > values.error, values.high, 0.0)
    errors = Triplets(i, j, UP * (values.error + np.abs(values.high - kept))).matrix(*M.shape)
    M = Triplets(i, j, kept).matrix(*M.shape)
    return Argument(M, rows.offset, rows.error, errors if errors.nnz else None)
