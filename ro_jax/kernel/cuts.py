"""The decompositions of R into a sum of signed projectors Σ λ_i |φ_i⟩⟨φ_i|, each of which is a jump."""

import abc

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.matrices import identity
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul, total
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.primitives import derivative_only
from .flow import RateSizes
from .spectrum import Eigensystem


class Cut(abc.ABC):
    """A decomposition of R into jumps. `rates` has the λ_i along its first axis."""

    rates: Float[Array, "branches n"]
    names_channels = False

    @abc.abstractmethod
    def columns(self, choice: Float[Array, "branches c n"]) -> ReIm:
        """Return the φ_i that the columns of `choice` select, up to their norms; see `Eigensystem.lifted`."""

    def sizes(self) -> RateSizes:
        return sizes_of(self.rates)

    def choose(self, u: Array, limit: Array) -> Array:
        """Draw an index i with probability proportional to |λ_i|; see `flow.BatchRateOperator`."""
        bounds = matmul(np.tri(len(self.rates), dtype=u.dtype), jnp.abs(stop_gradient(self.rates)))
        threshold = stop_gradient(jnp.minimum(divide(u, limit), 1)) * bounds[-1] * (1 - 8 * epsilon())
        return total((bounds < threshold).astype(u.dtype), 0)

    def chosen(self, index: Array) -> tuple[Array, ReIm, Array | None]:
        """Return the rate and the column of a branch, and its channel if it has one."""
        choice = (jnp.arange(len(self.rates), dtype=index.dtype)[:, None] == index).astype(self.rates.dtype)
        branch = index.astype(jnp.int32) if self.names_channels else None
        return total(self.rates * choice, 0), self.columns(choice[:, None]), branch

    def all_columns(self) -> ReIm:
        count, n = self.rates.shape
        return self.columns(jnp.broadcast_to(identity(count).re, (count, count, n)))


def sizes_of(rates: Float[Array, "branches n"]) -> RateSizes:
    below = jnp.where(rates < 0, rates, 0)
    return RateSizes(total(rates - 2 * below, 0), -total(below, 0), below.min(0))


def _real(values: Array) -> ReIm:
    return ReIm(values, jnp.zeros_like(values))


class ByChannel(Cut):
    """The decomposition in which each vector V_α is a jump."""

    names_channels = True

    def __init__(self, rates: Float[Array, "k n"]) -> None:
        self.rates = rates

    def columns(self, choice: Array) -> ReIm:
        return _real(choice)


class ByEigenvector(Cut):
    def __init__(self, spectrum: Eigensystem) -> None:
        self.spectrum = spectrum
        self.rates = spectrum.rates

    def columns(self, choice: Array) -> ReIm:
        return self.spectrum.lifted(self.spectrum.eigenvectors(_real(choice)))


class ByUnitary(Cut):
    """The decomposition into the columns of √R⁺ U, followed by the eigenvectors of R⁻.

    Unlike an eigenvector, √R⁺ is smooth at a degeneracy. The derivative of a function f of a matrix is, in its
    eigenbasis, the matrix's own derivative times the divided differences (f(λ_i) − f(λ_j))/(λ_i − λ_j), after Daleckii
    and Krein.
    """

    def __init__(self, spectrum: Eigensystem, unitary: ReIm) -> None:
        self.spectrum = spectrum
        self.roots = root(spectrum.values)
        is_zero = stop_gradient(unitary[:, 0]).squared_norm() == 0
        self.turned = spectrum.vectors.dag() @ unitary + identity(unitary.shape[0]) * is_zero
        sums = self.roots[:, None] + self.roots[None]
        self.root_slopes = divide(1, sums)
        self.image = self._applied(self.roots, self.root_slopes, self.turned)
        positive = total(self.image.squared(), 0) * spectrum.scale
        self.rates = jnp.concatenate([positive, jnp.where(spectrum.values < 0, spectrum.rates, 0)])

    def _applied(self, values: Array, slopes: Array, columns: ReIm) -> ReIm:
        """Return f(M) times some columns, given f at the eigenvalues and its divided differences at positive ones."""
        eigenvalues = self.spectrum.values
        across = divide(values[:, None] - values[None], eigenvalues[:, None] - eigenvalues[None])
        slopes = jnp.where((eigenvalues[:, None] > 0) & (eigenvalues[None] > 0), slopes, across)
        change = self.spectrum.change * slopes @ stop_gradient(columns)
        return columns * values[:, None] + change.map(derivative_only)

    def sizes(self) -> RateSizes:
        return sizes_of(self.spectrum.rates)

    def columns(self, choice: Array) -> ReIm:
        positive, negative = map(_real, jnp.split(choice, 2))
        if self.spectrum.lift is None:
            columns = self.image @ positive
        else:
            inverse = divide(1, self.roots)
            slopes = -self.root_slopes * inverse[:, None] * inverse[None]
            columns = self._applied(inverse, slopes, self.turned @ positive)
        return self.spectrum.lifted(columns + self.spectrum.eigenvectors(negative))


def cut_of(spectrum: Eigensystem, unitary: ReIm | None) -> Cut:
    return ByEigenvector(spectrum) if unitary is None else ByUnitary(spectrum, unitary)
