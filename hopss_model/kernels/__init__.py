"""The loops over data: sums and products with a stated error, and without any."""

from .ball import Ball, enclosed_sum, summing_error
from .exact import Wide, exact_product, exact_sums, two_product

__all__ = [
    "Ball",
    "Wide",
    "enclosed_sum",
    "exact_product",
    "exact_sums",
    "summing_error",
    "two_product",
]
