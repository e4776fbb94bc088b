"""Coefficients given as data: interpolated samples and piecewise-constant values."""

from collections.abc import Sequence
from contextvars import ContextVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import as_times, check_choice
from ..._numerics import xp
from ..._numerics.transforms.tracing import frozen, is_traced, known, nodes_of
from ..._numerics.types import AnyArray, Scalar
from ..reading.arrays import as_array
from ..types import MatrixLike, TimesLike
from .functions import Transparent

# While an equation is read, a `Piecewise` called from inside a user's function reports its edges here.
seen_edges: ContextVar[list[AnyArray] | None] = ContextVar("seen_edges", default=None)


def _read_table(
    times: TimesLike, values: Sequence[complex] | MatrixLike, name: str, extra_times: int
) -> tuple[AnyArray, AnyArray]:
    """Return the checked times and values of a table, which has `extra_times` more times than values."""
    times = as_times(times, name)
    values = as_array(values, "values")
    numbers = known(times)
    if times.size < 2 or (numbers is not None and (np.diff(numbers) == 0).any()):
        raise ValueError(f"`{name}` must hold two or more distinct times, none of them repeated")
    if values.shape[:1] != (times.size - extra_times,):
        raise ValueError(
            f"`values` must have length {times.size - extra_times} for {times.size} `{name}`, got shape {values.shape}"
        )
    return times, values


def _interval(times: AnyArray, t: Scalar) -> Array:
    """Return the index of the interval between `times` that holds t, or of the nearest one."""
    return jnp.clip(jnp.searchsorted(jnp.asarray(times), t, side="right") - 1, 0, times.shape[0] - 2)


class Tabulated(Transparent):
    """A coefficient interpolated between samples, and differentiable in them.

    Args:
        times: increasing sample times. They must cover the run.
        values: one number, or one matrix, for each time.
        interpolation: "cubic" for the not-a-knot spline that SciPy and QuTiP use, or "linear".

    Examples:
        >>> float(ro.Tabulated([0, 2], [1, 3], "linear")(0.5))
        1.5
    """

    times: AnyArray
    values: AnyArray
    interpolation: str = eqx.field(static=True)

    def __init__(self, times: TimesLike, values: Sequence[complex] | MatrixLike, interpolation: str = "cubic") -> None:
        check_choice(interpolation, "interpolation", ("cubic", "linear"))
        self.times, self.values = _read_table(times, values, "times", 0)
        self.interpolation = interpolation

    def __call__(self, t: Scalar) -> Array:
        """The value at `t`. Outside the table this is an error, or NaN if `t` is traced."""
        if not is_traced(t):
            self.check_covers(np.min(t), np.max(t), "the table")
        return _interpolate(self, t)

    @property
    def _end_tolerance(self) -> Scalar:
        return 1e-6 * (self.times[-1] - self.times[0])

    def check_covers(self, first: Scalar, last: Scalar, name: str) -> None:
        """Raise an error unless the table covers the times from `first` to `last`. Traced times are not checked."""
        times = known(self.times)
        slack = frozen(self._end_tolerance)
        if times is not None and not is_traced(first, last) and (first < times[0] - slack or last > times[-1] + slack):
            raise ValueError(
                f"{name} covers t = {times[0]:g} to {times[-1]:g}, but is needed from {first:g} to {last:g}. "
                "Extend the table or shorten `ts`."
            )


@jax.jit
def _interpolate(table: Tabulated, t: Scalar) -> Array:
    times = table.times
    values = table.values
    widths = jnp.diff(times)
    shape = jnp.shape(t) + (1,) * (values.ndim - 1)
    i = _interval(times, t)
    x = ((t - times[i]) / widths[i]).reshape(shape)
    value = (1 - x) * values[i] + x * values[i + 1]
    if table.interpolation == "cubic" and times.size > 2:
        widths = widths / widths.mean()
        bend = _second_derivatives(widths, values.reshape(times.size, -1)).reshape(values.shape)
        value -= widths[i].reshape(shape) ** 2 * x * (1 - x) * ((2 - x) * bend[i] + (1 + x) * bend[i + 1]) / 6
    inside = (t >= times[0] - table._end_tolerance) & (t <= times[-1] + table._end_tolerance)
    return jnp.where(inside.reshape(shape), value, jnp.nan)


def _second_derivatives(h: Array, y: AnyArray) -> Array:
    """Return the second derivatives at the nodes of the not-a-knot spline through `y`, with node spacings `h`."""
    rhs = 6 * jnp.diff(jnp.diff(y, axis=0) / h[:, None], axis=0)
    if h.size == 2:
        return jnp.repeat(rhs / (3 * h.sum()), 3, axis=0)
    # A continuous third derivative at the second node from each end eliminates the end values.
    first = h[0] / h[1]
    last = h[-1] / h[-2]
    middle = (2 * (h[:-1] + h[1:])).at[0].add(h[0] * (1 + first)).at[-1].add(h[-1] * (1 + last))
    upper = h[1:].at[0].add(-h[0] * first).at[-1].set(0)
    lower = h[:-1].at[-1].add(-h[-1] * last).at[0].set(0)
    lower, middle, upper = (band.astype(rhs.dtype) for band in (lower, middle, upper))
    inner = jax.lax.linalg.tridiagonal_solve(lower, middle, upper, rhs)
    ends = (1 + first) * inner[0] - first * inner[1], (1 + last) * inner[-1] - last * inner[-2]
    return jnp.concatenate([ends[0][None], inner, ends[1][None]])


class Piecewise(Transparent):
    """A coefficient that is `values[k]` from `edges[k]` up to `edges[k + 1]`, and zero outside.

    The solvers' steps land on the edges, so a pulse shorter than a step is not missed.

    Args:
        edges: n + 1 increasing times.
        values: n numbers, or n matrices.

    Examples:
        >>> ro.Piecewise([0, 1, 2], [5, 7])(np.array([0.5, 1.5, 2.5])).tolist()
        [5.0, 7.0, 0.0]
    """

    edges: AnyArray
    values: AnyArray

    def __init__(self, edges: TimesLike, values: Sequence[complex] | MatrixLike) -> None:
        self.edges, self.values = _read_table(edges, values, "edges", 1)

    def __call__(self, t: Scalar) -> Array:
        if (seen := seen_edges.get()) is not None:
            seen.append(self.edges)
        inside = jnp.asarray((t >= self.edges[0]) & (t < self.edges[-1]))
        inside = inside.reshape(inside.shape + (1,) * (self.values.ndim - 1))
        return jnp.where(inside, jnp.asarray(self.values)[_interval(self.edges, t)], 0)


def knots_of(tree: object) -> list[AnyArray]:
    """Return the times of every `Tabulated` and the edges of every `Piecewise` in a pytree."""
    return [table.times for table in nodes_of(tree, Tabulated)] + [piece.edges for piece in nodes_of(tree, Piecewise)]


def sorted_edges(groups: Sequence[AnyArray]) -> AnyArray:
    """Return the distinct times in several arrays, in increasing order."""
    return xp.distinct(xp.concatenate([np.zeros(0), *groups]))
