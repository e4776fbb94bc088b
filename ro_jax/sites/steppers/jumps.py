"""Jumps on a register's state vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays.reim import ReIm
from ..._numerics.types import Scalar
from ...core.stepper import Batch, StepInfo
from ...equation.in_time.functions import TimePoint
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...execution.chunks import Tuning
from ...kernel.starts import Chunk
from ...kernel.transformation import widest_layer
from ...operators.tensor import size_on
from ..by_site import channel_sites
from ..kernel.circuit import Circuit, has_only_fields, layers_of
from ..kernel.no_jumps import groups_for_few
from ..kernel.passes import Register, all_groups, single_states
from ..kernel.sweep import Sweep, first_marginals, summed
from ..operators.arranged import Arranged
from .base import RegisterStepper

WORKSPACE = 12
"""The real numbers that a step holds for each amplitude."""
_SHARED = 2**13
"""A CPU takes longer kets singly. Several overflow its cache, and moving their axes then takes seven times as long."""


class RegisterJumpStepper(RegisterStepper):
    """A step is half of the circuit that stands for H, the groups of channels in turn, and the other half."""

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment = batch.moment(t, dt)
        sweep = Sweep(self, batch.streams, moment)
        H = sweep.now.hamiltonian
        layers = layers_of(H)
        # Fields cost nothing in the matrices that the sites get anyway.
        sites_take_fields = bool(layers) and has_only_fields(layers[-1]) and self.order == 2
        sweep = sweep if sites_take_fields else sweep.without_fields()
        circuit = Circuit(H, layers[:-1] if sites_take_fields else layers, self.order, dt, sweep.half_step)

        kets, marginals = circuit.half(Arranged.of(batch.state.kets, H.dims), second=False), batch.state.marginals
        if self.by_channel and self.execution.skips_idle_work:
            psi, outcome = groups_for_few(sweep, kets.kets(), marginals)
            kets = Arranged.of(psi, H.dims)
        else:
            kets, marginals, outcomes = all_groups(sweep, kets, marginals)
            outcome = summed(outcomes)
        return self.finish(batch, Register(circuit.half(kets, second=True).kets(), marginals), outcome, moment)

    def rate_operator(self, psi: ReIm, moment: TimePoint) -> tuple[Array, Array, Array]:
        """Each group of channels has jumps of its own, and the drifts add up."""
        sweep = Sweep(self, Chunk.first(1, np.zeros(2, np.uint32)).streams, moment).without_fields()
        marginals, dims = first_marginals(single_states(psi, self.dims)), sweep.now.dims
        parts = []
        for groups, stacked in ((sweep.now.single, sweep.single()), (sweep.now.wider, sweep.wider(backward=False))):
            for i, support in enumerate(() if groups is None else groups.supports):
                group = jax.tree.map(lambda rows, i=i: rows[i], stacked)
                # These are the places of a ket's entries, with the group's sites first.
                places = np.moveaxis(np.arange(psi.shape[0]).reshape(dims), support, range(len(support)))
                places = places.reshape(-1, places[(0,) * len(support)].size)
                padding = (0, group.operators.shape[-1] - len(places)), (0, 0), (0, 0)
                R = sweep.flow(group, None, marginals).rate_operator(
                    psi[places].map(lambda a, p=padding: jnp.pad(a, p))
                )
                rates, targets = R.branches()
                kets = ReIm.concatenate([targets, R.drift[None]]).join()
                kets, h = kets.reshape(len(kets), -1)[:, np.argsort(places, None)], sweep.length_of(group)
                parts.append((rates[:, 0] / h, kets[:-1], kets[-1:] / h))
        rates, targets, drifts = map(jnp.concatenate, zip(*parts, strict=True))
        return rates, targets, drifts.sum(0)

    def encode(self, psi: ReIm) -> Register:
        return Register(psi, first_marginals(single_states(psi, self.dims)))

    def decode(self, states: Register) -> ReIm:
        return states.kets

    def measure(self, states: Register, observables: Observables, save: TimePoint) -> Array:
        return self.measure_kets(states.kets, observables, save)

    def tuning(self, rows: int) -> Tuning:
        d = self.eq.dim
        widest = max(size_on(site_dims(self.eq) or (), support) for support in channel_sites(self.eq))
        return Tuning(
            numbers=max(2 * d, 8 * widest_layer(self.phi), 32 * max(self.dims) ** 2),
            workspace=WORKSPACE * d + 48 * widest**2,
            least_lanes=min(32, max(2**15 // d, 1)),
            cpu_lanes=1 if d > _SHARED else None,
            pilot=32 if d <= 2**10 else 8 if d <= _SHARED else 2 if d <= 2**16 else 1,
            training_pace=0.15,
            resolved_jumps=0.5 * len(self.dims),
            stored_numbers=0.1 * d * len(self.dims),
        )
