"""A bath that is known by a power spectrum which JAX need not be able to trace."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.primitives import derivative_only
from ..._numerics.tracing import frozen, is_traced
from ..._numerics.types import AnyArray
from ..reading import foreign
from .bath import Bath
from .fitting import fit_correlation


class Spectrum:
    """S(ω), on the host."""

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        self.function = function
        self.name = name

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        distinct, where = np.unique(np.asarray(omega, float), return_inverse=True)
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            values = self._all_at_once(distinct)
            values = np.array(list(map(self._value, distinct.tolist()))) if values is None else values
        if (abs(np.imag(values)) > 1e-8 * abs(values)).any():
            raise ValueError(f"`{self.name}` is a power spectrum, so it must be real")
        return np.real(values)[where].reshape(np.shape(omega))

    def _all_at_once(self, omega: np.ndarray) -> np.ndarray | None:
        with contextlib.suppress(Exception):  # It is then called on single numbers, where a real fault shows again.
            values = np.asarray(self.function(omega.copy()), complex)
            if values.shape == omega.shape:
                return values
        return None

    def _value(self, omega: float) -> complex:
        try:
            value = self.function(omega)
        except (ZeroDivisionError, OverflowError):
            return np.nan
        except Exception as error:
            raise ValueError(f"`{self.name}` failed at ω = {omega:g}: {type(error).__name__}: {error}") from error
        if is_traced(value):
            raise TypeError(f"`{self.name}` depends on a traced value. Only a `ro.Bath` can have traced parameters.")
        return complex(value)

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


def as_bath(given: object, name: str) -> Bath | Spectrum:
    if isinstance(given, Bath):
        return given
    kind = foreign.kind_of_environment(given)
    environment = cast(Any, given)
    if kind == "fermionic":
        raise TypeError(f"`{name}` is a fermionic environment, and only bosonic ones are supported")
    if kind == "exponentials":
        terms = environment.exponents
        return Bath([term.coefficient for term in terms], [term.exponent for term in terms])
    if kind == "drude_lorentz" and environment.T is not None:
        return Bath.drude_lorentz(environment.lam, environment.gamma, environment.T)
    if kind == "correlation":
        return fit_correlation(environment.correlation_function, float(environment.tMax), name)
    if kind is not None:
        return Spectrum(environment.power_spectrum, name)
    if isinstance(given, str):
        coefficient = cast(Any, foreign.from_string(given, {"w": 0.0}, name))
        return Spectrum(lambda omega: coefficient(0.0, w=float(omega)), name)
    if not callable(given) or foreign.library_of(given) is not None:
        raise TypeError(
            f"`{name}` must be a `ro.Bath`, a QuTiP environment or a power spectrum S(ω), got {type(given).__name__}"
        )
    return Spectrum(given, name)
