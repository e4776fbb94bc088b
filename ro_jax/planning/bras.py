"""Whether a diffusing trajectory needs a bra: if a rate may be negative, or is traced."""

import numpy as np

from .._numerics.transforms.tracing import is_traced, nodes_of
from ..equation.in_time.functions import Constant, Table, TimeFunction
from ..equation.master import MasterEquation, has_rate_matrix, parts_of
from ..kernel.backend import Method
from ..phi.unraveling import Unraveling

_ROUNDING = 1e-9
"""The mean over a step of a rate that comes down to zero may fall below that, by this share of its size."""


def _is_negative(rate: TimeFunction) -> bool | None:
    """None if that cannot be told yet."""
    if is_traced(rate) or not isinstance(rate, Constant | Table):
        return None
    values = np.real(rate.value if isinstance(rate, Constant) else rate.values)
    return bool(values.min() < -_ROUNDING * abs(values).max())


def is_never_negative(eq: MasterEquation) -> bool:
    """Whether that is known of every rate."""
    return not has_rate_matrix(eq) and set(map(_is_negative, nodes_of(parts_of(eq)[2], TimeFunction))) <= {False}


def with_bra(eq: MasterEquation, unraveling: Unraveling, method: Method) -> tuple[Unraveling, Method]:
    """From what is known of the rates so far, which is all once they are tabulated over the steps."""
    if not unraveling.diffuses:
        return unraveling, method
    rates = parts_of(eq)[2]
    if method.bond is not None or not method.paired:
        if any(map(_is_negative, nodes_of(rates, TimeFunction))):
            raise ValueError(
                f"with {'`bond`' if method.bond else 'this solver'}, `Diffusive` takes no negative rate, "
                "for which a trajectory needs a bra beside its ket. Use jumps: leave out `phi`, or learn one."
            )
        return unraveling, method
    least_noise = 0.0 if is_traced(rates) else None
    return Unraveling(unraveling.phi, unraveling.cut_by, 1, least_noise), method._replace(bra=not is_never_negative(eq))
