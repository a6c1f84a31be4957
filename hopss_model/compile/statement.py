"""A reading, as the statement that the judge is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..base import Array
from ..check import Budget, Statement
from ..check.assumptions import supplied
from ..form.atoms import Supplied
from ..form.rows import Smooth
from ..search.oracle import Oracle
from ..search.penalties import kept_penalty
from .amendments import amendments
from .as_written import along_ray, as_written
from .read.applied import coneless
from .read.tree import has_true_signs
from .reading import Reading
from .reductions.assembly import Lean
from .violations import violations

_ORACLES: WeakKeyDictionary[Smooth, Oracle] = WeakKeyDictionary()


def oracle_of(f: Smooth) -> Oracle:
    if f not in _ORACLES:
        _ORACLES[f] = Oracle.of(f)
    return _ORACLES[f]


def statement_of(reading: Reading) -> Statement:
    psi, terms = reading.psi, reading.terms

    def never_negative() -> bool:
        signed = terms is not None and all((reading.sense * term).is_nonneg() for term in terms)
        return signed and has_true_signs(terms or ())

    return Statement(
        oracle=oracle_of(reading.f.smooth),
        psi=kept_penalty(psi),
        conic=lambda: kept_penalty(psi).conic,
        violations=partial(violations, psi),
        as_written=partial(as_written, reading),
        along_ray=partial(along_ray, reading),
        never_negative=never_negative,
        name=reading.layout.name_marked,
        assumptions=(*reading.assumptions, *_of_atoms(reading), *amendments(psi)),
        logarithmic=reading.logarithmic,
    )


def statement_of_lean(lean: Lean) -> Statement:
    """The guards still look at the model as it was written."""
    return replace(
        statement_of(lean.reading),
        as_written=lambda x, F: as_written(lean.original, lean.widened(x), F),
        along_ray=lambda x, d: along_ray(lean.original, lean.widened(x), lean.widened_ray(x, d)),
        never_negative=bool,
        budgets=tuple(Budget(oracle_of(b.g), *b[1:]) for b in lean.budgets),
        constraints_alone=lambda: kept_penalty(lean.reading.psi.without_terms),
    )


def statement_at(reading: Reading, x: Array) -> Statement:
    """To judge this one point by. It needs no cones for what has none."""
    own = statement_of(with_cones_only(reading, x))
    return replace(own, violations=partial(violations, reading.psi), as_written=None)


def with_cones_only(reading: Reading, x: Array) -> Reading:
    """Without ψ's constraints that have no conic form, and with such terms at their value at x."""
    psi = reading.psi
    if not psi.coneless:
        return reading
    psi.stand_in[0].save_value(x)
    kept, constant = [], psi.terms.constant
    for (node, w), (copy, _) in zip(psi.terms.nodes, psi.copied_terms, strict=True):
        if coneless([node]):
            constant += float(w @ np.ravel(copy.value, order="F"))
        else:
            kept.append((node, w))
    terms = psi.terms._replace(nodes=kept, constant=constant)
    constraints = [constraint for constraint in psi.constraints if not coneless([constraint])]
    return replace(reading, psi=replace(psi, terms=terms, constraints=constraints))


def _of_atoms(reading: Reading) -> Iterator[str]:
    own = (node for node in reading.coneless if isinstance(node.atom, Supplied))
    return (supplied(node.title).sentence for node in own)
