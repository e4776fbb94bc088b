"""Reads the ways in which a bath may be given."""

import re
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy

from ..equation.in_time.tables import Tabulated
from ..equation.reading import foreign
from ..equation.reading.arguments import bind, parameters_of, with_frequency
from .bath import Bath
from .correlation import Correlation
from .spectrum import ChangingSpectrum, PowerSpectrum, SpectrumWithTime, depends_on_time

_ZERO_FREQUENCY = 1e-10
"""S(0) is taken from J at this fraction of the bath's largest frequency. QuTiP's own default ignores the units."""


def as_baths(
    given: object, args: dict[str, object], name: str, *, may_vary: bool
) -> list[Bath | PowerSpectrum | Correlation]:
    """What the operator couples to, and for a fermionic bath what its adjoint does."""
    if foreign.kind_of_environment(given) == "fermionic":
        environment = cast(Any, given)
        absorbing = PowerSpectrum(lambda omega: environment.power_spectrum_plus(-omega), name)
        return [PowerSpectrum(environment.power_spectrum_minus, name), absorbing]
    if isinstance(given, str) and _names_time(given) and not may_vary:
        raise depends_on_time(name)
    bath = _as_bath(given, args, name)
    return [ChangingSpectrum(bath.with_time, name) if may_vary and isinstance(bath, SpectrumWithTime) else bath]


def _names_time(formula: str) -> bool:
    return bool(re.search(r"(?<![\w.])t\b", formula))


def _as_bath(given: object, args: dict[str, object], name: str) -> Bath | PowerSpectrum | Correlation:
    if isinstance(given, Bath):
        return given
    if (kind := foreign.kind_of_environment(given)) is not None:
        return _from_environment(given, kind, name)
    if isinstance(given, str):
        coefficient = foreign.from_string(given, args | {"w": 0.0}, name)
        if _names_time(given):
            return SpectrumWithTime(lambda t, omega: coefficient(t, w=float(omega)), name)
        return PowerSpectrum(lambda omega: coefficient(0.0, w=float(omega)), name)
    if (kind := foreign.kind_of_coefficient(given)) is not None:
        coefficient = cast(Callable[..., object], given)
        if kind == "InterCoefficient":
            return PowerSpectrum(coefficient, name)
        return SpectrumWithTime(lambda t, omega: coefficient(t, w=float(omega)), name)
    if not callable(given) or foreign.library_of(given) is not None:
        raise TypeError(
            f"`{name}` must be a `ro.Bath`, a QuTiP environment or a power spectrum S(ω), got {type(given).__name__}"
        )
    return _from_function(given, args, name)


def _from_function(function: Callable[..., object], args: dict[str, object], name: str) -> PowerSpectrum:
    if isinstance(function, Tabulated):
        points, values = np.asarray(function.times), np.asarray(function.values)
        degree = 1 if function.interpolation == "linear" else min(3, len(points) - 1)
        return PowerSpectrum(_within(scipy.interpolate.make_interp_spline(points, values, degree), points), name)
    if isinstance(function, scipy.interpolate.PPoly):
        return PowerSpectrum(_within(function, function.x), name)
    if isinstance(function, scipy.interpolate.BSpline):
        return PowerSpectrum(_within(function, function.t), name)
    parameters = parameters_of(function)
    if parameters and parameters[0].name == "t":
        return SpectrumWithTime(with_frequency(function, args, name), name)
    if any(parameter.name == "t" and parameter.default is parameter.empty for parameter in parameters[1:]):
        raise depends_on_time(name)
    return PowerSpectrum(bind(function, args, name, "ω"), name)


def _within(spline: Callable[..., Any], points: np.ndarray) -> Callable[..., np.ndarray]:
    """Zero beyond the table, where a spline would grow without bound."""
    return lambda omega: np.where((omega >= points[0]) & (omega <= points[-1]), spline(omega), 0)


def _density_from_table(spline: "scipy.interpolate.PPoly") -> Callable[..., np.ndarray]:
    """A table that starts just above zero, to avoid 0/0 in a formula, is continued in a line to J(0) = 0."""
    first, second = spline.x[:2]
    slope = spline(first) / first if 0 < first <= max(1.5 * (second - first), 1e-3 * spline.x[-1]) else 0
    return lambda omega: np.where(omega < first, slope * omega, _within(spline, spline.x)(omega))


def _from_environment(environment: Any, kind: str, name: str) -> Bath | PowerSpectrum | Correlation:
    if kind == "own":
        return PowerSpectrum(environment.power_spectrum, name)
    if kind == "exponentials":
        terms = environment.exponents
        return Bath([term.coefficient for term in terms], [term.exponent for term in terms])
    if kind == "drude_lorentz" and environment.T is not None:
        return Bath.drude_lorentz(environment.lam, environment.gamma, environment.T)
    if kind == "correlation":
        return Correlation(environment.correlation_function, float(environment.tMax), name)
    spectrum, density = foreign.functions_of_environment(environment)
    if spectrum is None and environment.T is None and (density is not None or foreign.library_of(environment)):
        raise ValueError(f"`{name}` is given by a spectral density, so it needs a temperature `T`")
    if isinstance(spectrum, scipy.interpolate.PPoly):
        return _from_function(cast(Callable[..., object], spectrum), {}, name)
    if density is None:
        return PowerSpectrum(environment.power_spectrum, name, on_arrays=foreign.is_built_in_environment(environment))
    is_table = isinstance(density, scipy.interpolate.PPoly)
    if is_table:
        environment = environment.from_spectral_density(
            _density_from_table(density), wMax=environment.wMax, T=environment.T
        )
    nearly_zero = _ZERO_FREQUENCY * (environment.wMax or 1)
    return PowerSpectrum(lambda omega: environment.power_spectrum(omega, eps=nearly_zero), name, on_arrays=is_table)
