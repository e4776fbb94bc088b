"""The channels and the shift of H that a bath gives, without a superoperator.

With Λ = ∫ C(s) exp(−iHs) A exp(iHs) ds, the bath adds ΛρA + AρΛ† and its anticommutator, and (AΛ − Λ†A)/2i to H.
That is the channel (sA + Λ/s)/√2 at rate 1 and (sA − Λ/s)/√2 at rate −1, for any s.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from ..._checks import check_bytes
from ..._numerics import xp
from ..._numerics.guarded import divide
from ..._numerics.precision import epsilon
from ..._numerics.primitives import derivative_only
from ..._numerics.tracing import frozen, is_traced, known, nodes_of, when_known
from ..._numerics.types import AnyArray, Scalar
from ..functions import UserFunction
from ..reading.arrays import HERMITIAN_TOLERANCE, non_hermiticity, plain_dense
from ..reading.channels import as_list
from ..reading.reader import Reader
from ..sums import OperatorSum
from ..types import OperatorLike
from .bath import Bath, response
from .correlation import Correlation
from .fitting import fit_spectrum, used_frequencies
from .spectrum import PowerSpectrum
from .spellings import as_bath


def _product(*factors: AnyArray) -> AnyArray:
    return functools.reduce(xp.matmul, factors)


def _commutator(a: AnyArray, b: AnyArray) -> AnyArray:
    return _product(a, b) - _product(b, a)


class Levels(NamedTuple):
    """The eigenbasis of H. If H is traced, `change` is zero with the derivative of H in that basis."""

    vectors: Inexact[AnyArray, "d d"]
    frequencies: Float[AnyArray, "d d"]
    """E_n − E_m in row m and column n, and exactly 0 between degenerate levels."""
    change: Inexact[AnyArray, "d d"] | None

    @staticmethod
    def of(H: AnyArray) -> "Levels":
        fixed = frozen(H)
        energies, vectors = xp.eigh(fixed)
        gaps = energies - energies[:, None]
        rounding = 64 * (epsilon() if is_traced(H) else np.finfo(float).eps) * abs(energies).max()
        change = derivative_only(_product(vectors.conj().T, H, vectors)) if is_traced(H) else None
        return Levels(vectors, xp.where(abs(gaps) <= rounding, 0, gaps), change)

    def filtered(self, A: AnyArray, G: Callable[[AnyArray], AnyArray]) -> AnyArray:
        """Λ, whose entries in the eigenbasis are those of A times G(E_n − E_m)."""
        A = _product(self.vectors.conj().T, A, self.vectors)
        omega = self.frequencies
        if self.change is None:
            return _product(self.vectors, _times(A, G(omega)), self.vectors.conj().T)
        # First-order perturbation theory. Between nearly equal levels it is the slope of G that counts.
        values, slopes = jax.jvp(G, (jnp.asarray(omega),), (jnp.ones_like(omega),))
        near = abs(omega) <= epsilon() ** 0.5 * abs(omega).max()
        turn = self.change * divide(~near * 1.0, omega)
        result = _times(A, values)
        change = _commutator(turn, result) + _times(_commutator(A, turn), values)
        change += _commutator(A, self.change * near) * slopes
        return _product(self.vectors, result + derivative_only(change), self.vectors.conj().T)


def _times(A: AnyArray, values: AnyArray) -> AnyArray:
    """Entry by entry. A spectrum may be infinite at a frequency that A does not have."""
    absent = abs(frozen(A)) <= 1e-13 * abs(frozen(A)).max()
    return A * xp.where(absent & ~xp.isfinite(values), 0, values)


def _part(A: AnyArray, filtered: AnyArray, balance: AnyArray, sign: int) -> AnyArray:
    """The channel of that sign, or for 0 the shift of H."""
    if sign:
        return (balance * A + sign * filtered / balance) / 2**0.5
    half = _product(A, filtered) / 2j
    return half + half.conj().T


class _Transient(eqx.Module):
    """`_part` as a function of the time since the coupling began."""

    levels: Levels
    A: AnyArray
    bath: Bath
    balance: AnyArray
    sign: int = eqx.field(static=True)
    lamb_shift: bool = eqx.field(static=True)

    def __call__(self, t: Scalar) -> AnyArray:
        def G(omega: AnyArray) -> AnyArray:
            values = response(self.bath, omega, jnp.maximum(t, 0))
            return values if self.lamb_shift else np.real(values)

        return _part(self.A, self.levels.filtered(self.A, G), self.balance, self.sign)


def _constant(reader: Reader, value: object, name: str, advice: str) -> AnyArray:
    """A dense Hermitian matrix."""
    operator = reader.operator(value, name)
    if nodes_of(operator, UserFunction):
        raise ValueError(
            f"`{name}` depends on time, but the Redfield and TCL2 equations are derived for a constant one. "
            "Move to a rotating frame, or derive the channels and pass them to `MasterEquation`."
        )
    check_bytes(320 * (reader.dim or 0) ** 2, "the dense matrices of a Redfield equation", "Use a smaller system.")
    with jax.ensure_compile_time_eval():
        matrix = plain_dense(operator(0.0).dense() if isinstance(operator, OperatorSum) else operator)
    if (non_hermiticity(matrix) or 0) > HERMITIAN_TOLERANCE:
        raise ValueError(f"`{name}` must be Hermitian.{advice}")
    return matrix


def _stationary(bath: Bath | PowerSpectrum, omega: AnyArray, *, lamb_shift: bool) -> AnyArray:
    if isinstance(bath, PowerSpectrum):
        return bath.at(omega) / 2
    return response(bath, omega) if lamb_shift else np.real(response(bath, omega))


def _with_fit(
    given: Bath | PowerSpectrum | Correlation, levels: Levels, A: AnyArray, *, transient: bool, lamb_shift: bool
) -> tuple[Bath | PowerSpectrum, Bath | PowerSpectrum]:
    """What gives the rates, and what gives the rest. A fit is checked at the transitions that A makes."""
    if isinstance(given, Bath) or (isinstance(given, PowerSpectrum) and not (transient or lamb_shift)):
        return given, given
    coupling = _product(levels.vectors.conj().T, frozen(A), levels.vectors)
    if isinstance(given, PowerSpectrum):
        return given, fit_spectrum(given, levels.frequencies, coupling, transient=transient)
    bath = given.fit()

    def check(frequencies: AnyArray, coupling: AnyArray) -> None:
        given.check(bath, used_frequencies(frequencies, coupling), transient=transient, lamb_shift=lamb_shift)

    when_known(check, levels.frequencies, coupling)
    return bath, bath


def bath_terms(
    reader: Reader, H: object, couplings: object, *, transient: bool, lamb_shift: bool
) -> tuple[list[OperatorLike], list[tuple[OperatorLike, float]]]:
    """The terms of the shifted H, and two channels for each bath."""
    system = _constant(reader, H, "H", "")
    levels = Levels.of(system)
    terms: list[OperatorLike] = [system]
    channels: list[tuple[OperatorLike, float]] = []
    for i, pair in enumerate(as_list(couplings, "couplings")):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(f"`couplings[{i}]` must be a pair (operator, bath), got {type(pair).__name__}")
        advice = " A bath that couples through a and a† couples to the one operator a + a†."
        A = _constant(reader, pair[0], f"the operator of couplings[{i}]", advice)
        name = f"the bath of couplings[{i}]"
        spelled = as_bath(pair[1], reader.args, name)
        given, bath = _with_fit(spelled, levels, A, transient=transient, lamb_shift=lamb_shift)

        def G(omega: AnyArray, given: Bath | PowerSpectrum = given, bath: Bath | PowerSpectrum = bath) -> AnyArray:
            """The real part comes from the spectrum itself, and only the rest from its fit."""
            fitted = _stationary(bath, omega, lamb_shift=lamb_shift)
            if given is bath:
                return fitted
            exact = _stationary(given, omega, lamb_shift=False)
            if transient:
                # This only balances the two channels, and a transient stays finite where the limit is not.
                return fitted * xp.isfinite(exact)
            return exact + 1j * np.imag(fitted)

        with np.errstate(invalid="ignore"):
            filtered = levels.filtered(A, G)
        if (values := known(filtered)) is not None and not np.isfinite(values).all():
            raise ValueError(
                f"`{name}` is not finite at a transition frequency, most likely at ω = 0. Give a formula its limit "
                "there. For a spectrum that diverges, as a warm sub-Ohmic one does, use transient=True."
            )
        ratio = divide(*(xp.norm(frozen(matrix)) for matrix in (filtered, A)))
        balance = xp.sqrt(xp.where(ratio > 0, ratio, 1))
        if transient and isinstance(bath, Bath):
            check_bytes(64 * bath.exponents.size * A.size, "`transient` at this dimension", "Use transient=False.")
            shift, plus, minus = (_Transient(levels, A, bath, balance, sign, lamb_shift) for sign in (0, 1, -1))
        else:
            shift, plus, minus = (_part(A, filtered, balance, sign) for sign in (0, 1, -1))
        terms.append(shift)
        channels += [(plus, 1.0), (minus, -1.0)]
    return terms, channels
