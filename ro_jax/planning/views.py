"""The equation as it acts on complex vectors of shape (..., d, k), with time in units of the span of `ts`.

`Action` works in compiled code at any size. `Matrices` does the same in NumPy for a small equation,
which spares a compilation that would take longer than the run.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._numerics.reim import ReIm, einsum
from .._numerics.tracing import frozen, is_staging, is_traced, nodes_of
from .._numerics.types import AnyArray, Index, Scalar, Tree
from ..equation.functions import Moment, UserFunction, pin
from ..equation.master import MasterEquation, channel_count, constant_hamiltonian, generator_defect, raw_generator
from ..kernel.propagator import MATRIX_DIMENSION, spectral_range, uses_matrix
from .problem import Problem, span_of


class Action:
    """At one time."""

    def __init__(self, eq: MasterEquation, moment: Moment, span: Scalar) -> None:
        pinned = pin(eq, moment)
        self.now = raw_generator(pinned, moment.time)
        self.span = span
        self.rates = self.now.rates * span
        self.diagonal = self.rates.ndim == 1
        self.generator_defect = generator_defect(pinned, moment.time) * span
        H = self.now.hamiltonian
        series = (
            H is not None and not H.is_diagonal and not uses_matrix(H, constant=constant_hamiltonian(eq) is not None)
        )
        self.width = spectral_range(H)[1] * span if H is not None and series else jnp.zeros(())

    def turn(self, x: AnyArray, *, adjoint: bool = False) -> AnyArray:
        H = self.now.hamiltonian
        return 0 * x if H is None else (H.adjoint() if adjoint else H).apply(ReIm.of(x)).join() * self.span

    def turn_each(self, x: AnyArray) -> AnyArray:
        return jax.vmap(self.turn)(x)

    def channels(self, x: AnyArray) -> AnyArray:
        return self.now.channels(ReIm.of(x)).join()

    def weigh(self, x: AnyArray) -> AnyArray:
        return self.rates.real[:, None, None] * x if self.diagonal else einsum("ij,idk->jdk", self.rates, x)

    def gather(self, x: AnyArray) -> AnyArray:
        """Σ L_α† x_α."""
        return self.now.jumps.adjoint().apply(ReIm.of(x.reshape(-1, x.shape[-1]))).join()


def _dense(eq: MasterEquation, row: Index, t: Scalar) -> tuple[Array, ...]:
    eq = pin(eq, Moment(row, t))
    now = raw_generator(eq, t)
    H = jnp.zeros((eq.dim, eq.dim)) if now.hamiltonian is None else now.hamiltonian.dense()
    return H, now.dense_jumps(), now.rates, generator_defect(eq, t)


@eqx.filter_jit
def _all_dense(eq: MasterEquation, times: AnyArray) -> tuple[Array, ...]:
    return jax.vmap(lambda row, t: _dense(eq, row, t))(jnp.arange(len(times)), times)


class Matrices(NamedTuple):
    """At any array of times."""

    hamiltonian: np.ndarray
    jumps: np.ndarray
    rates: np.ndarray
    generator_defect: np.ndarray

    @staticmethod
    def of(table: Problem, times: AnyArray, span: Scalar) -> "Matrices":
        parts = _all_dense(frozen(table.eq), times)
        H, jumps, rates, defect = (np.asarray(part, complex) for part in parts)
        return Matrices(H * float(span), jumps, rates * float(span), np.real(defect) * float(span))

    def at(self, rows: Index) -> "Matrices":
        return Matrices(*(part[rows] for part in self))

    @property
    def diagonal(self) -> bool:
        return self.rates.ndim < self.hamiltonian.ndim

    @property
    def width(self) -> np.ndarray:
        return np.zeros(self.generator_defect.shape)

    def turn(self, x: AnyArray, *, adjoint: bool = False) -> AnyArray:
        return _product(self.hamiltonian.conj().swapaxes(-1, -2) if adjoint else self.hamiltonian, x)

    def turn_each(self, x: AnyArray) -> AnyArray:
        return _product(self.hamiltonian[..., None, :, :], x)

    def channels(self, x: AnyArray) -> AnyArray:
        return _product(self.jumps, x[..., None, :, :])

    def weigh(self, x: AnyArray) -> AnyArray:
        if self.diagonal:
            return np.real(self.rates)[..., None, None] * x
        return np.einsum("...ij,...idk->...jdk", self.rates, x)

    def gather(self, x: AnyArray) -> AnyArray:
        return _product(self.jumps.conj().swapaxes(-1, -2), x).sum(-3)


def _product(a: np.ndarray, x: AnyArray) -> AnyArray:
    """NumPy's own product is slow on a stack of very small matrices."""
    return a @ x if a.shape[-1] != 2 else a[..., :1] * x[..., :1, :] + a[..., 1:] * x[..., 1:, :]


View: TypeAlias = Action | Matrices


class Views(NamedTuple):
    """`at(rows)` is the equation at some of the times, and `over(f, rows)` applies f to them.

    So the same lines serve NumPy, on all rows at once, and compiled code, on one row after another.
    """

    at: Callable[[AnyArray], View]
    over: Callable[[Callable[[AnyArray], Any], AnyArray], Any]


def rate_sizes(now: View) -> AnyArray:
    """The size of each channel's rate."""
    return abs(now.rates) if now.diagonal else abs(now.rates).sum(-1)


def analyse(analysis: Callable[..., Tree], table: Problem, times: AnyArray, *args: object) -> Tree:
    """`analysis(views, *args)`, for a problem that has been tabulated at `times`."""
    eq = frozen(table.eq)
    span = span_of(table.ts)
    m = channel_count(eq)
    small = eq.dim <= MATRIX_DIMENSION and len(times) * ((m + 1) * eq.dim**2 + m * m) <= 2**22
    if small and not (is_traced(eq, times) or is_staging()):
        with np.errstate(all="ignore"):
            return analysis(Views(Matrices.of(table, times, span).at, lambda f, rows: f(rows)), *args)
    found = frozen(_compiled(analysis, eq, times, span, *args))
    return found if is_traced(found) else jax.tree.map(lambda leaf: np.asarray(leaf, float), found)


@eqx.filter_jit
def _compiled(analysis: Callable[..., Tree], eq: MasterEquation, times: AnyArray, span: Scalar, *args: object) -> Tree:
    return analysis(Views(lambda row: Action(eq, Moment(row, times[row]), span), jax.lax.map), *args)


@functools.lru_cache(maxsize=4)
def probe_vectors(dim: int) -> Complex[np.ndarray, "d k"]:
    """Orthonormal columns. Stored signatures depend on them, and `RandomState` never changes its stream."""
    real, imaginary = np.random.RandomState(0).standard_normal((2, dim, min(dim, 3)))
    q, r = np.linalg.qr(real + 1j * imaginary)
    return q * np.sign(np.real(np.diagonal(r)))


def inner_products(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a.conj() * b).sum(-2)


def even_fractions(eq: MasterEquation) -> np.ndarray:
    """Where to look at an equation, as fractions of the run. Stored signatures depend on them."""
    count = 1 if not nodes_of(eq, UserFunction) else 256 if eq.dim <= 256 else 96
    # The golden ratio keeps the times out of step with any periodic coefficient.
    return (np.arange(count) + 0.1 + 0.8 * (np.arange(1, count + 1) * 0.6180339887 % 1)) / count
