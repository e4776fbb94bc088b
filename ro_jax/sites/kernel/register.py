"""A register as one state vector, on which only small matrices act."""

from typing import ClassVar

from ..._numerics.arrays.reim import ReIm
from ...equation.in_time.functions import Moment
from ...equation.master import site_dims
from ...kernel.backend import Backend, Tuning
from ...kernel.propagator import Cache
from ...kernel.starts import Streams
from ...kernel.step import Outcome
from ...operators.tensor import Dims, size_on
from ..by_site import channel_sites
from ..operators.arranged import Arranged
from ..operators.site_states import Kets
from ..operators.site_sum import joined_dims
from .circuit import Circuit, has_only_fields, layers_of
from .passes import Register, all_groups, by_products, single_states
from .quiet import mostly_quiet
from .sweep import Sweep, first_marginals, summed

WORKSPACE = 12
"""The real numbers that a step holds for each amplitude."""
_SHARED = 2**13
"""Longer kets go singly. Several overflow the cache, and moving their axes then takes seven times as long."""


class RegisterBackend(Backend[Register]):
    by_site: ClassVar[bool] = True
    highest_order: ClassVar[int] = 4

    @property
    def dims(self) -> Dims:
        return joined_dims(site_dims(self.eq) or (), self.unraveling.block)

    def encode(self, psi: ReIm) -> Register:
        return Register(psi, first_marginals(single_states(psi, self.dims)))

    def decode(self, x: Register) -> ReIm:
        return x.kets

    def states_of(self, psi: ReIm) -> Kets:
        return Kets(psi, by_products(self.method, self.eq.dim))

    def step(
        self, x: Register, cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[Register, None, Outcome]:
        sweep = Sweep(self, streams, moment, straight_through=straight_through, levelled=False)
        H = sweep.now.hamiltonian
        layers = layers_of(H)
        # Fields cost nothing in the matrices that the sites get anyway.
        turns = bool(layers) and has_only_fields(layers[-1]) and self.method.order == 2
        sweep = sweep if turns else sweep.without_fields()
        circuit = Circuit(H, layers[:-1] if turns else layers, self.method.order, moment.step, sweep.half_step)
        kets = circuit.half(Arranged.of(x.kets, H.dims), second=False)
        marginals = x.marginals
        if self.unraveling.cut_by == "channel" and not (self.differentiable or self.method.branchless):
            psi, outcome = mostly_quiet(sweep, kets.kets(), marginals)
            kets = Arranged.of(psi, H.dims)
        else:
            kets, marginals, outcomes = all_groups(sweep, kets, marginals)
            outcome = summed(outcomes)
        return Register(circuit.half(kets, second=True).kets(), marginals), None, outcome

    def tuning(self, rows: int) -> Tuning:
        d = self.eq.dim
        widest = max(size_on(site_dims(self.eq) or (), support) for support in channel_sites(self.eq))
        return Tuning(
            numbers=max(2 * d, 8 * self.unraveling.width, 32 * max(self.dims) ** 2),
            least_lanes=min(32, max(2**15 // d, 1)),
            pilot=32 if d <= 2**10 else 8 if d <= _SHARED else 2 if d <= 2**16 else 1,
            training_pace=0.15,
            resolved_activity=0.5 * len(self.dims),
            rough=True,
            stored_numbers=0.1 * d * len(self.dims),
            workspace=WORKSPACE * d + 48 * widest**2,
            one_at_a_time=d > _SHARED,
        )
