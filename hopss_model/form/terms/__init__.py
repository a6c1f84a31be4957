"""The simple terms of ψ, each g(Mx + d). There is one class for each kind of g."""

from .constraints import LevelSet, LinearRows, SecondOrderCones
from .euclidean import GroupNorms
from .kinked import Kinks
from .ordered import SortedSums
from .term import Argument, Restriction, SimpleFunction, SimpleTerm

__all__ = [
    "Argument",
    "GroupNorms",
    "Kinks",
    "LevelSet",
    "LinearRows",
    "Restriction",
    "SecondOrderCones",
    "SimpleFunction",
    "SimpleTerm",
    "SortedSums",
]
