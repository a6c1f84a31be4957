"""Where the cones of ψ are not quite the model that was written. A claim lists these."""

from __future__ import annotations

from collections.abc import Iterator

from ..check.assumptions import approximated, exponents, noise, semidefinite
from .read.copies import has_rough_exponents
from .read.describe import describe
from .read.written_psi import WrittenPsi


def amendments(psi: WrittenPsi) -> Iterator[str]:
    for constraint in filter(has_rough_exponents, psi.constraints):
        yield exponents(describe(constraint)).sentence
    for side in psi.singular_forms:
        yield semidefinite(f"a quad_form of {side} entries").sentence
    yield from (approximated(describe(node)).sentence for node in psi.approximations)
    for constraint, rows in psi.noise_rows:
        yield noise(describe(constraint), rows.tolist()).sentence
