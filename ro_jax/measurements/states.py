"""The unnormalised state given a record, as a real vector: a density matrix, a ket, or the ket of a register."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from .._numerics.arrays.guarded import root
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum
from .._numerics.types import AnyArray, Scalar
from ..equation.generator import Generator
from ..equation.in_time.functions import TimePoint
from ..equation.master import MasterEquation, generator
from ..equation.observables import Observables
from ..equation.states import Mixed, Pure
from ..operators.real_forms import as_hermitian, as_real
from ..operators.tensor import size_on
from ..sites.by_site import site_generator
from ..sites.operators.arranged import Arranged
from ..sites.operators.blocks import BLOCK_LEVELS, block_of, covering
from ..sites.operators.site_sum import SiteSum, Term

Linear: TypeAlias = Callable[[Float[Array, " size"]], Array]


_TIERS = 8
"""Each part of a state that decays at a rate of its own may need one."""


class Drive(NamedTuple):
    """A current that is constant over its bin adds Σ (once · B − twice · B²/2) to −iH − ½Γ, with B = √γ L."""

    once: Complex[AnyArray, " m"]
    twice: Complex[AnyArray, " m"]


class Filter(eqx.Module):
    eq: MasterEquation

    @property
    @abc.abstractmethod
    def power(self) -> int:
        """The likelihood is of this degree in the state."""

    @abc.abstractmethod
    def start(self, start: Pure | Mixed) -> Array: ...

    @abc.abstractmethod
    def slope(self, t: Scalar, unseen: Float[AnyArray, " m"], drive: Drive | None = None) -> Linear:
        """`unseen` is the share of each channel's jumps that no detector takes. A ket has none."""

    @abc.abstractmethod
    def clicked(self, t: Scalar, rates: Float[Array, " m"], x: Array) -> Array:
        """All `rates` but one are zero."""

    @abc.abstractmethod
    def trace(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def measure(self, x: Array, observables: Observables, save: TimePoint) -> Float[Array, " rows"]: ...

    def rescaled(self, x: Array) -> tuple[Array, Array]:
        """And the logarithm of the divisor. The equation is linear, so that may be held fixed under derivatives."""
        size = stop_gradient(abs(x).max())
        size = jnp.where(size > 0, size, 1)
        return x / size, jnp.log(size)


def _drift(now: Generator, drive: Drive | None, columns: ReIm) -> ReIm:
    drift = now.damping(columns) * -0.5
    if now.hamiltonian is not None:
        drift += now.hamiltonian.apply(columns) * -1j
    if drive is None:
        return drift
    once, twice = (factors[:, None, None] for factors in (drive.once * root(now.rates), drive.twice * now.rates / 2))
    return drift + now.jumps.blockwise(columns[None] * once - now.channels(columns) * twice)


def _sandwiched(now: Generator, rates: AnyArray, rho: ReIm) -> Array:
    """Σ rates · LρL†."""
    return now.jumps.blockwise((now.channels(rho) * rates[:, None, None]).conj().swapaxes(1, 2)).join()


class Density(Filter):
    @property
    def power(self) -> int:
        return 1

    def start(self, start: Pure | Mixed) -> Array:
        return jnp.asarray(as_real(start.density()))

    def slope(self, t: Scalar, unseen: AnyArray, drive: Drive | None = None) -> Linear:
        now = generator(self.eq, t)

        def slope(x: Array) -> Array:
            rho = ReIm.of(as_hermitian(x))
            half = _drift(now, drive, rho).join() + _sandwiched(now, unseen * now.rates / 2, rho)
            return jnp.asarray(as_real(half + half.conj().T))

        return slope

    def signals(self, t: Scalar, amounts: Complex[AnyArray, "detectors m"], x: Array) -> Float[Array, "detectors size"]:
        """Bρ + ρB† for each detector, with B = Σ amounts · √γ L."""
        now = generator(self.eq, t)
        half = einsum("jm,mab->jab", amounts * root(now.rates), now.channels(ReIm.of(as_hermitian(x))).join())
        return jnp.asarray(as_real(half + half.conj().mT))

    def clicked(self, t: Scalar, rates: Array, x: Array) -> Array:
        return jnp.asarray(as_real(_sandwiched(generator(self.eq, t), rates, ReIm.of(as_hermitian(x)))))

    def trace(self, x: Array) -> Array:
        return x[..., :: self.eq.dim + 1].sum(-1)

    def measure(self, x: Array, observables: Observables, save: TimePoint) -> Array:
        return observables.trace(jnp.asarray(as_hermitian(x)), save)


def _ket(x: Array) -> ReIm:
    return ReIm(*x.reshape(2, -1, 1))


def _numbers(psi: ReIm) -> Array:
    return jnp.concatenate([*psi]).ravel()


class Ket(Filter):
    @property
    def power(self) -> int:
        return 2

    def start(self, start: Pure | Mixed) -> Array:
        return _numbers(ReIm.of(start.kets))

    def slope(self, t: Scalar, unseen: AnyArray, drive: Drive | None = None) -> Linear:
        now = generator(self.eq, t)
        # The mean energy only turns the phase of the ket, which would cost steps and digits.
        energy = 0.0 if now.hamiltonian is None else stop_gradient(now.hamiltonian.diagonal().real.mean())
        return lambda x: _numbers(_drift(now, drive, _ket(x)) + _ket(x) * (1j * energy))

    def clicked(self, t: Scalar, rates: Array, x: Array) -> Array:
        return _numbers((generator(self.eq, t).channels(_ket(x)) * root(rates)[:, None, None]).sum(0))

    def trace(self, x: Array) -> Array:
        return (x**2).sum(-1)

    def measure(self, x: Array, observables: Observables, save: TimePoint) -> Array:
        return observables.measure(_ket(x), save)[:, 0]


class RegisterKet(Ket):
    """Its operators act on a block of sites at a time, and are never written out."""

    def _sum(self, t: Scalar, of_groups: Callable[..., Array], H_factor: complex) -> Linear:
        """`of_groups(L, rates, channels)` gives a matrix for each group of channels."""
        now = site_generator(generator(self.eq, t))
        dims, terms = now.dims, []
        for groups in filter(None, (now.single, now.wider)):
            matrices = of_groups(groups.operators, groups.rates, groups.channels)
            sizes = [size_on(dims, support) for support in groups.supports]
            terms += [
                (Term(support), M[:n, :n]) for support, M, n in zip(groups.supports, matrices, sizes, strict=True)
            ]
        total = SiteSum.added([SiteSum.of(dims, terms), *[now.hamiltonian * H_factor] * bool(H_factor)])
        blocks = covering(dims, {term.support for term in total.terms}, BLOCK_LEVELS, disjoint=False)
        sizes = [size_on(dims, block) for block in blocks]
        table = total.table(list(map(Term, blocks)), lambda term: block_of(term.support, blocks), max(sizes))
        # The mean energy of each block is left out, as for a whole ket.
        energies = stop_gradient(jnp.trace(table, axis1=1, axis2=2).imag) * bool(H_factor) / np.array(sizes)
        table -= 1j * energies[:, None, None] * np.eye(max(sizes))

        def apply(x: Array) -> Array:
            kets = Arranged.of(_ket(x), dims)
            parts = (kets.times(M[:n, :n], block).kets() for M, n, block in zip(table, sizes, blocks, strict=True))
            return _numbers(ReIm.added(parts))

        return apply

    def slope(self, t: Scalar, unseen: AnyArray, drive: Drive | None = None) -> Linear:
        def drift(L: Array, rates: Array, channels: AnyArray) -> Array:
            loss = einsum("gk,gkba,gkbc->gac", rates / 2, L.conj(), L)
            if drive is None:
                return -loss
            once, twice = (jnp.asarray(part)[channels] for part in drive)
            return (
                einsum("gk,gkab->gab", once * root(rates), L)
                - einsum("gk,gkab,gkbc->gac", twice * rates / 2, L, L)
                - loss
            )

        return self._sum(t, drift, -1j)

    def clicked(self, t: Scalar, rates: Array, x: Array) -> Array:
        return self._sum(t, lambda L, _, channels: einsum("gk,gkab->gab", root(rates)[channels], L), 0)(x)


class Tiered(Filter):
    """A state whose entries span more than the floats do, as after hundreds of lifetimes without a click.

    It is a sum of tiers, each with entries of one size. x holds those, and then the logarithms of their sizes.
    """

    inner: Filter

    @property
    def power(self) -> int:
        return self.inner.power

    def _tiers(self, x: Array) -> Float[Array, "tiers size"]:
        return x[:-_TIERS].reshape(_TIERS, -1)

    def start(self, start: Pure | Mixed) -> Array:
        x = self.inner.start(start)
        return jnp.pad(x, (0, (_TIERS - 1) * len(x) + _TIERS))

    def slope(self, t: Scalar, unseen: AnyArray, drive: Drive | None = None) -> Linear:
        slope = jax.vmap(self.inner.slope(t, unseen, drive))
        return lambda x: jnp.pad(slope(self._tiers(x)).ravel(), (0, _TIERS))

    def clicked(self, t: Scalar, rates: Array, x: Array) -> Array:
        return jnp.append(jax.vmap(lambda tier: self.inner.clicked(t, rates, tier))(self._tiers(x)), x[-_TIERS:])

    def trace(self, x: Array) -> Array:
        return self.inner.trace(self._tiers(x)[0])

    def measure(self, x: Array, observables: Observables, save: TimePoint) -> Array:
        return self.inner.measure(self._tiers(x)[0], observables, save)

    def rescaled(self, x: Array) -> tuple[Array, Array]:
        tiers, scales = self._tiers(x), stop_gradient(x[-_TIERS:, None])
        largest = float(np.log(jnp.finfo(x.dtype).max))
        sizes = (jnp.log(abs(stop_gradient(tiers))) + scales).max(0)
        is_left, new_tiers, new_scales = jnp.isfinite(sizes), [], []
        for k in range(_TIERS):
            scale = jnp.where(is_left.any(), jnp.where(is_left, sizes, -np.inf).max(), new_scales[-1] if k else 0)
            is_taken = is_left & ((sizes > scale - 0.4 * largest) | (k == _TIERS - 1))
            # An entry that is zero may still have a derivative, which the first tier keeps.
            is_held = is_taken | (~jnp.isfinite(sizes) & (k == 0))
            new_tiers.append(
                jnp.where(is_held, (tiers * jnp.exp(jnp.minimum(scales - scale, 0.8 * largest))).sum(0), 0)
            )
            new_scales.append(scale)
            is_left &= ~is_taken
        return jnp.append(jnp.stack(new_tiers), jnp.stack(new_scales) - new_scales[0]), new_scales[0]
