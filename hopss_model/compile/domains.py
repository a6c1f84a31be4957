"""Which term of the objective has no value at a point, as against one that merely overflows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import Array, dense
from ..check.enclosures import EDGE_NOISE
from ..form.rows import Rows
from .read.describe import describe
from .read.tree import domain_of
from .read.written_psi import WrittenPsi
from .reading import Reading


class Outside(NamedTuple):
    depth: float  # how far, where that is known
    term: str


def outside_domain(reading: Reading, x: Array) -> Outside | None:
    found = reading.f.smooth.rows.sum(_outside_block, x)
    return max(found) if found else _outside_psi(reading.psi, x)


def _outside_block(block: Rows, x: Array) -> list[Outside]:
    room = block.loss.room(block.A.affine(x, block.b))
    if not np.any(room <= 0):
        return []
    noise = EDGE_NOISE * (block.A.absolute(x, np.zeros(room.size))[0] + np.abs(block.b))
    if np.any(room < -noise):
        return [Outside(-float(room.min()), str(block.name))]
    pole = block.loss.without_edge_rows(np.flatnonzero(room <= 0))[1] == math.inf
    return [Outside(0.0, str(block.name))] if pole else []


def _outside_psi(psi: WrittenPsi, x: Array) -> Outside | None:
    if psi.value(x) < math.inf:
        return None
    psi.stand_in[0].save_value(x)
    for (copy, _), (node, _) in zip(psi.copied_terms, psi.terms.nodes, strict=True):
        try:
            with np.errstate(over="raise"):
                if domain_of(copy) and not np.isfinite(dense(copy.value)).all():
                    return Outside(0.0, describe(node))
        except FloatingPointError:
            continue
        except ValueError:
            return Outside(0.0, describe(node))
    return None
