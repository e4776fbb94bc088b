"""What can be told of the signs of an equation's rates, before it runs."""

import numpy as np

from .._numerics.transforms.tracing import is_traced, nodes_of
from ..equation.in_time.functions import Constant, Table, TimeFunction
from ..equation.master import MasterEquation, has_rate_matrix, parts_of

_ROUNDING = 1e-9
"""The mean over a step of a rate that comes down to zero may fall below that, by this share of its size."""


def _is_negative(rate: TimeFunction) -> bool | None:
    """Whether it is ever negative, or None if that cannot be told before it is tabulated."""
    if is_traced(rate) or not isinstance(rate, Constant | Table):
        return None
    values = np.real(rate.value if isinstance(rate, Constant) else rate.values)
    return bool(values.min() < -_ROUNDING * abs(values).max())


def _signs(eq: MasterEquation) -> set[bool | None]:
    return set(map(_is_negative, nodes_of(parts_of(eq)[2], TimeFunction)))


def is_never_negative(eq: MasterEquation) -> bool:
    """Whether every rate is known to stay positive."""
    return not has_rate_matrix(eq) and _signs(eq) <= {False}


def has_negative_rate(eq: MasterEquation) -> bool:
    """Whether some rate is known to turn negative."""
    return True in _signs(eq)
