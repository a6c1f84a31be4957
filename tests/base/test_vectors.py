"""Vectors that are not stored, and points that carry their own key."""

import numpy as np
import pytest

from hopss_model.base import filled, frozen, is_uniform, is_zero, key_of, picked, stored, times


@pytest.mark.parametrize("size", [0, 1, 5])
@pytest.mark.parametrize("value", [0.0, -2.5, 3])
def test_a_filled_vector_acts_as_a_full_one(size, value):
    v, full, other = filled(size, value), np.full(size, value), np.arange(size) + 1.0
    assert v.dtype == full.dtype and np.array_equal(v, full) and is_uniform(v)
    assert is_zero(v) == (not full.any()) and stored(v).size == min(size, 1)
    for factor in (2.0, other, filled(size, 7.0)):
        assert np.array_equal(times(v, factor), full * factor)
    index = np.zeros(2 * size, int)
    assert np.array_equal(picked(v, index), full[index])
    with pytest.raises(ValueError, match="read-only"):
        v[:] = 1


def test_a_key_belongs_to_the_entries_and_not_to_the_memory():
    x = np.arange(4.0)
    point = frozen(x)
    x[0] = 9
    assert key_of(point) is key_of(point) == np.arange(4.0).tobytes() != key_of(x)
    for view in (point[::-1], point[:2], point[1:], np.ndarray(4, float, point.base, 24, (-8,))):
        assert key_of(view) == view.tobytes()
    with pytest.raises(ValueError, match="read-only"):
        point[0] = 1
