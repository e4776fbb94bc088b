"""Named sums over trajectories. Those of two samples add up to those of both, and every result is made from them.

Means and sums of squared deviations are kept in place of raw sums, which would cancel. They are added by the rules of
Chan, Golub and LeVeque, and of Pébay for third moments.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics import xp
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import frozen
from .._numerics.types import AnyArray, Scalar
from .failure import Failure


def mean_of(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> Array:
    """The mean over the valid entries of the last axis."""
    return jnp.where(valid, values, 0).sum(-1) / jnp.maximum(valid.sum(), 1)


def _deviations(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> Array:
    return jnp.where(valid, values - mean_of(values, valid)[..., None], 0)


def _share(n: Scalar, m: Scalar) -> Scalar:
    """The share that the second of two samples has in the whole."""
    return m / xp.maximum(n + m, 1)


class Mean(NamedTuple):
    mean: AnyArray

    @staticmethod
    def of(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> "Mean":
        return Mean(mean_of(values, valid))

    def merge(self, other: "Mean", n: Scalar, m: Scalar) -> "Mean":
        """The sum of this part, which is of n trajectories, and one of m others. All parts have this method."""
        return Mean(self.mean + _share(n, m) * (other.mean - self.mean))


class Moments(NamedTuple):
    """A mean, and the sum of the squared deviations from it."""

    mean: AnyArray
    squares: AnyArray

    @staticmethod
    def of(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> "Moments":
        return Moments(mean_of(values, valid), (_deviations(values, valid) ** 2).sum(-1))

    def merge(self, other: "Moments", n: Scalar, m: Scalar) -> "Moments":
        share, gap = _share(n, m), other.mean - self.mean
        return Moments(self.mean + share * gap, self.squares + other.squares + n * share * gap**2)


class Replicated(NamedTuple):
    """A mean over members that are not independent, and the variance of their total, as replicas have shown it."""

    mean: AnyArray
    variance_of_total: AnyArray

    def merge(self, other: "Replicated", n: Scalar, m: Scalar) -> "Replicated":
        mean = self.mean + _share(n, m) * (other.mean - self.mean)
        return Replicated(mean, self.variance_of_total + other.variance_of_total)


class Covariance(NamedTuple):
    """The means of two quantities, and the sum of the products of their deviations. All three have one shape."""

    first: AnyArray
    second: AnyArray
    products: AnyArray

    @staticmethod
    def of(first: Float[Array, "... n"], second: Float[Array, "... n"], valid: Bool[Array, " n"]) -> "Covariance":
        products = (_deviations(first, valid) * _deviations(second, valid)).sum(-1)
        return Covariance(*jnp.broadcast_arrays(mean_of(first, valid), mean_of(second, valid), products))

    @staticmethod
    def with_score(values: Float[Array, "... n"], score: Float[Array, "... n"], valid: Array) -> "Covariance":
        """The part that `Sums.with_score_gradients` needs for the derivative of the mean of `values`."""
        return Covariance.of(stop_gradient(values), score, valid)

    def merge(self, other: "Covariance", n: Scalar, m: Scalar) -> "Covariance":
        share, first, second = _share(n, m), other.first - self.first, other.second - self.second
        products = self.products + other.products + n * share * first * second
        return Covariance(self.first + share * first, self.second + share * second, products)


class CoMoments(NamedTuple):
    """The mean of vectors, and the sums of the products of two and of three deviations from it."""

    mean: Float[AnyArray, "... k"]
    second: Float[AnyArray, "... k k"]
    third: Float[AnyArray, "... k k k"]

    @staticmethod
    def of(values: Float[AnyArray, "n ... k"], valid: Bool[AnyArray, " n"]) -> "CoMoments":
        count = valid.sum().astype(values.dtype)
        valid = valid.reshape(-1, *[1] * (values.ndim - 1))
        mean = xp.where(valid, values, 0).sum(0) / xp.maximum(count, 1)
        d = xp.where(valid, values - mean, 0)
        return CoMoments(mean, _outer(d).sum(0), _times(_outer(d), d).sum(0))

    def merge(self, other: "CoMoments", n: Scalar, m: Scalar) -> "CoMoments":
        ours, theirs = _share(m, n), _share(n, m)
        d = other.mean - self.mean
        mixed = _times(ours * other.second - theirs * self.second, d)
        between = (n + m) * ours * theirs * _outer(d)
        third = _times(between, d) * (ours - theirs) + mixed + mixed.swapaxes(-1, -2) + mixed.swapaxes(-1, -3)
        return CoMoments(self.mean + theirs * d, self.second + other.second + between, self.third + other.third + third)

    def along(self, v: Float[AnyArray, "... k"]) -> tuple[AnyArray, AnyArray]:
        """The sums of the squares and of the cubes of the deviations of v · values."""
        return (self.second * _outer(v)).sum((-1, -2)), (self.third * _times(_outer(v), v)).sum((-1, -2, -3))


def _outer(d: AnyArray) -> AnyArray:
    return d[..., :, None] * d[..., None, :]


def _times(matrix: AnyArray, d: AnyArray) -> AnyArray:
    return matrix[..., None] * d[..., None, None, :]


class Extremes(NamedTuple):
    lowest: AnyArray
    highest: AnyArray

    @staticmethod
    def of(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> "Extremes":
        values = stop_gradient(values)
        return Extremes(jnp.where(valid, values, np.inf).min(-1), jnp.where(valid, values, -np.inf).max(-1))

    def merge(self, other: "Extremes", n: Scalar, m: Scalar) -> "Extremes":
        return Extremes(xp.minimum(self.lowest, other.lowest), xp.maximum(self.highest, other.highest))


class Largest(NamedTuple):
    largest: Scalar

    def merge(self, other: "Largest", n: Scalar, m: Scalar) -> "Largest":
        return Largest(xp.maximum(self.largest, other.largest))


class Total(NamedTuple):
    total: PyTree

    def merge(self, other: "Total", n: Scalar, m: Scalar) -> "Total":
        return jax.tree.map(xp.add, self, other)


Part: TypeAlias = Mean | Moments | Replicated | Covariance | CoMoments | Extremes | Largest | Total | Failure
Parts: TypeAlias = dict[str, Any]
"""A `Part` for each name."""
_PART_WITH_FIELDS = {frozenset(kind._fields): kind for kind in Part.__args__}
"""A file needs to name only the fields of a part, since no two kinds have the same."""
SCORE = "_score"
"""The ending of the name of a `Covariance.with_score`. The rest of the name is that of the mean to which it belongs."""


class Sums(eqx.Module):
    """The named sums over `count` trajectories, of which `members` in a row make one independent sample.

    `records` are pytrees with a row for each trajectory that was kept, in their order. Adding sums chains them.
    """

    count: Scalar
    parts: Parts
    members: int = eqx.field(static=True, default=1)
    records: tuple[PyTree, ...] = ()

    def __getitem__(self, name: str) -> Any:
        return self.parts[name]

    def __contains__(self, name: str) -> bool:
        return name in self.parts

    def __add__(self, other: "Sums") -> "Sums":
        with np.errstate(all="ignore"):
            parts = {name: part.merge(other[name], self.count, other.count) for name, part in self.parts.items()}
        return Sums(self.count + other.count, parts, self.members, self.records + other.records)

    def replace(self, **changes: object) -> "Sums":
        return dataclasses.replace(self, **changes)

    def with_parts(self, **parts: Part | None) -> "Sums":
        """The sums with these parts added or replaced. None takes a part out."""
        return self.replace(parts={name: part for name, part in (self.parts | parts).items() if part is not None})

    @property
    def ntraj(self) -> int:
        return int(self.count)

    @property
    def samples(self) -> Scalar:
        """The number of independent samples."""
        return self.count / self.members

    def covariance_of_means(self, products: AnyArray) -> AnyArray:
        """The covariance of two means, from the sum of the `products` of their deviations."""
        return frozen(products) / (self.members * xp.maximum(self.samples * (self.samples - 1), 1))

    def standard_error(self, name: str) -> AnyArray:
        """The plain standard error of a mean. It is NaN for a single sample, whose spread is unknown."""
        if isinstance(part := self[name], Replicated):
            return xp.sqrt(frozen(part.variance_of_total)) / self.count
        return xp.where(self.samples > 1, xp.sqrt(self.covariance_of_means(part.squares)), np.nan)

    def with_score_gradients(self) -> "Sums":
        """Give each mean that has a score the likelihood-ratio term of its derivative.

        That term is the mean of (value − baseline) × score. With the mean of the other trajectories as each one's
        baseline, it is the sample covariance of the values and the scores. A single trajectory has no baseline.
        """
        parts: Parts = {}
        for name in filter(lambda name: name.endswith(SCORE), self.parts):
            values, score, products = self[name]
            term = products / (self.count - 1) if self.count > 1 else values * score
            own = self[name.removesuffix(SCORE)]
            parts |= {name: None, name.removesuffix(SCORE): own._replace(mean=own.mean + derivative_only(term))}
        return self.with_parts(**parts)

    def joined_records(self) -> PyTree:
        return jax.tree.map(lambda *rows: xp.concatenate(rows), *self.records) if self.records else None

    def named_arrays(self) -> dict[str, Scalar]:
        """The sums as a file holds them, without the records."""
        arrays = {f"{name}.{field}": a for name, part in self.parts.items() for field, a in part._asdict().items()}
        return {f"sums.{name}": array for name, array in ({"count": self.count} | arrays).items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray], members: int = 1) -> "Sums":
        """The inverse of `named_arrays`. Other arrays are ignored."""
        fields: dict[str, dict[str, np.ndarray]] = {}
        for key in arrays:
            match key.split("."):
                case ["sums", name, field]:
                    fields.setdefault(name, {})[field] = arrays[key]
        parts = {name: _PART_WITH_FIELDS[frozenset(own)](**own) for name, own in fields.items()}
        return Sums(arrays["sums.count"][()], parts, members)
