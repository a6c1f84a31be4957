"""From CVXPY's expression trees to a form."""

from .reading import Reading
from .source import Source

__all__ = ["Reading", "Source"]
