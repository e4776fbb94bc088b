"""What one operator gives by its coupling to a bath, without a superoperator.

With Λ = ∫ C(s) exp(−iHs) A exp(iHs) ds, the bath adds ΛρA† + AρΛ† and its anticommutator, and (A†Λ − Λ†A)/2i to H.
That is the channel (sA + Λ/s)/√2 at rate 1 and (sA − Λ/s)/√2 at rate −1, for any s.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import DOUBLE_EPSILON
from .._numerics.transforms.tracing import frozen, is_traced, known, when_known
from .._numerics.types import AnyArray, Scalar
from ..equation.sums import OperatorSum
from .bath import Bath, response
from .correlation import Correlation
from .fitting import fit_spectrum, used_frequencies
from .history import History
from .levels import Levels, commutator, product
from .spectrum import PowerSpectrum
from .windows import Window


def _stationary(bath: Bath | PowerSpectrum, omega: AnyArray, *, lamb_shift: bool) -> AnyArray:
    if isinstance(bath, PowerSpectrum):
        return bath.at(omega) / 2
    return response(bath, omega) if lamb_shift else np.real(response(bath, omega))


class Response(eqx.Module):
    """G(ω), the integral of C(s) exp(iωs). The rates come from any `spectrum`, and the rest from `bath`."""

    spectrum: PowerSpectrum | None
    bath: Bath | None
    transient: bool = eqx.field(static=True)
    lamb_shift: bool = eqx.field(static=True)

    @staticmethod
    def of(
        given: Bath | PowerSpectrum | Correlation,
        levels: Levels,
        A: AnyArray,
        *,
        transient: bool,
        lamb_shift: bool,
        driven: bool,
    ) -> "Response":
        """A fit is checked at the transitions that A makes, or for a `driven` system at all frequencies."""
        if isinstance(given, Bath):
            return Response(None, given, transient, lamb_shift)
        if isinstance(given, PowerSpectrum) and not (transient or lamb_shift):
            return Response(given, None, transient, lamb_shift)
        coupling = product(levels.vectors.conj().T, frozen(A), levels.vectors)
        if isinstance(given, PowerSpectrum):
            if driven and not transient:
                raise ValueError(
                    f"`{given.name}` is a spectrum, whose Lamb shift is fitted for the levels of a constant system. "
                    "Pass lamb_shift=False, as in `brmesolve`, or a `ro.Bath`."
                )
            fit = fit_spectrum(given, levels.frequencies, coupling, transient=transient)
            return Response(None if transient else given, fit, transient, lamb_shift)
        bath = given.fit()

        def check(frequencies: AnyArray, coupling: AnyArray) -> None:
            omega = used_frequencies(frequencies, coupling)
            given.check(bath, omega, transient=transient or driven, lamb_shift=lamb_shift)

        when_known(check, levels.frequencies, coupling)
        return Response(None, bath, transient, lamb_shift)

    def __call__(self, omega: AnyArray, t: Scalar | None) -> AnyArray:
        """A transient one without a time is its limit."""
        if self.bath is not None and self.transient and t is not None:
            values = response(self.bath, omega, jnp.maximum(t, 0))
            return values if self.lamb_shift else np.real(values)
        fitted = np.zeros(()) if self.bath is None else _stationary(self.bath, omega, lamb_shift=self.lamb_shift)
        if self.spectrum is None:
            return fitted
        spectrum = self.spectrum if t is None else self.spectrum.frozen_at(t)
        rates = _stationary(spectrum, omega, lamb_shift=False)
        return rates if self.bath is None else rates + 1j * np.imag(fitted)


class Instant(NamedTuple):
    """The matrices on a window at one time."""

    H: AnyArray
    levels: Levels
    A: AnyArray
    filtered: AnyArray
    """Λ."""

    def balance(self) -> AnyArray:
        """The s that makes the channels smallest."""
        ratio = divide(*(xp.norm(frozen(matrix)) for matrix in (self.filtered, self.A)))
        return xp.sqrt(xp.where(ratio > 0, ratio, 1))

    def strength(self) -> AnyArray:
        """The size of the products of A and Λ."""
        return xp.norm(frozen(self.A)) * xp.norm(frozen(self.filtered))

    def channel(self, sign: int, balance: AnyArray) -> AnyArray:
        return (balance * self.A + sign * self.filtered / balance) / 2**0.5

    def shift(self) -> AnyArray:
        half = product(self.A.conj().T, self.filtered) / 2j
        return half + half.conj().T

    def current(self) -> AnyArray:
        """Its mean is the rate at which the energy ⟨H⟩ goes into the bath."""
        half = product(commutator(self.H, self.A.conj().T), self.filtered)
        return half + half.conj().T


class Coupling(eqx.Module):
    """H and A on a window. `fixed` holds their matrices if they do not depend on time."""

    system: OperatorSum | None
    operator: OperatorSum | None
    window: Window
    response: Response
    name: str = eqx.field(static=True)
    fixed: Instant | None = None
    adjoint: bool = eqx.field(static=True, default=False)
    """Whether it is A† that couples."""
    rounding: float = eqx.field(static=True, default=DOUBLE_EPSILON)
    """Of the user's H."""
    history: History | None = None
    """For a transient under a drive."""

    @property
    def varies(self) -> bool:
        return self.fixed is None or self.response.transient

    def matrices(self, t: Scalar) -> tuple[Any, Any]:
        """H and A."""
        assert self.system is not None and self.operator is not None
        H, A = (self.window.matrix(total, t) for total in (self.system, self.operator))
        return H, A.conj().T if self.adjoint else A

    def filtered(self, levels: Levels, A: AnyArray, t: Scalar | None) -> AnyArray:
        with np.errstate(invalid="ignore"):
            filtered = levels.filtered(A, lambda omega: self.response(omega, t))
        if (values := known(filtered)) is not None and not np.isfinite(values).all():
            raise ValueError(
                f"`{self.name}` is not finite at a transition frequency, most likely at ω = 0. Give a formula its "
                "limit there. For a spectrum that diverges, as a warm sub-Ohmic one does, use transient=True."
            )
        return filtered

    def at(self, t: Scalar | None) -> Instant:
        """Without a history, a system that depends on time counts as if it had always been what it is at t."""
        if self.fixed is not None:
            fixed = self.fixed
            return fixed._replace(filtered=self.filtered(fixed.levels, fixed.A, t)) if self.varies else fixed
        if is_traced(t) and not is_traced(self):
            raise TypeError("the levels are found on the host, in double precision")
        H, A = self.matrices(0.0 if t is None else t)
        levels = Levels.of(H, self.rounding)
        return Instant(
            H, levels, A, self.filtered(levels, A, t) if self.history is None else self.history(float(t or 0))
        )
