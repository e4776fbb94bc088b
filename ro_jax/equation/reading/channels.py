"""Reads the Hamiltonian and the channels of an equation."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from ..._numerics.transforms.tracing import is_traced, known
from ...errors import warn
from ..in_time.functions import Constant, TimeFunction
from ..sums import OperatorStack, OperatorSum, RateVector
from ..types import OperatorLike
from . import foreign
from .arguments import parameters_of
from .arrays import HERMITIAN_TOLERANCE, check_hermitian, is_sparse
from .reader import BATH_ADVICE, Converted, Reader, as_sum, constant_site_sum, is_function, stack_operators

_FREQUENCY_NAMES = ("w", "omega", "ω", "freq", "frequency")


def as_list(value: object, name: str) -> list[object]:
    if foreign.unwrap(value) is value and not isinstance(value, str | Mapping) and not is_sparse(value):
        with contextlib.suppress(TypeError):
            return [] if value is None else list(cast(Iterable[object], value))
    raise TypeError(f"`{name}` must be a list, got {type(value).__name__}")


def read_hamiltonian(reader: Reader, H: OperatorLike | None) -> OperatorSum | None:
    """Return H as a function of t, or None if there is none. A constant H is checked to be Hermitian."""
    if H is None or (isinstance(H, list | tuple) and not H):
        return None
    operator = reader.operator(H, "H")
    if not isinstance(operator, OperatorSum):
        check_hermitian(operator, "H")
    local = constant_site_sum(operator)
    means = None if local is None else known(local.generic_means())
    if means is not None and np.abs(np.imag(means)).max() > HERMITIAN_TOLERANCE * np.abs(means).max():
        raise ValueError("`H` must be Hermitian, but the sum of its terms differs from its adjoint")
    return as_sum(operator)


def _read_rate(reader: Reader, value: object, name: str) -> TimeFunction:
    rate = reader.scalar(value, name)
    variables = [parameter.name for parameter in parameters_of(value)] if is_function(value) else []
    if variables and variables[0].lower() in _FREQUENCY_NAMES:
        warn(
            f"`{name}` is a function of `{variables[0]}`, which looks like a spectrum, but it is called with the time. "
            f"{BATH_ADVICE} If time is what you mean, name the parameter t."
        )
    if isinstance(rate, Constant) and (number := known(rate.value)) is not None:
        if abs(np.imag(number)) > HERMITIAN_TOLERANCE * abs(number):
            raise ValueError(f"`{name}` must be real, got {number}")
        return Constant(np.real(rate.value))
    return rate


def read_channels(
    reader: Reader, channels: object
) -> tuple[OperatorSum | OperatorStack, TimeFunction | RateVector] | tuple[None, None]:
    """Return the stacked jump operators and their rates, or two Nones if there are no channels."""
    parts: list[Converted] = []
    rates: list[TimeFunction] = []
    index: list[int] = []
    position_of: dict[int, int] = {}
    for i, pair in enumerate(as_list(channels, "channels")):
        if foreign.is_superoperator(pair):
            reader.operator(pair, f"channels[{i}]")
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(
                f"`channels[{i}]` must be a pair (operator, rate), got {type(pair).__name__}. "
                "For collapse operators, pass [(c, 1) for c in c_ops]."
            )
        operator, rate = pair
        if reader.is_coefficient(operator) and not reader.is_coefficient(rate):
            raise TypeError(f"`channels[{i}]` must be (operator, rate), but the rate comes first")
        parts.append(reader.operator(operator, f"the operator of channels[{i}]"))
        if id(rate) not in position_of or not (callable(rate) or reader.site_dims):
            position_of[id(rate)] = len(rates)
            rates.append(_read_rate(reader, rate, f"the rate of channels[{i}]"))
        index.append(position_of[id(rate)])
    if not parts:
        return None, None
    constants = [rate.value for rate in rates if isinstance(rate, Constant)]
    if len(constants) == len(rates) and not is_traced(constants):
        return stack_operators(parts), Constant(np.stack(constants)[index])
    return stack_operators(parts), RateVector(tuple(rates), tuple(index))
