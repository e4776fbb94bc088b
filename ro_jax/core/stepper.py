"""A stepper advances a batch of weighted trajectories. Every solver of trajectories is a loop around one."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count, as_key, check_bytes
from .._numerics import xp
from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Workload
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.refusals import not_differentiable
from .._numerics.transforms.tracing import concrete, replaced, select
from .._numerics.types import AnyArray, Scalar
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import TimePoint
from ..equation.master import MasterEquation, site_dims, structure_of_equation
from ..equation.observables import Listed, Observables, as_observables
from ..equation.reading.structure import Structure
from ..equation.states import Start, as_start
from ..equation.sums import OperatorSum, on_whole_space
from ..equation.types import KeyLike, ObservablesLike, StateLike
from ..execution.base import Execution
from ..execution.chunks import Tuning
from ..execution.cpu import Cpu
from ..kernel.propagator import Cache
from ..kernel.screening import Screening, Thinning
from ..kernel.starts import Chunk, Streams, draw_kets
from ..kernel.step import Outcome
from ..kernel.transformation import Detectors
from ..operators.base import Operator
from ..results.failure import Failure
from .jump_log import JumpLog

_NO_SCORE = "this stepper has no derivative, because it gives `Batch.advanced` no `log_probability`."


class StepInfo(NamedTuple):
    """What one step did. From a `Stepper`, each has a first axis over the trajectories.

    Attributes:
        weight: the factor to multiply the trajectory's weight by. It is 1 where R ≥ 0.
        negative_mass: ∫ tr R⁻ dt over the step.
        direct_jumps: how many jumps were made at positive rates.
        reverse_jumps: the same at negative rates.
        log_probability: of the outcome, for a likelihood-ratio gradient.
        channel: with `ro.phi.Counting`, the position of the first channel that clicked. Otherwise −1.
        clicks: with `Counting`, the jumps that were seen in each channel, of shape (channels,).
        currents: with `Homodyne` or `Heterodyne`, the mean currents over the step, of shape (detectors,).
    """

    weight: Float[Array, "..."]
    negative_mass: Float[Array, "..."]
    direct_jumps: Float[Array, "..."]
    reverse_jumps: Float[Array, "..."]
    log_probability: Float[Array, "..."]
    channel: Int[Array, "..."]
    clicks: Int[Array, "... channels"] | None
    currents: Float[Array, "... detectors"] | None
    outcome: Outcome | None = None

    @staticmethod
    def of(outcome: Outcome, dt: Scalar, channel_count: int) -> "StepInfo":
        """The public account of the kernel's `outcome`, which it keeps for the solvers' diagnostics."""
        channel, clicks = jnp.full(len(outcome.mass), -1, jnp.int32), None
        if outcome.channels is not None:
            jumped = outcome.clicks != 0
            channels = jnp.where(jumped, outcome.channels, -1).astype(jnp.int32)
            channel = jnp.take_along_axis(channels, jumped.argmax(0)[None], 0)[0]
            clicks = outcome.clicks_by_channel(channel_count)
        growth = 2 * outcome.mass + (0 if outcome.excess is None else outcome.excess)
        return StepInfo(
            weight=_sign(outcome.reverse_jumps) * jnp.exp(growth),
            negative_mass=outcome.mass,
            direct_jumps=outcome.jumps - outcome.reverse_jumps,
            reverse_jumps=outcome.reverse_jumps,
            log_probability=outcome.log_probability,
            channel=channel,
            clicks=clicks,
            currents=None if outcome.charges is None else divide(outcome.charges, dt).T,
            outcome=outcome,
        )


def _sign(reverse_jumps: Array) -> Array:
    """Each jump at a negative rate flips the sign of the weight."""
    return (1 - 2 * (stop_gradient(reverse_jumps).astype(jnp.int32) & 1)).astype(reverse_jumps.dtype)


class Batch(NamedTuple):
    """Trajectories, with their weights and their random numbers, as a pytree.

    In a stepper of your own, `batch.state` holds the unit kets, of shape (ntraj, d). The built-in steppers keep other
    forms there, so read those with `Stepper.kets`.
    """

    state: PyTree
    mass: Float[Array, " n"]
    """∫ tr R⁻ dt so far."""
    excess: Float[Array, " n"]
    """What ln|w| has gained beyond twice the mass."""
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    score: Float[Array, " n"]
    """Zero, with the derivative of the log-probability of the path so far."""
    streams: Streams
    steps: Int[Array, ""]
    """The number of steps so far. It selects the next random numbers, and the row of the equation's tables."""
    cache: Cache | None = None
    log: JumpLog | None = None

    @staticmethod
    def of(state: PyTree, streams: Streams, score: Scalar = 0.0, cache: Cache | None = None) -> "Batch":
        zeros = jnp.zeros(len(streams.numbers), real_dtype())
        return Batch(state, zeros, zeros, zeros, zeros, zeros + score, streams, jnp.int32(0), cache)

    @property
    def sign(self) -> Float[Array, " n"]:
        return _sign(self.reverse_jumps)

    @property
    def log_weight(self) -> Float[Array, " n"]:
        return 2 * self.mass + self.excess

    @property
    def weights_at_fixed_jumps(self) -> Float[Array, " n"]:
        return self.sign * jnp.exp(self.log_weight)

    @property
    def weights(self) -> Float[Array, " n"]:
        """The signed weights, of shape (ntraj,). With `gradient="score"` they carry the derivative of the jumps'
        probabilities, even where they are all 1, so any mean that they weigh has an unbiased derivative.
        """
        return self.weights_at_fixed_jumps * (1 + self.score)

    def random_keys(self) -> PRNGKeyArray:
        """A JAX key for each trajectory's next step, of shape (ntraj,).

        It depends on the run's key, on the trajectory's number and on the step's number alone. That is what lets a
        run be cut into chunks, and resume from a checkpoint.
        """
        return self.streams.jax_keys(self.steps)

    def advanced(
        self,
        kets: Complex[Array, "ntraj d"],
        jumped: Array,
        expected_jumps: Float[Array, " ntraj"],
        log_probability: Float[Array, " ntraj"] | None = None,
    ) -> tuple["Batch", StepInfo]:
        """What the `step` of a stepper of your own returns: the batch one step later, and the account of that step.

        Every weight stays 1, so such a stepper cannot take negative rates. Its derivatives are those of
        `gradient="score"`.

        Args:
            kets: the new unit kets.
            jumped: whether each trajectory has jumped, or how often.
            expected_jumps: its total rate of jumps times the step. The solvers choose the step from this, and widen
                the error bars where jumps are rare.
            log_probability: the logarithm of the probability of what it did. Without this there is no derivative.
        """
        outcome = Outcome.of_jumps(jumped, expected_jumps)._replace(pace=stop_gradient(expected_jumps))
        if log_probability is None:
            return self.with_outcome(not_differentiable(kets, _NO_SCORE), outcome), StepInfo.of(outcome, 1.0, 0)
        outcome = outcome._replace(log_probability=log_probability)
        return self.with_outcome(kets, outcome).with_score(outcome), StepInfo.of(outcome, 1.0, 0)

    def moment(self, t: Scalar, dt: Scalar) -> TimePoint:
        """The next step, from t to t + dt, as the functions of time see it."""
        return TimePoint(self.steps, t + dt / 2, dt, self.steps)

    def with_outcome(self, state: PyTree, outcome: Outcome) -> "Batch":
        """The batch one step later, with the outcome added to its counts. `PhiStepper.finish` builds on this."""
        return self._replace(
            state=state,
            mass=self.mass + outcome.mass,
            excess=self.excess if outcome.excess is None else self.excess + outcome.excess,
            jumps=self.jumps + outcome.jumps,
            reverse_jumps=self.reverse_jumps + outcome.reverse_jumps,
            steps=self.steps + 1,
        )

    def with_score(self, outcome: Outcome) -> "Batch":
        """The batch with the derivative of the outcome's log-probability added to its score."""
        return self._replace(score=self.score + derivative_only(outcome.log_probability))


class _StepperType(type(eqx.Module)):  # pyright: ignore[reportGeneralTypeIssues]
    def __call__(cls, *arguments: Any, **named: Any) -> Any:
        """As `pathlib.Path` does, the abstract `Stepper` hands out a subclass, which is built on the whole package."""
        if cls is not Stepper:
            return super().__call__(*arguments, **named)
        from ..solvers.own_loop import CheckedStepper

        return CheckedStepper(*arguments, **named)


class Stepper(Workload, metaclass=_StepperType):
    """Advances a batch of trajectories. It is pure, so it goes under `scan`, `jit`, `vmap` and `grad`.

    `ro.Stepper(eq, phi=None, gradient="score", bond=None)` gives the stepper that the solvers use, for a loop of your
    own. Its arguments are as for `unravel`, and its precision is JAX's. It reads functions of time at the midpoint of
    a step. Choosing a small enough `dt`, and landing on the edges of those functions, is left to you. A stepper holds
    `eq` and `phi` as they were when it was made.

    A subclass is an unraveling of your own. It must define `step`, and it finds the equation in `self.eq`. The solvers
    run it if a Φ returns it from `Phi.stepper`.

    Examples:
        >>> stepper = ro.Stepper(ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)]))
        >>> batch = stepper.init([1, 0], 4000, key=0)
        >>> batch, info = jax.lax.scan(lambda batch, t: stepper.step(batch, t, 0.1), batch, 0.1 * jnp.arange(10))
        >>> excited = batch.weights @ stepper.expect(batch, [[1, 0], [0, 0]]) / 4000
        >>> round(float(excited[0]), 1), info.direct_jumps.shape
        (0.4, (10, 4000))
    """

    eq: MasterEquation
    execution: Execution = eqx.field(default=Cpu(), static=True, kw_only=True, repr=False)
    screening: Screening = eqx.field(default=Thinning(), static=True, kw_only=True, repr=False)
    gradient: str = eqx.field(default="score", static=True, kw_only=True, repr=False)
    stamp: Stamp = eqx.field(default=Stamp(), static=True, kw_only=True, repr=False)
    """Changes when the user's code in the step computes something new, which `jit` could not see by itself."""

    by_site: ClassVar[bool] = False
    """Whether it steps a register site by site."""
    makes_jumps: ClassVar[bool] = True

    # The interface that the solvers, and users' own loops, call.

    def init(self, state: StateLike | Start, ntraj: int, key: KeyLike | Chunk = 0) -> Batch:
        """A batch of `ntraj` trajectories. `state` is as for `unravel`, and so are the random numbers of a `key`."""
        # A solver has read the state already, and passes one chunk of its trajectories in place of the key.
        start, chunk = (state, key) if isinstance(key, Chunk) else self.read_init(state, ntraj, key)
        states, score = self.first_states(start, chunk)
        return Batch.of(states, chunk.streams, score, self.first_cache())

    @abc.abstractmethod
    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        """Advance the batch from t to t + dt, and say what each trajectory did.

        In a subclass of your own, end with `return batch.advanced(...)`.
        """

    def kets(self, batch: Batch) -> Complex[Array, "ntraj d"]:
        """The unit kets, of shape (ntraj, d), each up to a phase."""
        return self.decode(batch.state).join().T

    def expect(self, batch: Batch, observables: ObservablesLike | Observables, t: Scalar = 0.0) -> Any:
        """⟨ψ|A|ψ⟩ without the weights: of shape (ntraj, observables), or a dict. `t` is for those that need it."""
        if not isinstance(observables, Observables):
            eq = self.eq
            observables = self.converted(
                read_observables(observables, t, eq.dim, structure_of_equation(eq), site_dims(eq))
            )
        rows = self.measure(batch.state, observables, TimePoint(0, t))
        return observables.layout.arrange(observables.layout.join(rows).T, 1)

    # The form of the states. By default they are complex kets.

    def encode(self, psi: ReIm) -> PyTree:
        """The states of kets of shape (d, n)."""
        return psi.join().T

    def decode(self, states: PyTree) -> ReIm:
        """The kets of shape (d, n)."""
        return ReIm.of(states.T)

    @property
    def has_kets(self) -> bool:
        """Whether a trajectory is a single ket, and one that is short enough to write out."""
        return True

    @property
    def has_bra(self) -> bool:
        """Whether a trajectory is |ψ⟩⟨χ|, with a bra of its own."""
        return False

    @property
    def bond(self) -> int | None:
        """The bond dimension, if a trajectory is a matrix product state."""
        return None

    def bras(self, states: PyTree) -> ReIm | None:
        """The χ, if a trajectory is |ψ⟩⟨χ|."""
        return None

    def first_states(self, start: Any, chunk: Chunk) -> tuple[PyTree, Float[Array, " n"]]:
        """Draw each trajectory's first state. Also return zero with the derivative of its log-probability."""
        psi, score = draw_kets(start, chunk.streams)
        return self.encode(psi), score

    def first_cache(self, *, for_any_step: bool = False) -> Cache | None:
        """What a batch keeps of the propagator from step to step; see `Backend.first_cache`."""
        return None

    def measure(self, states: PyTree, observables: Observables, save: TimePoint) -> Float[Array, "rows n"]:
        """The real rows of the observables in each state."""
        return observables.measure(self.decode(states), save)

    def acted_on(
        self, states: PyTree, operators: Sequence[Operator], amounts: ReIm
    ) -> tuple[PyTree, Float[Array, " n"]]:
        """Σ_k amounts_k A_k ψ with norm 1, and the squared norm that it had. Where that is zero, ψ stays."""
        psi = self.decode(states)
        image = ReIm.added(operator.apply(psi) * amounts[k] for k, operator in enumerate(operators))
        squares = image.squared_norm()
        inverse = divide(1, root(squares))
        return self.encode(select(inverse == 0, psi, image * inverse)), squares

    def truncation(self, states: PyTree) -> Float[Array, "2 n"] | None:
        """If states are truncated, the weight that was discarded and an estimate of the error that this leaves."""
        return None

    def failure(self, batch: Batch) -> Failure:
        """The first thing that went wrong, if the stepper itself looks out for anything."""
        return Failure()

    # The user's input, in the form that these states need.

    def read_start(self, state: Any) -> Start:
        return as_start(state, self.eq.dim)

    def read_init(self, state: Any, ntraj: int, key: Any) -> tuple[Start, Chunk]:
        count, size = as_count(ntraj, "ntraj", 1, 2**31), self.tuning(0).numbers
        check_bytes(count * size * real_dtype().itemsize, f"a batch of {count:,} trajectories", "Use fewer.")
        return self.read_start(state), Chunk.first(count, as_key(key))

    def converted(self, observables: Observables) -> Observables:
        """The observables as `measure` takes them."""
        return on_whole_space(observables)

    def converted_operator(self, operator: Operator, name: str) -> Operator:
        """An operator as `acted_on` takes it. `name` is for error messages."""
        return on_whole_space(OperatorSum((operator,), (None,)))(0.0)

    # What planning has to know.

    @property
    def members(self) -> int:
        """The number of trajectories that make one independent sample."""
        return 1

    @property
    def by_channel(self) -> bool:
        """Whether each jump belongs to one channel."""
        return False

    @property
    def detectors(self) -> Detectors | None:
        return None

    @property
    def efficiency(self) -> Float[AnyArray, " m"] | None:
        """The efficiency of the counter on each channel, if one was given."""
        return None

    @property
    def calls_user_code(self) -> bool:
        """Whether the step calls a Python function that could change, or could ask the equation about any time."""
        return True

    @property
    def splitting_orders(self) -> tuple[int, ...]:
        """The orders to which it can split H into parts, with the one in use first. It is empty if H is not split."""
        return ()

    @property
    def largest_propagator(self) -> int:
        """The dimension of the largest part of H that is exponentiated."""
        return self.eq.dim

    @property
    def channel_period(self) -> int | None:
        """The number of channels after which they repeat from site to site, if they do."""
        return None

    @property
    def is_small(self) -> bool:
        """Whether its arrays are so small that quickly compiled code runs them at full speed."""
        return self.eq.dim <= Cpu.largest_matrix_propagator

    @property
    def is_light(self) -> bool:
        return self.execution.compiles_quickly

    def tuning(self, rows: int) -> Tuning:
        """The sizes that suit a run which measures `rows` real numbers."""
        return Tuning(numbers=8 * self.eq.dim, has_crossings=False)

    def in_pairs(self) -> "Stepper":
        """The stepper for a solver that can take trajectories in pairs, if it gains by that."""
        return self

    def suited_to_rates(self) -> "Stepper":
        """The stepper for what is known of the rates so far, which is all once they are tabulated."""
        return self

    def with_phi(self, phi: Any) -> "Stepper":
        """The stepper of another Φ of the same kind, with the same settings."""
        return phi.stepper(self.eq).replace(**self.settings)

    def without_phi(self) -> "Stepper":
        """What is left of the stepper for `with_phi` to complete. Compiled code then does not depend on the old Φ."""
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a solver sets, and that a stepper passes on to one that replaces or wraps it."""
        return {name: getattr(self, name) for name in ("execution", "screening", "gradient", "stamp")}

    def replace(self, **changes: object) -> Self:
        return replaced(self, **changes)

    def under_grad(self) -> Self:
        """The same stepper, with the execution that reverse mode can follow."""
        return self.replace(execution=self.execution.under_grad())

    def without_grad(self) -> Self:
        """The same stepper, with the fastest execution."""
        return self.replace(execution=self.execution.without_grad())


def read_observables(
    observables: Any, t: Scalar, dim: int, structure: Structure, dims: tuple[int, ...] | None
) -> Observables:
    """A user's observables, to be measured at the one time t."""
    times = xp.reshape(t, 1) * 1.0
    return as_observables(Listed.of(observables), dim, structure, concrete(times), dims, times)
