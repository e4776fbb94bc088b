"""The equation as it acts on complex vectors of shape (..., d, k), with time in units of the span of `ts`.

A small equation is analysed in NumPy, at all times at once, which saves a compilation that would take longer than the
run. Any other is analysed in compiled code, one time after another. Both go through `View`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.transforms.tracing import concrete, frozen, is_staging, is_traced, nodes_of
from .._numerics.types import AnyArray, Index, Scalar, Tree
from ..equation import liouvillian
from ..equation.in_time.functions import TimePoint, UserFunction, pin
from ..equation.in_time.sampled import Sampled
from ..equation.master import (
    MasterEquation,
    channel_count,
    constant_hamiltonian,
    generator_defect,
    parts_of,
    raw_generator,
)
from ..equation.sums import OperatorSum
from ..execution.choice import for_this_device
from ..execution.cpu import Cpu
from ..kernel.propagator import spectral_range, uses_matrix
from ..operators.composite import Combination
from .problem import Problem, span_of


class View(NamedTuple):
    """The operators of the equation at one time, or at several.

    `apply(A, x)` is the product with H or with the stack L of the jump operators, and `dag(A)` is the adjoint.
    """

    H: Any
    L: Any
    rates: AnyArray
    generator_defect: AnyArray
    width: AnyArray
    """Half the spectral width of H if a series applies the propagator, and otherwise 0."""
    apply: Callable[[Any, AnyArray], AnyArray]
    dag: Callable[[Any], Any]

    @staticmethod
    def of(eq: MasterEquation, moment: TimePoint, span: Scalar) -> "View":
        pinned = pin(eq, moment)
        H, L, rates = raw_generator(pinned, moment.time)
        is_constant = constant_hamiltonian(eq) is not None
        by_series = not (H is None or H.is_diagonal or uses_matrix(H, for_this_device(), constant=is_constant))
        H = H and Combination((span,), (H,))
        width = spectral_range(H)[1] if H and by_series else jnp.zeros(())
        defect = generator_defect(pinned, moment.time) * span
        return View(H, L, rates * span, defect, width, lambda A, x: A.apply(ReIm.of(x)).join(), lambda A: A.adjoint())

    @property
    def diagonal(self) -> bool:
        """Whether the rates are a vector."""
        return self.rates.ndim == self.width.ndim + 1

    def turn(self, x: AnyArray, *, adjoint: bool = False) -> AnyArray:
        """Return H x, or H† x if `adjoint` is set."""
        return 0 * x if self.H is None else self.apply(self.dag(self.H) if adjoint else self.H, x)

    def turn_each(self, x: AnyArray) -> AnyArray:
        """Return H x_α for each channel α."""
        side_by_side = x.swapaxes(-3, -2)
        return (
            self.turn(side_by_side.reshape(*side_by_side.shape[:-2], -1)).reshape(side_by_side.shape).swapaxes(-3, -2)
        )

    def channels(self, x: AnyArray) -> AnyArray:
        """Return L_α x for each channel α."""
        stacked = self.apply(self.L, x)
        return stacked.reshape(*stacked.shape[:-2], -1, *x.shape[-2:])

    def weigh(self, x: AnyArray) -> AnyArray:
        """Return Σ_α B_αβ x_α for each channel β."""
        return (
            np.real(self.rates)[..., None, None] * x
            if self.diagonal
            else xp.einsum("...ij,...idk->...jdk", self.rates, x)
        )

    def gather(self, x: AnyArray) -> AnyArray:
        """Return Σ_α L_α† x_α."""
        return self.apply(self.dag(self.L), x.reshape(*x.shape[:-3], -1, x.shape[-1]))


class Matrices(NamedTuple):
    """The equation as dense NumPy matrices, with a row for each of some times."""

    hamiltonian: np.ndarray
    jumps: np.ndarray
    rates: np.ndarray
    generator_defect: np.ndarray

    @staticmethod
    def of(table: Problem, times: AnyArray, span: Scalar) -> "Matrices":
        eq = frozen(table.eq)
        sampled = Sampled(np.asarray(times))
        hamiltonian, jumps, rates, superoperator = parts_of(eq)
        nothing = np.zeros((1, eq.dim, eq.dim), complex)
        H, L = (nothing if part is None else sampled.matrices(part) for part in (hamiltonian, jumps))
        defect = np.zeros(1)
        if superoperator is not None:
            matrices = sampled.matrices(superoperator)
            H, B = map(np.array, zip(*map(liouvillian.canonical_form, matrices), strict=True))
            defect = np.array([max(liouvillian.defects(matrix)) * abs(matrix).max() for matrix in matrices])
        else:
            B = sampled.matrices(rates) if isinstance(rates, OperatorSum) else sampled.rates(rates)
        parts = H * float(span), L.reshape(len(L), -1, eq.dim, eq.dim), B * float(span), defect * float(span)
        return Matrices(*(np.broadcast_to(part, (len(times), *part.shape[1:])) for part in parts))

    def at(self, rows: Index) -> "Matrices":
        return Matrices(*(part[rows] for part in self))

    def view(self, rows: Index) -> View:
        H, L, rates, defect = self.at(rows)
        stack = L.reshape(*L.shape[:-3], -1, L.shape[-1])
        return View(H, stack, rates, defect, 0 * defect, _product, lambda A: A.conj().mT)


def _product(a: np.ndarray, x: AnyArray) -> AnyArray:
    """Return a @ x. It is written out for a qubit, since NumPy is slow on a stack of very small matrices."""
    return a @ x if a.shape[-1] != 2 else a[..., :1] * x[..., :1, :] + a[..., 1:] * x[..., 1:, :]


class Views(NamedTuple):
    """`at(rows)` is the equation at some of the times, and `over(f, rows)` applies f to them.

    So the same lines serve NumPy, on all rows at once, and compiled code, on one row after another.
    """

    at: Callable[[AnyArray], View]
    over: Callable[[Callable[[AnyArray], Any], AnyArray], Any]


def rate_sizes(now: View) -> AnyArray:
    """Return the absolute value of each channel's rate, or the absolute row sums of a rate matrix."""
    return abs(now.rates) if now.diagonal else abs(now.rates).sum(-1)


def analyse(analysis: Callable[..., Tree], table: Problem, times: AnyArray, *args: object) -> Tree:
    """Return `analysis(views, *args)` for a problem that has been tabulated at `times`."""
    eq = frozen(table.eq)
    span = span_of(table.ts)
    m = channel_count(eq)
    small = eq.dim <= Cpu.largest_matrix_propagator and len(times) * ((m + 1) * eq.dim**2 + m * m) <= 2**22
    if small and not (is_traced(eq, times) or is_staging()):
        with np.errstate(all="ignore"):
            return analysis(Views(Matrices.of(table, times, span).view, lambda f, rows: f(rows)), *args)
    return concrete(_compiled(analysis, eq, times, span, *args))


@Compiled
def _compiled(analysis: Callable[..., Tree], eq: MasterEquation, times: AnyArray, span: Scalar, *args: object) -> Tree:
    return analysis(Views(lambda row: View.of(eq, TimePoint(row, times[row]), span), jax.lax.map), *args)


@functools.lru_cache(maxsize=4)
def probe_vectors(dim: int) -> Complex[np.ndarray, "d k"]:
    """Return up to three random orthonormal columns. `RandomState`'s stream never changes, so default steps do not."""
    real, imaginary = np.random.RandomState(0).standard_normal((2, dim, min(dim, 3)))
    q, r = np.linalg.qr(real + 1j * imaginary)
    return q * np.sign(np.real(np.diagonal(r)))


def inner_products(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a.conj() * b).sum(-2)


def even_fractions(eq: MasterEquation) -> np.ndarray:
    """Return the evenly spread times at which to probe an equation, as fractions of the run."""
    count = 1 if not nodes_of(eq, UserFunction) else 256 if eq.dim <= 256 else 96
    # The golden ratio keeps the times out of step with any periodic coefficient.
    return (np.arange(count) + 0.1 + 0.8 * (np.arange(1, count + 1) * 0.6180339887 % 1)) / count
