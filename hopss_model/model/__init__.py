"""From CVXPY's expression trees to an oracle for f and a ψ."""

from .model import Model, problem_of, source_of
from .reading import Reading
from .source import Source

__all__ = ["Model", "Reading", "Source", "problem_of", "source_of"]
