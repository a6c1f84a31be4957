"""Proofs: a lower bound on the optimum, and rays along which no minimiser exists."""

from .bound import Bound, OnePass, newton_bound, rounding_level, zero_bound
from .rays import Ray, find_ray

__all__ = [
    "Bound",
    "OnePass",
    "Ray",
    "find_ray",
    "newton_bound",
    "rounding_level",
    "zero_bound",
]
