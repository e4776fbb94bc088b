"""A bath that is known by a power spectrum which JAX need not be able to trace."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import frozen, is_traced
from .._numerics.types import AnyArray, Scalar
from .._numerics.user_code.elementwise import all_at_once
from ..equation.in_time.functions import Host, UserFunction

_FEW = 32
"""Up to this many frequencies, single calls are the quicker way."""
_TRIAL_TIMES = [np.nan, *(0.737 * np.logspace(-12, 12, 97)).tolist()]
"""NaN shows any arithmetic on the time, and the others a switch in any units."""
_TRIAL_FREQUENCIES = np.outer([1, -1], [0.9, 0.45, 0.15, 0.03]).ravel()
"""As shares of the widest gap. A pulse in a spectrum is looked for at these."""


class PowerSpectrum:
    """S(ω), on the host. `on_arrays` says that the function is known to treat the entries of an array apart."""

    def __init__(self, function: Callable[[Any], Any], name: str, *, on_arrays: bool = False) -> None:
        self.function = function
        self.name = name
        self.on_arrays = on_arrays

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        distinct, where = np.unique(np.asarray(omega, float), return_inverse=True)
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            values = self._values(distinct)
        if (abs(np.imag(values)) > 1e-8 * abs(values)).any():
            raise ValueError(f"`{self.name}` is a power spectrum, so it must be real")
        return np.real(values).astype(float)[where].reshape(np.shape(omega))

    def _values(self, omega: np.ndarray) -> np.ndarray:
        if self.on_arrays:
            return np.asarray(self.function(omega))
        if len(omega) > _FEW and (values := all_at_once(self.function, omega, self._one_by_one)) is not None:
            return values
        if len(omega) > _FEW and isinstance(self._value(float(omega[-1])), jax.Array):
            with contextlib.suppress(Exception):  # It is then called on single numbers.
                return np.asarray(jax.vmap(self.function)(jnp.asarray(omega))).reshape(omega.shape)
        return self._one_by_one(omega.tolist())

    def _one_by_one(self, omega: list[float]) -> np.ndarray:
        values = [np.asarray(self._value(w), complex) for w in omega]
        if wrong := [value.shape for value in values if value.size != 1]:
            raise ValueError(f"`{self.name}` must give one number for one frequency, got shape {wrong[0]}")
        return np.array([value.item() for value in values])

    def _value(self, omega: float) -> object:
        try:
            value = self.function(omega)
        except Exception as error:
            value = self._as_array_of_one(omega, error)
        if not isinstance(value, float | complex) and is_traced(value):
            raise TypeError(f"`{self.name}` depends on a traced value. Only a `ro.Bath` can have traced parameters.")
        return value

    def _as_array_of_one(self, omega: float, error: Exception) -> object:
        """For a function that was written for arrays alone, or that needs NumPy's rules for 1/0."""
        with contextlib.suppress(Exception):
            return self.function(np.array([omega]))
        if isinstance(error, ZeroDivisionError | OverflowError):
            return np.nan
        raise ValueError(f"`{self.name}` failed at ω = {omega:g}: {type(error).__name__}: {error}") from error

    def frozen_at(self, t: Scalar) -> "PowerSpectrum":
        return self

    def as_function(self) -> UserFunction:
        """Of the frequency, to be scanned as one of time is."""
        return _OfFrequency(self, self.name, ())

    def sources(self, widest: float) -> list[UserFunction]:
        """Functions that show how it depends on time, at frequencies up to `widest`."""
        return []

    def at(self, omega: AnyArray) -> AnyArray:
        """For traced frequencies too, with the slope from a central difference."""
        if not is_traced(omega):
            return self(np.asarray(omega))

        def with_slope(omega: AnyArray) -> np.ndarray:
            exact = np.asarray(omega, float)
            step = 1e-6 * (abs(exact).max() or 1)
            return np.array([self(exact), (self(exact + step) - self(exact - step)) / (2 * step)], omega.dtype)

        result = jax.ShapeDtypeStruct((2, *omega.shape), omega.dtype)
        value, slope = jax.pure_callback(with_slope, result, frozen(omega), vmap_method="sequential")
        return value + jnp.nan_to_num(slope) * derivative_only(omega)


class _OfFrequency(Host):
    def sample(self, times: AnyArray) -> AnyArray:
        return np.nan_to_num(cast(PowerSpectrum, self.function)(np.asarray(times)), posinf=0, neginf=0)


class SpectrumWithTime(PowerSpectrum):
    """A function of (t, ω), as `brmesolve` takes them. Wherever it is used, it is checked not to depend on t."""

    def __init__(self, function: Callable[[float, Any], Any], name: str) -> None:
        super().__init__(lambda omega: function(0.0, omega), name)
        self.with_time = function

    def _values(self, omega: np.ndarray) -> np.ndarray:
        values = super()._values(omega)
        for row in {int(np.nan_to_num(abs(values)).argmax()), *np.linspace(0, len(omega) - 1, 7).astype(int)}:
            later = [self._at_time(t, float(omega[row])) for t in _TRIAL_TIMES]
            if np.isfinite(values[row]) and not np.allclose(later, values[row], 1e-5, 0):
                raise depends_on_time(self.name)
        return values

    def _at_time(self, t: float, omega: float) -> complex:
        try:
            return complex(self.with_time(t, omega))
        except (ArithmeticError, ValueError):
            return np.nan


class ChangingSpectrum(PowerSpectrum):
    """A function of (t, ω), for a system that depends on time too."""

    def __init__(self, function: Callable[[float, Any], Any], name: str) -> None:
        super().__init__(lambda omega: function(0.0, omega), name)
        self.with_time = function

    def frozen_at(self, t: Scalar) -> PowerSpectrum:
        if is_traced(t):
            return SpectrumWithTime(self.with_time, self.name)
        return PowerSpectrum(functools.partial(self.with_time, float(t)), self.name)

    def sources(self, widest: float) -> list[UserFunction]:
        frequencies = (widest * _TRIAL_FREQUENCIES).tolist()

        def mixture(t: float) -> complex:
            values = map(self.frozen_at(t)._value, frequencies)
            return sum(k * np.asarray(value).item() for k, value in enumerate(values, 1))

        return [Host(mixture, self.name, ())]


class DependsOnTime(ValueError):
    """A spectrum does, and its system does not."""


def depends_on_time(name: str) -> DependsOnTime:
    return DependsOnTime(
        f"`{name}` depends on the time t. As in `brmesolve`, a spectrum may do so only if the system does too: "
        "write its operator as a `QobjEvo`, or as [A, lambda t: 1]. It cannot have `transient`, nor a traced H."
    )
