"""A representation of states: all that the solvers know about one."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import select
from .._numerics.types import Scalar
from ..equation.in_time.functions import Moment, pin
from ..equation.master import MasterEquation, generator
from ..equation.observables import Observables
from ..equation.states import Start
from ..operators.base import Operator
from ..phi.unraveling import Unraveling
from ..sites.operators.site_states import Kets
from .detection import Apparatus, of_generator
from .flow import Flow, State
from .propagator import Cache, Loops
from .starts import Streams, draw_kets
from .step import Outcome, advance


class Method(NamedTuple):
    """The choices that shape the compiled step."""

    kind: "type[Backend[PyTree]]"
    bond: int | None = None
    branchless: bool = False
    """On an accelerator a branch, or a loop whose length is computed, makes the host wait. So there are none."""
    thinned: bool = True
    """Whether negative rates may be looked for at random steps only."""
    angle: float | None = None
    """Without branches: a bound on how far H turns a ket in half a step, if one is known."""
    light: bool = False
    """See `Workload`."""
    order: int = 2
    """Of the splitting of a register's H."""
    paired: bool = False
    """Whether trajectories diffuse in pairs of opposite noise."""
    bra: bool = False
    """Whether each is a ket and a bra."""

    @property
    def members(self) -> int:
        """The trajectories that make one independent sample."""
        return 1 + self.paired

    def backend(self, eq: MasterEquation, unraveling: Unraveling, *, differentiable: bool = False) -> "Backend[PyTree]":
        return self.kind(eq, unraveling, differentiable, self)


class Tuning(NamedTuple):
    """What suits a representation, in sampling and in learning. These change the speed, and no mean."""

    numbers: int
    """The size of the largest array that a step holds for one trajectory."""
    least_lanes: int
    """Fewer trajectories than this are padded, where idle ones cost less than another compilation."""
    pilot: int
    """Trajectories in the pilot run."""
    training_pace: float
    """The largest rate × step in training."""
    resolved_activity: float
    """Training is penalised for more expected jumps than this in a step."""
    rough: bool
    """Whether eigenvalues cross, so that training has to steady its gradient."""
    stored_numbers: float
    """What training stores of a trajectory's step, or infinity if recomputing the step is always faster."""
    workspace: int = 0
    """All that a step holds for one trajectory, where that is far more than `numbers`."""
    one_at_a_time: bool = False
    """Whether a CPU is fastest with a single trajectory in a chunk."""


class Backend(eqx.Module, Generic[State]):
    """An equation and an unraveling on one representation. A state is any pytree, and may hold several kets.

    `differentiable` trades the shortcuts that reverse mode cannot follow for ones that it can.
    """

    by_site: ClassVar[bool] = False
    """Whether it is stepped site by site."""
    highest_order: ClassVar[int] = 2
    eq: MasterEquation
    unraveling: Unraveling
    differentiable: bool = eqx.field(static=True)
    method: Method = eqx.field(static=True)

    @property
    def loops(self) -> Loops:
        return Loops(self.differentiable, self.method.angle)

    def start(self, start: Start, streams: Streams) -> tuple[State, Float[Array, " n"]]:
        """The first state of each trajectory, and zero with the derivative of its log-probability."""
        psi, score = draw_kets(start, streams)
        return self.encode(psi), score

    @abc.abstractmethod
    def encode(self, psi: ReIm) -> State:
        """From kets of shape (d, n)."""

    @abc.abstractmethod
    def decode(self, x: State) -> ReIm: ...

    @abc.abstractmethod
    def step(
        self, x: State, cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[State, Cache | None, Outcome]: ...

    def measure(self, x: State, observables: Observables, save: Moment) -> Float[Array, "rows n"]:
        psi = self.decode(x)
        return observables.measure_on(self.states_of(psi), save, psi.shape[1])

    def states_of(self, psi: ReIm) -> Kets:
        return Kets(psi)

    def bras(self, x: State) -> ReIm | None:
        """The χ, if a state is |ψ⟩⟨χ|."""
        return None

    def acted_on(self, x: State, operators: Sequence[Operator], amounts: ReIm) -> tuple[State, Float[Array, " n"]]:
        """Σ_k amounts_k A_k ψ with norm 1, and the squared norm that it had. Where that is zero, any state."""
        psi = self.decode(x)
        image = ReIm.added(operator.apply(psi) * amounts[k] for k, operator in enumerate(operators))
        squares = image.squared_norm()
        inverse = divide(1, root(squares))
        return self.encode(select(inverse == 0, psi, image * inverse)), squares

    def truncation(self, x: State) -> Float[Array, "2 n"] | None:
        """If states are truncated: the discarded weight, and an estimate of the error that this leaves."""
        return None

    @property
    def has_kets(self) -> bool:
        """Whether the states are kets, and `decode` can afford to write them out."""
        return True

    @abc.abstractmethod
    def tuning(self, rows: int) -> Tuning:
        """For a run that measures `rows` numbers."""

    def empty_cache(self, *, for_any_step: bool = False) -> Cache | None:
        """What is kept of the propagator. One `for_any_step` is complete, and never changes."""
        return None


class WholeBackend(Backend[State]):
    """One rate operator for the whole state. Reverse jumps need that."""

    @abc.abstractmethod
    def infidelity(self, a: State, b: State) -> Array:
        """1 − |⟨a|b⟩|² for batches that broadcast, free of cancellation where it is small."""

    @abc.abstractmethod
    def flow(self, moment: Moment, cache: Cache | None = None, left: Scalar = 1.0) -> tuple[Flow[State], Cache | None]:
        """The equation frozen over one step, with the share `left` of each rate."""

    def step(
        self, x: State, cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[State, Cache | None, Outcome]:
        bits, more_bits = streams.words(moment.number)
        if (detectors := self.unraveling.detectors) is None:
            flow, cache = self.flow(moment, cache)
            x, outcome = advance(flow, x, bits, straight_through=straight_through)
            return x, cache, outcome

        now = generator(pin(self.eq, moment), moment.time)
        slots = 1 + np.arange(len(detectors.channels))
        apparatus = Apparatus.of(detectors, slots, np.arange(len(now.rates)), now.rates, moment.step)
        flow, cache = self.flow(moment, cache, apparatus.left)

        def jumps(psi: ReIm) -> tuple[ReIm, Outcome]:
            x, outcome = advance(flow, self.encode(psi), bits, straight_through=straight_through)
            return self.decode(x), outcome

        psi, outcome = apparatus.around(jumps, of_generator(now), ReIm.dot, self.decode(x), more_bits)
        return self.encode(psi), cache, outcome
