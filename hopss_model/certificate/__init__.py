"""Proofs: a lower bound on the optimum, and rays along which no minimiser exists."""

from .bound import Bound, newton_bound, one_pass_bound, rounding_level, zero_bound
from .rays import Ray, find_ray

__all__ = [
    "Bound",
    "Ray",
    "find_ray",
    "newton_bound",
    "one_pass_bound",
    "rounding_level",
    "zero_bound",
]
