"""What the detectors' currents ask of the step, beyond what the means do.

A current follows √γ⟨L⟩. No mean sees the phase of L, and a weak rate hardly moves one however it changes. But a step
reads ⟨L⟩ at its two ends only, and takes the root of its mean γ, where the current has the mean of the root.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics import xp
from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.transforms.tracing import concrete, frozen
from .._numerics.types import AnyArray, Scalar
from ..baths.levels import commutator
from ..equation.generator import Generator
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import MasterEquation, generator
from ..operators.tensor import embedded
from ..planning.plan import Plan
from ..planning.tabulation import at_times
from ..planning.views import probe_vectors
from ..sites.by_site import SiteGenerator, site_generator
from ..sites.local_neural import block_of

_LEAST_SHARE = 3e-3
"""A long bin averages the error of a fast phase away, but only while a step is shorter than about a radian."""


def _on_whole_space(now: Generator, channels: tuple[int, ...]) -> tuple[Array, Array]:
    """For each measured channel: what stands for L, and for [H, L]."""
    v = ReIm.of(probe_vectors(now.dim))
    images = now.channels(v)[np.array(channels)]
    if (H := now.hamiltonian) is None:
        return images.join(), 0 * images.join()
    return images.join(), (jax.vmap(H.apply)(images) - now.channels(H.apply(v))[np.array(channels)]).join()


def _by_site(now: SiteGenerator, channels: tuple[int, ...]) -> tuple[Array, Array]:
    """The same, with the fields alone. The couplings are in the plan's own frequency."""
    size = max((now.wider or now.single).operators.shape[-1], now.fields.shape[-1])
    parts = []
    for groups in filter(None, (now.single, now.wider)):
        for row, column in np.argwhere(np.isin(groups.channels, channels)):
            support = groups.supports[row]
            levels = tuple(now.dims[site] for site in support)
            fields = (now.fields[site, : now.dims[site], : now.dims[site]] for site in support)
            H = jnp.stack([embedded(field, (k,), levels) for k, field in enumerate(fields)]).sum(0)
            L = groups.operators[row, column, : len(H), : len(H)]
            both = jnp.pad(jnp.stack([L, commutator(H, L)]), [(0, 0), *[(0, size - len(H))] * 2])
            parts.append((groups.channels[row, column], both))
    operators, turned = jnp.stack([both for _, both in sorted(parts, key=lambda part: part[0])], axis=1)
    return operators, turned


@Compiled
def _rates_of_change(
    eq: MasterEquation, times: AnyArray, span: Scalar, channels: tuple[int, ...], block: int | None
) -> tuple[Array, Array]:
    """At each probe, relative to the largest √γ L of the run: how fast H turns it, and how fast it changes."""
    count = len(times) // 2

    def signal(row: Array) -> tuple[Array, Array]:
        now = generator(pin(eq, TimePoint(row, times[row])), times[row])
        L, turned = _on_whole_space(now, channels) if block is None else _by_site(site_generator(now, block), channels)
        amplitudes = root(now.rates[np.array(channels)] * span)[:, None, None]
        return L * amplitudes, turned * span * amplitudes

    def probe(row: Array) -> Array:
        (L, turned), (later, _) = signal(row), signal(row + count)
        slope = (later - L) * divide(span, times[row + count] - times[row])
        return jnp.linalg.norm(jnp.stack([L, turned, slope]), axis=(2, 3))

    sizes, turned, slopes = jnp.nan_to_num(jax.lax.map(probe, jnp.arange(count))).swapaxes(0, 1)
    return divide(turned, sizes.max(0)).max(1), divide(slopes, sizes.max(0)).max(1)


def for_currents(plan: Plan) -> Plan:
    """With the error of the currents, relative to their size, counted in the steps and in `step_error`."""
    problem, probes = plan.problem, plan.probes
    detectors = problem.stepper.detectors
    assert detectors is not None
    times = xp.concatenate([probes.times, probes.partners])
    channels, block = tuple(sorted(set(detectors.channels))), block_of(problem.phi) if problem.by_site else None
    turning, changing = concrete(
        _rates_of_change(frozen(at_times(problem, times).eq), times, plan.span, channels, block)
    )
    turning = turning + problem.by_site * plan.scales.frequency
    bins = xp.diff(problem.ts, prepend=problem.ts[:1]) / plan.span
    share = xp.clip(divide(2, turning * xp.where(bins > 0, bins, 1).min()), _LEAST_SHARE, 1)
    # The trapezoidal rule errs by (ωh)²/12 and the root by half as much. A slope counts as h²/8.
    slope = plan.scales.slope + 8 * (share * turning**2 / 12 + changing**2 / 24)
    return plan._replace(scales=plan.scales._replace(slope=slope))
