"""The unnormalised state given a record, as a real vector: a density matrix, a ket, or the ket of a register."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays.guarded import root
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum
from ..._numerics.types import AnyArray, Scalar
from ...equation.generator import Generator
from ...equation.in_time.functions import Moment
from ...equation.master import MasterEquation, generator
from ...equation.observables import Observables
from ...equation.registers.by_site import site_generator
from ...equation.states import Mixed, Pure
from ...operators.arranged import Arranged
from ...operators.blocks import BLOCK_LEVELS, block_of, covering
from ...operators.real_forms import as_hermitian, as_real
from ...operators.site_sum import SiteSum, Term
from ...operators.tensor import size_on

Linear: TypeAlias = Callable[[Float[Array, " size"]], Array]


class Drive(NamedTuple):
    """A current that is constant over its bin adds Σ (once · B − twice · B²/2) to −iH − ½Γ, with B = √γ L."""

    once: Complex[AnyArray, " m"]
    twice: Complex[AnyArray, " m"]


class Filter(eqx.Module):
    eq: MasterEquation
    power: ClassVar[int]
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
    def measure(self, x: Array, observables: Observables, save: Moment) -> Float[Array, " rows"]: ...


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
    power: ClassVar[int] = 1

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

    def measure(self, x: Array, observables: Observables, save: Moment) -> Array:
        return observables.trace(jnp.asarray(as_hermitian(x)), save)


def _ket(x: Array) -> ReIm:
    return ReIm(*x.reshape(2, -1, 1))


def _numbers(psi: ReIm) -> Array:
    return jnp.concatenate([*psi]).ravel()


class Ket(Filter):
    power: ClassVar[int] = 2

    def start(self, start: Pure | Mixed) -> Array:
        return _numbers(ReIm.of(start.kets))

    def slope(self, t: Scalar, unseen: AnyArray, drive: Drive | None = None) -> Linear:
        now = generator(self.eq, t)
        return lambda x: _numbers(_drift(now, drive, _ket(x)))

    def clicked(self, t: Scalar, rates: Array, x: Array) -> Array:
        return _numbers((generator(self.eq, t).channels(_ket(x)) * root(rates)[:, None, None]).sum(0))

    def trace(self, x: Array) -> Array:
        return (x**2).sum(-1)

    def measure(self, x: Array, observables: Observables, save: Moment) -> Array:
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
