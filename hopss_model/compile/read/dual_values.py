"""The multiplier of each term of a ψ in closed form."""

from __future__ import annotations

import numpy as np

from ...base import Array
from ...form.psi import Psi
from ...form.terms import LinearRows


def closed_multipliers(psi: Psi, x: Array, slope: Array, nu: Array) -> list[Array]:
    """ν belongs to the equalities. The bounds share what else is needed to balance the slope."""
    own = psi.description
    force, l1 = -slope, own.simple.l1
    force = force - own.ridge.gradient(x) if own.ridge else force
    force = force if own.linear is None else force - own.linear
    force = force - nu[: own.b.size] @ own.A if own.b.size else force
    force = force - np.where(x == 0, np.clip(force, -l1, l1), np.sign(x) * l1)
    found, start = [], 0
    for term, bounds in zip(psi.terms, psi.bounds, strict=True):
        if not isinstance(term, LinearRows):
            found.append(np.zeros(0))
        elif bounds is None:
            found.append(nu[start : (start := start + term.argument.size)])
        else:
            rows, columns, scale, limit, _ = bounds
            pressed = term.equal | (force[columns] * scale > 0)
            binding = np.flatnonzero((x[columns] == limit) & pressed)
            binding = binding[np.unique(columns[binding], return_index=True)[1]]
            found.append(np.zeros(term.argument.size))
            found[-1][rows[binding]] = force[columns[binding]] / scale[binding]
            force[columns[binding]] = 0.0
    return found
