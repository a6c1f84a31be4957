"""Floats as exact fractions, and data that are hard to add up."""

from fractions import Fraction

import numpy as np

from hopss_model.base import dense
from hopss_model.kernels import Wide

_FRACTION = np.frompyfunc(Fraction, 1, 1)


def exact(values):
    return _FRACTION(np.asarray(dense(values), float))


def encloses(enclosure, truth):
    """Whether a Ball or a Wide holds these fractions. It fails on one that says nothing."""
    if isinstance(enclosure, Wide):
        mid = exact(enclosure.high) + exact(enclosure.low)
    else:
        mid = exact(enclosure.mid)
    return bool(np.all(abs(mid - truth) <= exact(enclosure.radius)))


def magnitudes(fractions):
    return np.abs(np.asarray(fractions, float))


def scattered(rng, shape, decades):
    """Of both signs, with sizes spread over this many decades on either side of 1."""
    return rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape)


def cancelling(rng, count, decades):
    """Terms whose sum is about one rounding of the largest."""
    terms = scattered(rng, count, decades)
    terms[-1] = -float(exact(terms[:-1]).sum())
    return rng.permutation(terms)
