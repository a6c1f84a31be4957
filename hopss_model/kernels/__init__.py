"""The loops over data: sums and products with a stated error, and without any."""

from .ball import UP, Ball, enclosed_sum, summing_error
from .exact import Wide, exact_dot, exact_product, exact_sums, triplets, two_product

__all__ = [
    "UP",
    "Ball",
    "Wide",
    "enclosed_sum",
    "exact_dot",
    "exact_product",
    "exact_sums",
    "summing_error",
    "triplets",
    "two_product",
]
