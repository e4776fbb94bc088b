"""Fixed numbers with no pattern, so that no symmetry or round number of a problem can hide behind them."""

import numpy as np

from ..types import AnyArray, Scalar

OFF_CENTRE = 0.381966
"""The golden section, which is as far from every simple fraction as a number can be."""


def irregular(*shape: int) -> np.ndarray:
    """Between −1 and 1."""
    return np.cos(np.arange(np.prod(shape, dtype=int)) ** 1.5).reshape(shape)


def even_times(first: Scalar, last: Scalar, count: int) -> AnyArray:
    return first + (last - first) * (np.arange(count) + OFF_CENTRE) / count
