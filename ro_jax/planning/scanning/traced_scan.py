"""The scan of a function whose values are abstract, as under `jit`. It runs in the compiled program.

It halves panels as `scan` quarters them, but has a fixed number of them, and does not tell a jump
or a singularity from anything else that is sharp.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._numerics.arrays.guarded import divide
from ..._numerics.machine.precision import epsilon, real_dtype
from ..._numerics.transforms.tracing import search
from ..._numerics.types import AnyArray
from ...equation.in_time.functions import Traceable, UserFunction
from ..problem import span_of
from .closer import Look, closer_look
from .panels import Features, Panels, Sketch

_PANELS = 2048
"""Compiled code needs a fixed number of panels. A jump takes about 30 of them."""
_ROUNDS = 44
"""The most rounds of bisection. They narrow a panel down to the rounding error of double precision."""


def traced_scan(function: UserFunction, ts: AnyArray, declared: AnyArray, *, opaque: bool) -> Features:
    sketch = Sketch(function)
    ts = jnp.asarray(ts, real_dtype())
    first = ts[0]
    last = ts[-1]
    span = span_of(ts)
    even = jnp.asarray(sketch.scan_times(first, last))
    times = jnp.concatenate([even, ts])
    samples = stop_gradient(sketch(times))
    scanned = jnp.nan_to_num(samples[: len(even)], posinf=0, neginf=0)
    more, unseen = closer_look(function, ts, even, scanned) if opaque and isinstance(function, Traceable) else Look(ts)
    times, samples = jnp.append(times, more), jnp.concatenate([samples, stop_gradient(sketch(more))])
    size = jnp.abs(scanned).max(1).mean()
    size = jnp.where(size > 0, size, 1e-8 * jnp.abs(jnp.nan_to_num(samples, posinf=0, neginf=0)).max())
    spare = _PANELS if function.size <= 64 else _PANELS // 16

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        bounds, _, _, rounds = state
        panels = Panels(bounds[:-1], bounds[1:], epsilon(), span)
        values = jnp.nan_to_num(stop_gradient(sketch(panels.times())), posinf=0, neginf=0)
        series, error = panels.fit(values)
        index = jnp.clip(search(bounds, times, "right") - 1, 0, len(bounds) - 2)
        error = jnp.asarray(error).at[index].max(panels.misfits(series, index, times, samples))
        wrong = (error > panels.allowed(values, size)) & (panels.widths > 0)
        chosen = wrong & panels.divisible
        chosen &= jnp.cumsum(chosen) < (bounds == last).sum()
        middles = jnp.where(chosen, (panels.left + panels.right) / 2, last)
        # The largest misfit would count the value at a pole. The typical size of the last terms does not.
        missed = jnp.where(wrong, jnp.abs(series[:, -4:]).max((1, 2)) * panels.widths, 0).sum()
        return jnp.sort(jnp.concatenate([bounds, middles]))[: len(bounds)], chosen.any(), missed, rounds + 1

    bounds = jnp.sort(jnp.concatenate([first[None], jnp.clip(declared, first, last), jnp.full(spare, last)]))
    start = bounds, jnp.array(True), jnp.zeros((), real_dtype()), jnp.array(0)
    bounds, _, missed, _ = jax.lax.while_loop(lambda state: state[1] & (state[3] < _ROUNDS), halve, start)
    return Features(stop_gradient(bounds), unresolved=stop_gradient(divide(missed, size * span)), unseen=unseen)
