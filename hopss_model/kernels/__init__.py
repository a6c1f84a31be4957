"""The loops over data, compiled and in NumPy: products, atoms, and sums with a stated error."""

from .ball import UP, Ball, enclosed_sum, summing_error
from .choice import Formula, kernels, native
from .descent import Coordinates, Descent
from .error_free import Wide, exact_dot, exact_product, exact_sums, triplets, two_product
from .fused import Fused, RowLoss, fused
from .heap import settle_heap
from .pointwise import pointwise
from .products import Products, products_of, row_chunks
from .threads import counting, using_threads

COMPILED = native is not None

settle_heap()

__all__ = [
    "COMPILED",
    "UP",
    "Ball",
    "Coordinates",
    "Descent",
    "Formula",
    "Fused",
    "Products",
    "RowLoss",
    "Wide",
    "counting",
    "enclosed_sum",
    "exact_dot",
    "exact_product",
    "exact_sums",
    "fused",
    "kernels",
    "pointwise",
    "products_of",
    "row_chunks",
    "summing_error",
    "triplets",
    "two_product",
    "using_threads",
]
