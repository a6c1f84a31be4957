"""A reading, as the statement that the judge is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..base import Array
from ..check import Budget, Statement
from ..check.assumptions import approximated, exponents, noise, supplied
from ..form.atoms import Supplied
from ..form.rows import Smooth
from ..search.oracle import Oracle
from ..search.penalties import kept_penalty
from .read.applied import coneless
from .read.copies import has_rough_exponents
from .read.describe import describe
from .read.tree import has_true_signs
from .read.written_psi import WrittenPsi
from .reading import Reading
from .reductions.assembly import Lean
from .second_opinion import cvxpy_value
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
        second_opinion=partial(cvxpy_value, reading),
        never_negative=never_negative,
        name=reading.layout.name_marked,
        assumptions=(*reading.assumptions, *_of_atoms(reading), *_amendments(psi)),
        logarithmic=reading.logarithmic,
    )


def statement_of_lean(lean: Lean) -> Statement:
    """The guards still look at the model as it was written."""
    return replace(
        statement_of(lean.reading),
        second_opinion=lambda x: cvxpy_value(lean.original, lean.widened(x)),
        never_negative=bool,
        budgets=tuple(Budget(oracle_of(b.g), *b[1:]) for b in lean.budgets),
        constraints_alone=lambda: kept_penalty(lean.reading.psi.without_terms),
    )


def statement_at(reading: Reading, x: Array) -> Statement:
    """To judge this one point by. It needs no cones for what has none."""
    own = statement_of(with_cones_only(reading, x))
    return replace(own, violations=partial(violations, reading.psi), second_opinion=lambda _: None)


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


def _amendments(psi: WrittenPsi) -> Iterator[str]:
    for constraint in filter(has_rough_exponents, psi.constraints):
        yield exponents(describe(constraint)).sentence
    yield from (approximated(describe(node)).sentence for node in psi.approximations)
    for constraint, rows in psi.noise_rows:
        yield noise(describe(constraint), rows.tolist()).sentence
