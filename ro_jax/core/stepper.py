"""The step of a batch of weighted trajectories, and the one function that runs it over a grid."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int, PyTree

from .._checks import as_count, as_key, check_bytes, check_choice
from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import assembled, concrete, map_nodes
from .._numerics.transforms.varying import leaving
from .._numerics.types import Scalar, Tree
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import Moment, Traceable
from ..equation.master import MasterEquation, channel_count, check_equation, site_dims, structure_of_equation
from ..equation.observables import Listed, as_observables
from ..equation.reading.arrays import plain_dense
from ..equation.reading.structure import Structure
from ..equation.states import Start
from ..equation.types import KeyLike, MatrixLike, ObservablesLike, StateLike
from ..kernel.backend import Backend
from ..kernel.propagator import Cache
from ..kernel.starts import Streams
from ..kernel.step import GRADIENTS, Outcome
from ..phi.base import PhiLike
from ..planning.entering import on_this_device
from ..planning.grid import Grid
from ..planning.problem import stamp_of
from ..planning.representation import observables_for, represented, start_for
from ..runtime.loop import integrate
from ..sites.starts import SiteStart

Saved = TypeVar("Saved")


class Batch(NamedTuple):
    """Trajectories, as a pytree that only its `Stepper` reads. The trajectories lie along the last axis."""

    state: PyTree
    mass: Float[Array, " n"]
    excess: Float[Array, " n"]
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    score: Float[Array, " n"]
    """Zero, with the derivative of the log-probability of the path so far."""
    streams: Streams
    steps: Int[Array, ""]
    cache: Cache | None

    @staticmethod
    def of(state: PyTree, streams: Streams, score: Scalar = 0.0, cache: Cache | None = None) -> "Batch":
        zeros = jnp.zeros(len(streams.numbers), real_dtype())
        return Batch(state, zeros, zeros, zeros, zeros, zeros + score, streams, jnp.int32(0), cache)

    @property
    def sign(self) -> Float[Array, " n"]:
        odd = stop_gradient(self.reverse_jumps).astype(jnp.int32) & 1
        return (1 - 2 * odd).astype(self.mass.dtype)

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


class Stepper(eqx.Module):
    """The step that the solvers take, for a loop of your own. It is pure, so it goes under `scan`, `jit`, `vmap`
    and `grad`, and its precision is JAX's.

    Functions of time are read at the midpoint of a step. Choosing a small enough `dt`, and landing on their edges,
    is left to you. A stepper holds `eq` and `phi` as they were when it was made.

    Args:
        eq: the equation.
        phi: as for `unravel`.
        gradient: "score" or "straight_through", as for `unravel`.
        bond: as for `unravel`.

    Examples:
        >>> stepper = ro.Stepper(ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)]))
        >>> batch = stepper.init([1, 0], 4000, key=0)
        >>> batch, info = jax.lax.scan(lambda batch, t: stepper.step(batch, t, 0.1), batch, 0.1 * jnp.arange(10))
        >>> excited = batch.weights @ stepper.expect(batch, [[1, 0], [0, 0]]) / 4000
        >>> round(float(excited[0]), 1), info.direct_jumps.shape
        (0.4, (10, 4000))
    """

    backend: Backend[PyTree]
    gradient: str = eqx.field(static=True)
    _propagator: Cache | None = None
    """It stays here and not in the batch, which may go on under another stepper."""
    _stamp: Stamp = eqx.field(static=True, default=Stamp())
    _sites: tuple[Structure, tuple[int, ...] | None] | None = eqx.field(static=True, default=None)

    @jax.default_matmul_precision("highest")
    def __init__(
        self, eq: MasterEquation, phi: PhiLike | None = None, gradient: str = "score", bond: int | None = None
    ) -> None:
        check_equation(eq)
        check_choice(gradient, "gradient", GRADIENTS)
        self.gradient = gradient
        self._sites = structure_of_equation(eq), site_dims(eq)
        bond = None if bond is None else as_count(bond, "bond")
        eq, unraveling, method = represented(eq, phi, self._sites[0], bond, pairs=True)
        self.backend = method.backend(map_nodes(Traceable.staged, eq, Traceable), unraveling)
        self._stamp = stamp_of(self.backend)
        self._propagator = self.backend.empty_cache(for_any_step=True)

    def init(self, state: StateLike, ntraj: int, key: KeyLike = 0) -> Batch:
        """A batch of `ntraj` trajectories. `state` is as for `unravel`, and so are the random numbers of a `key`."""
        count, size = as_count(ntraj, "ntraj", 1, 2**31), self.backend.tuning(0).numbers
        check_bytes(count * size * real_dtype().itemsize, f"a batch of {count:,} trajectories", "Use fewer.")
        (stepper, start, words), axes = on_this_device((self, start_for(state, self.backend), as_key(key)))
        streams = Streams(jnp.asarray(words), jnp.arange(count, dtype=jnp.uint32))
        return leaving(_started(stepper, start, streams), axes)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        """Advance the batch from t to t + dt, and say what each trajectory did."""
        times = jnp.asarray(t, real_dtype()), jnp.asarray(dt, real_dtype())
        if any(map(np.ndim, times)):
            raise ValueError("`t` and `dt` must be single numbers. Use `jax.lax.scan` for many steps.")
        arguments, axes = on_this_device((self, batch, *times))
        # A rule for derivatives cannot follow a value that a Φ has in its closure.
        return leaving((_exact_step if self._stamp.captures_tracer else _quick_step)(*arguments), axes)

    def kets(self, batch: Batch) -> Complex[Array, "ntraj d"]:
        """The unit kets, of shape (ntraj, d), each up to a phase."""
        if self.backend.method.bra:
            raise ValueError("where a rate may be negative, a `Diffusive` trajectory is a ket and a bra. Use `expect`.")
        if not self.backend.has_kets:
            raise ValueError("with `bond`, kets of so many sites are too long to write out. Use `expect`.")
        return self.backend.decode(batch.state).join().T

    @jax.default_matmul_precision("highest")
    def expect(self, batch: Batch, observables: ObservablesLike, t: Scalar = 0.0) -> Any:
        """⟨ψ|A|ψ⟩ without the weights: of shape (ntraj, observables), or a dict. `t` is for those that need it."""
        assert self._sites is not None
        times, (structure, dims) = xp.reshape(t, 1) * 1.0, self._sites
        read = as_observables(Listed.of(observables), self.backend.eq.dim, structure, concrete(times), dims, times)
        rows = self.backend.measure(batch.state, observables_for(read, self.backend), Moment(0, times[0]))
        return read.layout.arrange(read.layout.join(rows).T, 1)

    @staticmethod
    def of(backend: Backend[PyTree], gradient: str = "score") -> "Stepper":
        """For a solver, which has planned its problem."""
        return assembled(Stepper, backend=backend, gradient=gradient, _propagator=None, _stamp=Stamp(), _sites=None)

    def start(self, start: Start, streams: Streams) -> Batch:
        state, score = self.backend.start(start, streams)
        return Batch.of(state, streams, score, self.backend.empty_cache())

    def advance(self, batch: Batch, moment: Moment) -> tuple[Batch, Outcome]:
        """One step, around the time of the `moment`."""
        through = self.backend.differentiable and self.gradient == "straight_through"
        state, cache, did = self.backend.step(batch.state, batch.cache, batch.streams, moment, straight_through=through)
        if (efficiency := self.backend.unraveling.efficiency(self.backend.eq)) is not None:
            did = did.counted(jnp.asarray(efficiency), batch.streams.words(moment.number)[1])
        score = batch.score
        if through:
            # Each count gets the derivative of its expectation.
            jumps, reverse = did.jumps + derivative_only(did.activity), did.reverse_jumps + derivative_only(did.mass)
            did = did._replace(jumps=jumps, reverse_jumps=reverse)
        elif self.backend.differentiable:
            score += derivative_only(did.log_probability)
        excess = batch.excess if did.excess is None else batch.excess + did.excess
        counts = batch.mass + did.mass, excess, batch.jumps + did.jumps, batch.reverse_jumps + did.reverse_jumps
        return Batch(state, *counts, score, batch.streams, jnp.int32(moment.number + 1), cache), did

    def run(
        self,
        batch: Batch,
        grid: Grid | Moment,
        save: Callable[[Batch, Tree, Array], Saved],
        tallied: Tree = None,
        tally: Callable[[Tree, Batch, Outcome, Moment], Tree] = lambda tallied, *_: tallied,
        *,
        before: Callable[[Batch, Tree, Moment], tuple[Batch, Tree]] = lambda batch, tallied, _: (batch, tallied),
        after: Callable[[Batch, Tree, Moment], tuple[Batch, Tree]] = lambda batch, tallied, _: (batch, tallied),
        block: int | None = None,
    ) -> tuple[Batch, Tree, Saved]:
        """Through a grid: the last batch, what `tally` has made of the steps, and what `save` has made of each stop.

        `before` and `after` may change the batch around a step. `grid` and `block` are as for `integrate`.
        """

        def step(carry: tuple[Batch, Tree], moment: Moment) -> tuple[Batch, Tree]:
            batch, tallied = before(*carry, moment)
            batch, outcome = self.advance(batch, moment)
            return after(batch, tally(tallied, batch, outcome, moment), moment)

        (batch, tallied), saved = integrate(step, lambda carry, s: save(*carry, s), (batch, tallied), grid, block)
        return batch, tallied, saved


@Compiled
def _started(stepper: Stepper, start: Start, streams: Streams) -> Batch:
    return stepper.start(start, streams)._replace(cache=None)


def _step(stepper: Stepper, batch: Batch, t: Array, dt: Array, *, differentiable: bool) -> tuple[Batch, StepInfo]:
    backend = dataclasses.replace(stepper.backend, differentiable=differentiable)
    moment = Moment(0, t + dt / 2, dt, batch.steps)
    with jax.default_matmul_precision("highest"):
        batch, did = Stepper.of(backend, stepper.gradient).advance(batch._replace(cache=stepper._propagator), moment)
    jumped = did.clicks != 0
    channel, clicks = jnp.full(len(batch.mass), -1, jnp.int32), None
    if did.channels is not None:
        channels = jnp.where(jumped, did.channels, -1).astype(jnp.int32)
        channel = jnp.take_along_axis(channels, jumped.argmax(0)[None], 0)[0]
        clicks = did.clicks_by_channel(channel_count(backend.eq))
    sign = 1 - 2 * (stop_gradient(did.reverse_jumps) % 2)
    weight = sign * jnp.exp(2 * did.mass + (0 if did.excess is None else did.excess))
    counts = did.mass, did.jumps - did.reverse_jumps, did.reverse_jumps, did.log_probability
    currents = None if did.charges is None else divide(did.charges, dt).T
    return batch._replace(cache=None), StepInfo(weight, *counts, channel, clicks, currents)


@Compiled
def _exact_step(stepper: Stepper, batch: Batch, t: Array, dt: Array) -> tuple[Batch, StepInfo]:
    """With the spectrum of R for every trajectory, which derivatives need."""
    return _step(stepper, batch, t, dt, differentiable=True)


@eqx.filter_custom_jvp
def _either_step(stepper: Stepper, batch: Batch, t: Array, dt: Array) -> tuple[Batch, StepInfo]:
    """With a spectrum for the few trajectories that may jump, unless a derivative is taken."""
    return _step(stepper, batch, t, dt, differentiable=False)


_either_step.def_jvp(lambda primals, tangents: eqx.filter_jvp(_exact_step, primals, tangents))
_quick_step = Compiled(_either_step)


def step(
    eq: MasterEquation,
    phi: PhiLike | None,
    psi: MatrixLike | Sequence[complex],
    t: Scalar,
    dt: Scalar,
    key: KeyLike,
    gradient: str = "score",
) -> tuple[Complex[Array, " d"], StepInfo]:
    """The `Stepper` for one unit ket, from t to t + dt. Only shapes are checked.

    Args:
        eq: the equation.
        phi: as for `unravel`.
        psi: a unit ket of shape (d,).
        t: the time at the start of the step.
        dt: its length.
        key: an int or a JAX key.
        gradient: with "score", derivatives are those of the path with its jumps held fixed; add the term from
            `log_probability` to make them unbiased. With "straight_through", the ket and the counts also
            carry the derivative of the jump probabilities.

    Returns:
        The new ket, which is defined up to a phase, and a `StepInfo`.

    Examples:
        >>> model = ro.models.eternal()
        >>> psi, info = ro.step(model.eq, None, model.state, 0.0, 0.01, key=0)
        >>> psi.shape, float(info.weight)
        ((2,), 1.0)
    """
    stepper = Stepper(eq, phi, gradient)
    ket = ReIm.of(psi.to_ket() if isinstance(psi, SiteStart) else plain_dense(psi))
    if ket.shape not in ((eq.dim,), (eq.dim, 1)):
        raise ValueError(f"`psi` must be a ket of shape ({eq.dim},), got {ket.shape}. Use `ro.Stepper` for a batch.")
    times = jnp.asarray(t, real_dtype()), jnp.asarray(dt, real_dtype())
    (stepper, ket, words, times), axes = on_this_device((stepper, ket.reshape(-1, 1), as_key(key), times))
    streams = Streams(jnp.asarray(words), jnp.zeros(1, jnp.uint32))
    batch, info = _exact_step(stepper, Batch.of(stepper.backend.encode(ket), streams), *times)
    return leaving(jax.tree.map(lambda leaf: leaf[0], (stepper.kets(batch), info)), axes)
