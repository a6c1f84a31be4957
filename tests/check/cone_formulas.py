"""The cones and their duals in mpmath, and points on their boundaries."""

import mpmath as mp
import numpy as np
from form.atoms.formulas import precisely

from hopss_model.form.cones import Cone

DIGITS = 60
CONES = [
    Cone("soc", 3),
    Cone("soc", 6),
    Cone("psd", 3, 2),
    Cone("psd", 6, 3),
    Cone("exp", 3),
    Cone("power", 3, 0.3),
    Cone("power", 3, 0.5),
]


def _exponents(cone):
    if cone.kind == "power":
        return np.array([mp.mpf(cone.parameter), 1 - mp.mpf(cone.parameter)])
    return precisely(np.array(cone.parameter))


def in_cone(cone, s, move=0.0):
    s = precisely(s) + move
    if cone.kind in ("zero", "nonneg"):
        return all(s >= 0) and (cone.kind == "nonneg" or not any(s))
    if cone.kind == "soc":
        return s[0] >= 0 and s[0] ** 2 >= s[1:] @ s[1:]
    if cone.kind == "exp":
        x, y, z = s
        return y * mp.exp(x / y) <= z if y > 0 else y == 0 and x <= 0 <= z
    if cone.kind == "psd":
        S = mp.zeros(cone.parameter)
        for entry, j, i in zip(s, *np.tril_indices(cone.parameter), strict=True):
            S[i, j] = S[j, i] = entry if i == j else entry / mp.sqrt(2)
        return min(mp.eigsy(S, eigvals_only=True)) >= 0
    return all(s[:-1] >= 0) and np.prod(s[:-1] ** _exponents(cone)) >= abs(s[-1])


def in_dual(cone, z):
    z = precisely(z)
    if cone.kind == "exp":
        return in_cone(cone, np.array([z[0] - z[1], -z[0], z[2]]))
    if cone.kind == "power":
        return in_cone(cone, np.append(z[:-1] / _exponents(cone), z[-1]))
    return cone.kind == "zero" or in_cone(cone, z)


def on_boundary(cone, rng, dual=False, depth=0.0):
    """To rounding, and then moved inside by the share `depth`."""
    s = rng.normal(size=cone.size)
    if cone.kind == "soc":
        s[0] = np.linalg.norm(s[1:]) * (1 + depth)
    elif cone.kind == "exp":
        x, y = s[0], abs(s[1]) + 0.1
        z = y * np.exp(x / y) * (1 + depth)
        s = np.array([-y, -y - x, z] if dual else [x, y, z])
    elif cone.kind == "psd":
        factor = rng.normal(size=(cone.parameter, cone.parameter - 1))
        S, (j, i) = factor @ factor.T, np.tril_indices(cone.parameter)
        s = S[i, j] * np.where(i == j, 1 + depth, np.sqrt(2))
    else:
        exponents, s[:-1] = _exponents(cone).astype(float), np.exp(3 * s[:-1])
        s[-1] = np.sign(s[-1]) * np.prod(s[:-1] ** exponents) * (1 - depth)
        s[:-1] *= exponents if dual else 1.0
    return s
