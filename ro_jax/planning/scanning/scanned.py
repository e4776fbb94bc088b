"""A user's function together with what its scan found. Every solver gets the function through this."""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics import xp
from ..._numerics.arrays.chebyshev import NODES, ORDER, coefficients_of, evaluate
from ..._numerics.machine.precision import is_transformed, real_dtype
from ..._numerics.transforms.primitives import derivative_only
from ..._numerics.transforms.tracing import (
    concrete,
    frozen,
    is_traced,
    map_nodes,
    nodes_of,
    padded,
    power_of_two,
    search,
)
from ..._numerics.types import AnyArray, Index, Scalar
from ...equation.in_time.derived import Compact, Derivation, Derived
from ...equation.in_time.functions import Host, Pinned, TimeFunction, TimePoint, Traceable, UserFunction
from ...equation.master import MasterEquation, edges_of, map_jump_functions
from .closer import is_opaque
from .panels import Features
from .scan import scan
from .sensitivity import outline_of
from .traced_scan import traced_scan

_MAX_SERIES_ENTRIES = 2**24
"""The most coefficients that are stored, which take 256 MB. A larger function is called in place of its series."""


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Legendre nodes and weights on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Scanned(TimeFunction):
    """A user's function with the features that its scan found.

    `squared` marks a part of a jump operator, which acts through its square. `traced` says that its values are traced.
    """

    function: UserFunction
    features: Features
    squared: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True)
    polynomials: "Series | None" = None
    """The series that is evaluated in place of a costly function, if it represents the function over the whole run."""

    @staticmethod
    def of(function: UserFunction, ts: AnyArray, declared: AnyArray, *, squared: bool = False) -> "Scanned":
        opaque = is_opaque(function)
        is_derived = isinstance(function, Traceable) and nodes_of(function, Derivation) and not is_transformed()
        looked_at = Compact.of(cast(Traceable, function)) if is_derived else function
        value = None if is_traced(ts) else looked_at.sample(np.asarray(ts[:1] + ts[-1:]) / 2)
        if value is None or is_traced(frozen(value)):
            features = traced_scan(outline_of(function, ts), ts, declared, opaque=opaque)
        elif ts[0] == ts[-1]:
            features = Features(ts[np.array([0, -1])])
        else:
            edges = np.zeros(0) if is_traced(declared) else np.asarray(declared)
            outline = outline_of(looked_at, ts)
            features = scan(outline, np.asarray(ts), edges, 1 + squared, opaque=opaque)
            if outline is not looked_at and (len(features.tails) or features.failure.code):
                # A singularity is integrated by its exponent, which must come from the function and not its outline.
                features = scan(function, np.asarray(ts), edges, 1 + squared, opaque=opaque)
        scanned = Scanned(function, features, squared, value is None or is_traced(value))
        is_driven = isinstance(function, Derived) and nodes_of(function.derivation.value, UserFunction)
        if not (is_derived or is_driven) or scanned.traced or len(features.tails) or features.failure.code:
            return scanned
        series = dataclasses.replace(scanned, function=looked_at).series()
        if is_driven and series is not None:
            function = Host(functools.partial(series.on_host), function.name, function.shape, function.traced)
        return dataclasses.replace(scanned, function=function, polynomials=series)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    def __call__(self, t: Scalar) -> Array:
        return self.function(t)

    def sample(self, times: AnyArray) -> AnyArray:
        """Return the values at some times. Beside a singularity they are finite, and preserve the integral."""
        if is_traced(times):
            return jax.vmap(self.in_compiled_code().__call__)(times)
        if self.polynomials is not None:
            return self.polynomials.on_host(times).reshape(len(times), *self.shape)
        return self.function.sample(_outside_tails(times, self.features.tails))

    def in_compiled_code(self) -> TimeFunction:
        """Return the function in a form that needs no callback, unless it is a host function too large for a series."""
        series = self.series() if isinstance(self.function, Host) else None
        return Regular(self.function, self.features.tails) if series is None else series

    def series(self) -> "Series | None":
        """Return the function's Chebyshev series, or None if the panels are traced or it would not fit in memory."""
        bounds = self.features.bounds
        if self.polynomials or is_traced(bounds) or len(bounds) * ORDER * self.function.size > _MAX_SERIES_ENTRIES:
            return self.polynomials
        widths = np.diff(bounds)
        values = self.sample((bounds[:-1, None] + widths[:, None] * NODES).ravel())
        coefficients = coefficients_of(values.reshape(len(widths), ORDER, -1))
        rows = power_of_two(max(len(widths), 16 if not self.shape else 1))
        return Series(padded(coefficients, rows), padded(bounds[:-1], rows), padded(widths, rows), self.shape)

    def averages(self, boundaries: np.ndarray) -> AnyArray:
        """Return the mean of the function over each interval between `boundaries`.

        Each interval is cut at the bounds of the panels, and Gauss's rule is applied to the parts.
        """
        count = len(boundaries) - 1
        cuts = xp.sort(xp.concatenate([boundaries, xp.clip(self.features.bounds, boundaries[0], boundaries[-1])]))
        rows = xp.clip(search(boundaries, cuts[:-1], "right") - 1, 0, count - 1)
        lengths = xp.rows(np.diff(boundaries), rows)
        nodes, weights = _gauss(4)
        times = cuts[:-1, None] + xp.diff(cuts)[:, None] * nodes
        # A part of no length may lie on a pole.
        times = xp.where(xp.diff(cuts)[:, None] > 0, times, times[xp.argmax(xp.diff(cuts))])
        lengths = xp.where(lengths > 0, lengths, 1)[:, None]
        shares = xp.diff(cuts)[:, None] / lengths * weights
        add_up = self._traced_sums if self.traced else self._sums
        means, squares = add_up(times.ravel(), shares.ravel(), xp.repeat(rows, len(nodes)), count)
        return (_with_mean_square(means, squares) if self.squared else means).reshape(count, *self.shape)

    def _sums(self, times: np.ndarray, shares: np.ndarray, rows: np.ndarray, count: int) -> tuple[AnyArray, AnyArray]:
        means = np.zeros((count, self.function.size), complex)
        squares = np.zeros(count)
        block = 16 * self.function.block
        for first in range(0, len(times), block):
            part = slice(first, first + block)
            values = np.asarray(self.sample(times[part])).reshape(len(times[part]), -1)
            starts = np.flatnonzero(np.diff(rows[part], prepend=-1))
            means[rows[part][starts]] += np.add.reduceat(values * shares[part, None], starts)
            squares[rows[part][starts]] += np.add.reduceat((abs(values) ** 2).sum(1) * shares[part], starts)
        return means if np.imag(means).any() else np.real(means), squares

    def _traced_sums(self, times: AnyArray, shares: AnyArray, rows: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
        values = self.sample(times).reshape(len(times), -1)
        squares = np.real(values * values.conj()).sum(1) * shares
        return jax.ops.segment_sum(values * shares[:, None], rows, count), jax.ops.segment_sum(squares, rows, count)


def _with_mean_square(means: AnyArray, squares: AnyArray) -> AnyArray:
    """Return the means rescaled to the root mean square, so that the rate of the channel is integrated exactly."""
    own = np.real(means * means.conj()).sum(-1)
    usable = own > np.finfo(real_dtype()).tiny ** 0.5
    return means * xp.sqrt(xp.where(usable, squares, 1) / xp.where(usable, own, 1))[..., None]


def _outside_tails(times: Scalar, tails: AnyArray) -> AnyArray:
    """Return the times, with each one beside a singularity moved to where the function takes its mean there."""
    if not len(tails):
        return xp.asarray(times)
    tail = xp.rows(tails, xp.maximum(search(tails[:, 0], times, "right") - 1, 0))
    return xp.where((times >= tail[..., 0]) & (times <= tail[..., 1]), tail[..., 2], times)


class Regular(TimeFunction):
    """The user's function, evaluated at times that are moved away from its singularities."""

    function: UserFunction
    tails: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    def __call__(self, t: Scalar) -> Array:
        if isinstance(self.function, Host) and is_traced(t):
            # Solvers move the time only along with a factor that is zero, so a first derivative needs no slope.
            return self.function(_outside_tails(frozen(t), self.tails)) + 0 * derivative_only(jnp.asarray(t))
        return self.function(_outside_tails(t, self.tails))


class Series(TimeFunction):
    """A function as one Chebyshev series on each panel. It is all arrays, so a new function needs no compilation."""

    coefficients: Inexact[AnyArray, "panels order entries"]
    starts: Float[AnyArray, " panels"]
    widths: Float[AnyArray, " panels"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def at(self, panel: Index, x: Scalar) -> Array:
        return jnp.asarray(evaluate(jnp.asarray(self.coefficients)[panel], jnp.clip(x, 0, 1))).reshape(self.shape)

    def locate(self, t: Scalar) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the panel that contains t, the position x of t on it, and the panel's width."""
        panel = xp.maximum(search(self.starts, t, "right") - 1, 0)
        width = xp.rows(self.widths, panel)
        width = xp.where(width > 0, width, 1)
        return panel, (t - xp.rows(self.starts, panel)) / width, width

    def __call__(self, t: Scalar) -> Array:
        return self.at(*self.locate(t)[:2])

    def on_host(self, t: Scalar) -> AnyArray:
        """Return the values at t, computed with NumPy in double precision."""
        panel, x, _ = self.locate(np.asarray(t))
        return evaluate(self.coefficients[panel], np.clip(x, 0, 1))


class Averaged(TimeFunction):
    """A function that is averaged within each step, for runs in which a table of all the steps cannot be made."""

    function: TimeFunction
    source: TimeFunction | None
    shape: tuple[int, ...] = eqx.field(static=True)
    squared: bool = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Array:
        return self.function(t)

    def pinned(self, moment: TimePoint) -> TimeFunction:
        nodes, weights = _gauss(2 if self.shape else 4)
        values = jax.vmap(self.function.__call__)(jnp.asarray(moment.time + moment.step * (nodes - 0.5)))
        values = values.reshape(len(nodes), -1)
        mean = (values * weights[:, None]).sum(0)
        if self.squared:
            mean = _with_mean_square(mean, ((values * values.conj()).real.sum(1) * weights).sum())
        return Pinned(mean.reshape(self.shape), moment.time, self.source)


def scan_equation(eq: MasterEquation, ts: AnyArray) -> MasterEquation:
    """Return the equation with each of the user's functions scanned over the span of `ts`."""
    declared = concrete(edges_of(eq))
    eq = map_jump_functions(lambda function: Scanned.of(function, ts, declared, squared=True), eq)
    return map_nodes(lambda f: Scanned.of(f, ts, declared) if isinstance(f, UserFunction) else f, eq, TimeFunction)
