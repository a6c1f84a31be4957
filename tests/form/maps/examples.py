"""Linear maps of every build, each with its matrix in exact fractions."""

import numpy as np
import scipy.sparse as sp
from kernels.rationals import exact, scattered

from hopss_model.form.maps import Band, Data, LinearMap, Panel

WIDTH = 5


def _panel(rng, height, columns, decades, form=np.asarray, scale=1.0):
    shape = (height, len(columns))
    M = scattered(rng, shape, decades) * (rng.random(shape) < 0.8)
    return Panel(Data(form(M)), np.array(columns), scale)


def _whole(form=np.asarray, height=24, scale=lambda rng, height: 1.0):
    def bands(rng, decades):
        panel = _panel(rng, height, range(WIDTH), decades, form, scale(rng, height))
        return height, [Band(slice(0, height), [panel])]

    return bands


def _some_columns(rng, decades):
    data = Data(scattered(rng, (24, 9), decades), np.array([7, 0, 3, 4, 8]))
    return 24, [Band(slice(0, 24), [Panel(data, rng.permutation(WIDTH))])]


def _stacked(rng, decades):
    """Interleaved bands, panels that share columns, and rows that are in no band."""
    first = [
        _panel(rng, 10, [0, 1, 2], decades, scale=0.1),
        _panel(rng, 10, [4, 2], decades, sp.csr_array, scattered(rng, 10, decades)),
    ]
    second = [_panel(rng, 10, [3, 1], decades, sp.csc_array, -1.0)]
    return 24, [Band(np.arange(0, 20, 2), first), Band(np.arange(1, 21, 2), second)]


def _opposed(rng, decades):
    """Two panels that cancel to their last digits."""
    panel = _panel(rng, 24, range(WIDTH), decades, scale=1 / 3)
    twin = Panel(Data(panel.data.matrix / 3), panel.columns, -1.0)
    return 24, [Band(slice(0, 24), [panel, twin])]


SHORT = {
    "dense": _whole(),
    "csr": _whole(sp.csr_array),
    "csc": _whole(sp.csc_array),
    "times a third": _whole(scale=lambda rng, height: 1 / 3),
    "times signs": _whole(scale=lambda rng, height: rng.choice([-2.0, 1.0], height)),
    "times weights": _whole(sp.csr_array, scale=lambda rng, height: scattered(rng, height, 3)),
    "some columns": _some_columns,
    "stacked": _stacked,
    "opposed": _opposed,
}
# Long enough for sums by runs.
TALL = {"tall dense": _whole(height=2100), "tall csc": _whole(sp.csc_array, 2100)}


def linear_map(kind, rng, decades):
    """The map, its matrix, and the magnitudes of what adds up to each entry."""
    height, bands = (SHORT | TALL)[kind](rng, decades)
    matrix, terms = exact(np.zeros((height, WIDTH))), np.zeros((height, WIDTH))
    for band in bands:
        for panel in band.panels:
            at = np.ix_(np.arange(height)[band.rows], panel.columns)
            part = exact(panel.data.rows(slice(None))) * exact(np.reshape(panel.scale, (-1, 1)))
            matrix[at] += part
            terms[at] += np.abs(part.astype(float))
    return LinearMap((height, WIDTH), bands), matrix, terms
