"""The matrix A of a term's rows, made of the user's data without copying them."""

from .band import Band, Panel
from .data import Data
from .linear_map import LinearMap

__all__ = ["Band", "Data", "LinearMap", "Panel"]
