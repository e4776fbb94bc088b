"""The equation as the survey applies it to complex vectors of shape (..., d, k), per span of `ts`.

`Action` works in compiled code at any size. `Matrices` does the same in NumPy for a small equation,
which spares a compilation that would take longer than the run.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import real_dtype
from ..equation import liouvillian
from ..equation.functions import pin
from ..equation.master import MasterEquation, has_constant_hamiltonian, raw_generator
from ..equation.split import Split, einsum
from ..kernel.propagator import MATRIX_DIMENSION, spectral_range, uses_matrix


def _rate_facts(rates: Any, generator_defect: Any, diagonal: bool, xp: Any) -> tuple[Any, Any]:
    """The size of each channel's rate, and the defects of B, of the superoperator and of each rate."""
    sizes = abs(rates) if diagonal else abs(rates).sum(-1)
    skew = 0 * sizes[..., 0] if diagonal else abs(rates - rates.conj().swapaxes(-1, -2)).max((-1, -2))
    imaginary = abs(rates.imag) if diagonal else 0 * sizes
    return sizes, xp.concatenate([xp.stack([skew, generator_defect], axis=-1), imaginary], axis=-1)


def _generator_defect(eq: MasterEquation, t: Any) -> Any:
    if eq._superoperator is None:
        return jnp.zeros(())
    matrix = eq._superoperator(t).dense()
    return jnp.maximum(*liouvillian.defects(matrix)) * jnp.abs(matrix).max()


class Action:
    """At one time."""

    def __init__(self, eq: MasterEquation, row: Any, t: Any, span: Any) -> None:
        pinned = pin(eq, row, t)
        self.now, self.span = raw_generator(pinned, t), span
        self.rates, self.diagonal, H = self.now.rates * span, self.now.rates.ndim == 1, self.now.hamiltonian
        self.sizes, self.defects = _rate_facts(self.rates, _generator_defect(pinned, t) * span, self.diagonal, jnp)
        series = H is not None and not H.is_diagonal and not uses_matrix(H, has_constant_hamiltonian(eq))
        self.width = spectral_range(H)[1] * span if H is not None and series else jnp.zeros(())

    def turn(self, x: Any, adjoint: bool = False) -> Any:
        H = self.now.hamiltonian
        return 0 * x if H is None else (H.adjoint() if adjoint else H).apply(Split.of(x)).join() * self.span

    def turn_each(self, x: Any) -> Any:
        return jax.vmap(self.turn)(x)

    def channels(self, x: Any) -> Any:
        return self.now.channels(Split.of(x)).join()

    def weigh(self, x: Any) -> Any:
        return self.rates.real[:, None, None] * x if self.diagonal else einsum("ij,idk->jdk", self.rates, x)

    def gather(self, x: Any) -> Any:
        """Σ L_α† x_α."""
        return self.now.jumps.adjoint().apply(Split.of(x.reshape(-1, x.shape[-1]))).join()


def _dense(eq: MasterEquation, row: Any, t: Any) -> tuple[Any, ...]:
    eq = pin(eq, row, t)
    now = raw_generator(eq, t)
    H = jnp.zeros((eq.dim, eq.dim)) if now.hamiltonian is None else now.hamiltonian.dense()
    return H, now.dense_jumps(), now.rates, _generator_defect(eq, t)


@eqx.filter_jit
def _all_dense(eq: MasterEquation, times: Any, stamp: Any) -> tuple[Any, ...]:
    return jax.vmap(lambda row, t: _dense(eq, row, t))(jnp.arange(len(times)), times)


def fits_in_matrices(eq: MasterEquation, rows: int) -> bool:
    if eq.dim > MATRIX_DIMENSION:
        return False
    shapes = jax.eval_shape(lambda t: _dense(eq, 0, t), jax.ShapeDtypeStruct((), real_dtype()))
    return rows * sum(shape.size for shape in shapes) <= 2**22


class Matrices(NamedTuple):
    """At any array of times."""

    hamiltonian: np.ndarray
    jumps: np.ndarray
    rates: np.ndarray
    generator_defect: np.ndarray

    @staticmethod
    def of(eq: MasterEquation, times: np.ndarray, span: Any, stamp: Any) -> "Matrices":
        H, jumps, rates, defect = (np.asarray(part, complex) for part in _all_dense(eq, times, stamp))
        return Matrices(H * span, jumps, rates * span, np.real(defect) * span)

    def at(self, rows: Any) -> "Matrices":
        return Matrices(*(part[rows] for part in self))

    @property
    def diagonal(self) -> bool:
        return self.rates.ndim < self.hamiltonian.ndim

    @property
    def sizes(self) -> np.ndarray:
        return _rate_facts(self.rates, self.generator_defect, self.diagonal, np)[0]

    @property
    def defects(self) -> np.ndarray:
        return _rate_facts(self.rates, self.generator_defect, self.diagonal, np)[1]

    @property
    def width(self) -> np.ndarray:
        return np.zeros(1)

    def turn(self, x: Any, adjoint: bool = False) -> Any:
        return (self.hamiltonian.conj().swapaxes(-1, -2) if adjoint else self.hamiltonian) @ x

    def turn_each(self, x: Any) -> Any:
        return self.hamiltonian[..., None, :, :] @ x

    def channels(self, x: Any) -> Any:
        return self.jumps @ x[..., None, :, :]

    def weigh(self, x: Any) -> Any:
        return (
            np.real(self.rates)[..., None, None] * x
            if self.diagonal
            else np.einsum("...ij,...idk->...jdk", self.rates, x)
        )

    def gather(self, x: Any) -> Any:
        return (self.jumps.conj().swapaxes(-1, -2) @ x).sum(-3)
