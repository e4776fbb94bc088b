"""Fixed numbers with no pattern, which cannot coincide with a symmetry or a round number of a problem."""

import numpy as np

from ..types import AnyArray, Scalar

OFF_CENTRE = 0.381966
"""The golden section, which is as far from every simple fraction as a number can be."""


def irregular(*shape: int) -> np.ndarray:
    """Return an array of fixed numbers between −1 and 1 that follow no pattern."""
    return np.cos(np.arange(np.prod(shape, dtype=int)) ** 1.5).reshape(shape)


def even_times(first: Scalar, last: Scalar, count: int) -> AnyArray:
    """Return `count` evenly spaced times between `first` and `last`, offset so that they avoid round values."""
    return first + (last - first) * (np.arange(count) + OFF_CENTRE) / count
