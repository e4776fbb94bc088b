"""Sums and stacks of operators."""

import functools
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from .base import Operator
from .on_sites import LocalSum
from .states import States


class Combination(Operator):
    """The sum Σ_k c_k A_k, which is applied term by term so that sparse terms stay sparse."""

    coefficients: tuple[Scalar, ...]
    terms: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    @property
    def is_diagonal(self) -> bool:
        return all(term.is_diagonal for term in self.terms)

    def _pairs(self) -> Iterator[tuple[Scalar, Operator]]:
        return zip(self.coefficients, self.terms, strict=True)

    def apply(self, x: ReIm) -> ReIm:
        return ReIm.added((term.apply(x) * c for c, term in self._pairs()))

    def means_on(self, states: States) -> ReIm:
        if (local := self.by_site()) is not None:
            return local.means_on(states)
        return ReIm.added(term.means_on(states) * c for c, term in self._pairs())

    def by_site(self) -> LocalSum | None:
        parts = [part * c for c, term in self._pairs() if (part := term.by_site()) is not None]
        return parts[0].added(parts) if len(parts) == len(self.terms) else None

    def adjoint(self) -> "Combination":
        return Combination(tuple(map(jnp.conj, self.coefficients)), tuple(t.adjoint() for t in self.terms))

    def dense(self) -> Array:
        return functools.reduce(jnp.add, (term.dense() * c for c, term in self._pairs()))

    def diagonal(self) -> Array:
        return functools.reduce(jnp.add, (term.diagonal() * c for c, term in self._pairs()))

    def row_sums(self) -> Array:
        return functools.reduce(jnp.add, (jnp.abs(c) * term.row_sums() for c, term in self._pairs()))


class Stack(Operator):
    """A stack of square operators of mixed kinds, one above the other, or side by side if `wide`."""

    parts: tuple[Operator, ...]
    wide: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        d = self.parts[0].shape[0]
        return (d, len(self.parts) * d) if self.wide else (len(self.parts) * d, d)

    def apply(self, x: ReIm) -> ReIm:
        if not self.wide:
            return ReIm.concatenate([part.apply(x) for part in self.parts])
        blocks = map(ReIm, jnp.split(x.re, len(self.parts)), jnp.split(x.im, len(self.parts)))
        return ReIm.added((p.apply(b) for p, b in zip(self.parts, blocks, strict=True)))

    def means_on(self, states: States) -> ReIm:
        """Return the means of all parts. Consecutive parts that are held by site share their reduced states."""
        means = []
        for _, run in itertools.groupby(self.parts, lambda part: part.by_site() is None):
            parts = tuple(run)
            local = Stack(parts).by_site()
            means += [part.means_on(states) for part in (parts if local is None else [local])]
        return ReIm.concatenate(means)

    def by_site(self) -> LocalSum | None:
        parts = [local for part in self.parts if (local := part.by_site()) is not None]
        return parts[0].stacked(parts) if len(parts) == len(self.parts) and not self.wide else None

    def adjoint(self) -> "Stack":
        return Stack(tuple(part.adjoint() for part in self.parts), not self.wide)

    def blockwise(self, x: ReIm) -> ReIm:
        blocks = zip(self.parts, map(ReIm, x.re, x.im), strict=True)
        return ReIm.added((part.apply(block) for part, block in blocks))

    def dense(self) -> Array:
        return jnp.concatenate([part.dense() for part in self.parts], axis=int(self.wide))

    def diagonal(self) -> Array:
        return self.parts[0].diagonal()

    def row_sums(self) -> Array:
        sums = jnp.stack([part.row_sums() for part in self.parts])
        return sums.sum(0) if self.wide else sums.ravel()
