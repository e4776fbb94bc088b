"""Integrating a linear equation between any two times, with derivatives of every order.

A likelihood needs far more digits than a mean of trajectories does, and its clicks fall anywhere. So the steps are of
high order, and those of one shared grid are cut at each record's own times.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays.chebyshev import NODES
from .._numerics.arrays.guarded import divide
from .._numerics.arrays.irregular import irregular
from .._numerics.machine.platform import einsum
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.tracing import search
from .._numerics.types import AnyArray, Scalar
from ..execution.base import Execution
from ..execution.grid import Grid, Spacing, make_grid
from ..execution.recomputing import largest
from .states import Filter, Linear

_TERMS, _SERIES_TURN = 14, 1.5
"""A constant equation takes a Taylor series, which then misses 3e-10 of the fastest mode in a step."""
_RUNGE_KUTTA_TURN, _STEPS_A_PANEL = 0.5, 6
"""Any other takes Dormand and Prince's rule of order 8, which then misses about as much."""
_SHORT_RUN = 30.0
"""In radians. The errors of the steps add up, so a longer run takes shorter ones, and misses no more in all."""
_POWERS = 12
"""The growth in one of so many products is within a fifth of the fastest mode's."""
MOST_STEPS = 1024
"""Between two events, in a loop that can be differentiated."""


def panel_times(bounds: AnyArray, *, constant: bool) -> Float[Array, "panels nodes"]:
    return jnp.asarray(bounds[:-1, None] + jnp.diff(bounds)[:, None] * (np.array([0.5]) if constant else NODES))


def grid_for(
    slope_at: Callable[[Scalar], Linear], size: int, bounds: AnyArray, most: float, *, constant: bool
) -> tuple[Grid, Array]:
    """Between two `bounds` the equation is a polynomial. If it asks for more than the `most` steps, the flag says so,
    and the grid has next to none.
    """

    def fastest(t: Array) -> Array:
        slope = slope_at(t)

        def power(x: Array, _: None) -> tuple[Array, Array]:
            image = slope(x)
            growth = jnp.linalg.norm(image)
            return divide(image, growth), growth

        first = jnp.asarray(irregular(size), real_dtype())
        return jax.lax.scan(power, first / jnp.linalg.norm(first), length=_POWERS)[1].max()

    times, widths = panel_times(bounds, constant=constant), jnp.diff(bounds)
    turns = jax.lax.map(fastest, times.ravel()).reshape(times.shape).max(1) * widths
    turn, order = (_SERIES_TURN, _TERMS) if constant else (_RUNGE_KUTTA_TURN, 8)
    turn *= jnp.maximum(turns.sum() / _SHORT_RUN, 1) ** (-1 / order)
    counts = jnp.where(widths > 0, turns / turn + (1 if constant else _STEPS_A_PANEL), 1)
    is_long = ~(counts.sum() <= most)
    spacing = Spacing(bounds[1:-1], jnp.where(widths > 0, widths / jnp.where(is_long, 1, counts), 1))
    return make_grid(bounds[np.array([0, -1])], bounds[1:-1], spacing), is_long


class Rescaled(NamedTuple):
    """The state is x · exp(scale). `underflows` says whether an entry of x has been about to."""

    x: Array
    scale: Array
    underflows: Array

    def then(self, state: Filter, x: Array) -> "Rescaled":
        x, scale = state.rescaled(x)
        is_faint = (x != 0) & (abs(x) < jnp.finfo(x.dtype).tiny / epsilon())
        return Rescaled(x, self.scale + scale, self.underflows | is_faint.any())

    @staticmethod
    def of(x: Array) -> "Rescaled":
        return Rescaled(x, jnp.zeros((), real_dtype()), jnp.bool_(False))


class Steps(NamedTuple):
    state: Filter
    grid: Grid
    constant: bool
    execution: Execution

    def _index(self, t: Scalar) -> Array:
        grid, j = self.grid, search(self.grid.knots, t, "right") - 1
        return jnp.asarray(grid.firsts[j] + jnp.floor(divide(t - grid.knots[j], grid.widths[j])), jnp.int32)

    def _boundary(self, i: Array) -> Array:
        grid, j = self.grid, self.grid.interval(i)
        return jnp.asarray(grid.knots[j] + (i - grid.firsts[j]) * grid.widths[j])

    def count(self, start: Scalar, end: Scalar) -> Array:
        return jnp.maximum(self._index(end) - self._index(start), 0) + (end > start)

    def evolved(self, slope_at: Callable[[Scalar], Linear], carry: Rescaled, start: Scalar, end: Scalar) -> Rescaled:
        first, count = self._index(start), self.count(start, end)

        def one(i: Array, carry: Rescaled) -> Rescaled:
            a, b = (jnp.where(k == 0, start, jnp.where(k >= count, end, self._boundary(first + k))) for k in (i, i + 1))
            return carry.then(self.state, self._step(slope_at, carry.x, a, b))

        return self.execution.loop(largest(count), MOST_STEPS, one, carry)

    def _step(self, slope_at: Callable[[Scalar], Linear], x: Array, a: Array, b: Array) -> Array:
        h = b - a
        if self.constant:
            slope = slope_at(self.grid.knots[0])
            return jax.lax.scan(lambda y, k: (x + h / k * slope(y), None), x, jnp.arange(_TERMS, 0.0, -1))[0]
        rule = scipy.integrate.DOP853
        # A jump at an end of the step lies outside it.
        margin = jnp.minimum(16 * epsilon() * abs(self.grid.knots).max(), h / 2)

        def stage(slopes: Array, at: PyTree) -> tuple[Array, None]:
            i, node, row = at
            slope = slope_at(jnp.clip(a + node * h, a + margin, b - margin))
            return slopes.at[i].set(h * slope(x + einsum("s,s...->...", row, slopes))), None

        slopes = jnp.zeros((len(rule.C), *x.shape), x.dtype)
        return x + einsum(
            "s,s...->...", rule.B, jax.lax.scan(stage, slopes, (np.arange(len(rule.C)), rule.C, rule.A))[0]
        )
