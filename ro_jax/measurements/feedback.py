"""A user's policy, checked and brought into the form that compiled code takes, and the steps that it needs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._numerics import xp
from .._numerics.arrays.random import normals, threefry, uniform
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import concrete, frozen, is_traced
from .._numerics.types import AnyArray
from .._numerics.user_code.programs import Staged
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, channel_count, is_constant, site_dims, structure_of_equation
from ..equation.observables import Listed, is_hermitian
from ..equation.reading.reader import Reader, stack_operators
from ..equation.sums import OperatorSum, on_whole_space
from ..equation.types import OperatorLike
from ..execution.grid import Grid
from ..operators.generic import GenericStates
from ..phi.custom import for_call
from ..planning.identifying.fingerprints import OF_PHI, mixing_weights, of_array, tolerance
from ..planning.plan import Plan
from ..planning.steering import Steering
from ..results.identity import Fingerprint
from .controller import Control, Controller
from .steered import SteeredStepper

_RECORDS = 256
"""So many made-up records show what steps a policy needs, and tell it from another. Stored runs depend on it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feedback:
    """For `unravel`: a policy that sets amplitudes of H from what the detectors have seen.

    At each save time, `policy(memory, t, signal)` returns `(amplitudes, memory)` for one trajectory, and
    Σ amplitudes[k] · operators[k] is added to H until the next. With `ro.phi.Counting`, the signal is the number of
    clicks in each channel since the last save time. With `Homodyne` or `Heterodyne`, it is the mean current of each
    detector. It is zero at the first.

    Args:
        operators: constant Hermitian operators.
        policy: a function that JAX can trace, or an Equinox module. It may hold traced parameters.
        memory: what the policy remembers at the start: real arrays in any pytree, or None.

    Examples:
        >>> decay, x = ro.MasterEquation(None, [([[0, 0], [1, 0]], 0.1)]), [[0, 1], [1, 0]]
        >>> flip_back = ro.Feedback([x], lambda memory, t, clicks: (clicks * np.pi, memory))
        >>> ts = np.linspace(0, 10, 21)
        >>> run = ro.unravel(decay, [1, 0], ts, ro.phi.Counting(), np.diag([1, 0]), feedback=flip_back)
        >>> bool(run.expect[0, -1] > 0.9)
        True
    """

    operators: Sequence[OperatorLike]
    policy: Callable[[PyTree, Array, Array], tuple[Any, PyTree]]
    memory: PyTree = None


class _Steering(Steering):
    controller: Controller

    def wrapped(self, stepper: Stepper, grid: Grid, ts: AnyArray) -> Stepper:
        return SteeredStepper(stepper.eq, stepper, self.controller, grid.saves, ts, **stepper.settings)

    def step_density(self, plan: Plan, bias: float, pilot: int) -> AnyArray:
        return _density_for_policy(frozen(self.controller), plan, bias, pilot)

    def fingerprints(self, ts: np.ndarray, states: GenericStates) -> dict[str, Fingerprint]:
        images = self.controller.operators.apply(ReIm.of(states.kets())).join()
        policy = of_array(_decisions(self.controller, ts), max(10 * tolerance(of_function=True), OF_PHI))
        return {"feedback.policy": policy, "feedback.operators": of_array(images, OF_PHI)}


def read_feedback(feedback: object, eq: MasterEquation, stepper: Stepper) -> Steering:
    """Check a user's feedback on the equation as they gave it, for the detectors of this stepper."""
    if not isinstance(feedback, Feedback):
        raise TypeError(f"`feedback` must be a `ro.Feedback`, got {type(feedback).__name__}")
    detectors = stepper.detectors
    if detectors is None and not stepper.by_channel:
        raise ValueError("`feedback` needs a detector: pass `ro.phi.Counting`, `Homodyne` or `Heterodyne` as `phi`")
    reader = Reader(dim=eq.dim, structure=structure_of_equation(eq))
    parts = [reader.operator(item, f"operators[{k}]") for k, item in enumerate(Listed.of(feedback.operators).items)]
    if not parts:
        raise ValueError("`feedback` needs at least one of `operators`")
    for k, part in enumerate(parts):
        if isinstance(part, OperatorSum) and not is_constant(part):
            raise ValueError(f"`operators[{k}]` of `feedback` depends on time. Let the policy do that: it gets t.")
        if not (is_traced(part) or is_hermitian(part, np.zeros(1))):
            raise ValueError(f"`operators[{k}]` of `feedback` must be Hermitian")
    signals = channel_count(stepper.eq) if detectors is None else len(detectors.channels)
    policy, memory = _flattened(for_call(feedback.policy), feedback.memory, signals, len(parts))
    operators = on_whole_space(stack_operators(parts))(0.0)
    return _Steering(Controller(operators, policy, memory, signals, detectors is not None))


def _flattened(policy: Callable[..., Any], memory: PyTree, signals: int, count: int) -> tuple[Staged, Array]:
    def decide(memory: PyTree, t: Array, signal: Array) -> tuple[Array, PyTree]:
        try:
            result = policy(memory, t, signal)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "the policy runs in compiled code, so it cannot use NumPy, `math` or `if` on its arguments. "
                "Write it with `jax.numpy` (`jnp`), and `jnp.where` for branches."
            ) from error
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("the policy must return a pair: (amplitudes, memory)")
        amplitudes, after = jnp.ravel(jnp.asarray(result[0])), jax.tree.map(jnp.asarray, result[1])
        if len(amplitudes) != count or any(map(jnp.iscomplexobj, jax.tree.leaves((amplitudes, after)))):
            raise ValueError(
                f"the policy must return {count} real amplitudes and a real memory, got {len(amplitudes)} amplitudes"
            )
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, memory):
            shapes = (jax.tree.map(jnp.shape, one) for one in (memory, after))
            raise ValueError("the policy must keep the shape of its memory, {}, and returned {}".format(*shapes))
        return amplitudes, after

    # A memory that starts as the integer 0 must not round what the policy adds to it.
    memory = jax.tree.map(jnp.asarray, memory)
    after = jax.eval_shape(decide, memory, jnp.zeros(()), jnp.zeros(signals))[1]
    first, restored = ravel_pytree(
        jax.tree.map(lambda old, new: old.astype(jnp.result_type(old, new.dtype)), memory, after)
    )

    def flat(inputs: Array) -> Array:
        t, numbers, signal = jnp.split(inputs, [1, 1 + len(first)])
        return ravel_pytree(decide(restored(numbers.astype(first.dtype)), t[0], signal))[0].astype(real_dtype())

    return Staged.of(flat, jax.ShapeDtypeStruct((1 + len(first) + signals,), real_dtype())), first.astype(real_dtype())


def _density_for_policy(controller: Controller, plan: Plan, bias: float, pilot: int) -> AnyArray:
    """The steps per span that the policy needs in records so rare that a pilot of so many trajectories misses them."""
    problem, scales = plan.problem, plan.scales
    # On a register the scales are those of one site.
    clicks = plan.mean(scales.damping) * (len(site_dims(problem.eq) or ()) if problem.by_site else 1)
    first, second, sixth = concrete(_powers_of_angle(controller, problem.ts, xp.asarray(clicks)))
    chance = xp.minimum(3 / pilot, 1 if controller.of_currents else clicks)
    rest = (scales.damping + scales.frequency).max()
    # These are the two terms of `SplitOff.bias`, added up over the run.
    splitting, series = rest * (second + rest * first) / 12, sixth / (64 * 720)
    return xp.maximum((chance * splitting / bias) ** (1 / 2), (chance * series / bias) ** (1 / 5))


@Compiled
def _powers_of_angle(controller: Controller, ts: AnyArray, clicks: AnyArray) -> Float[Array, " 3"]:
    """The means over time of the powers 1, 2 and 6 of ‖Σ aₖOₖ‖ × span, for made-up records.

    Those have at least one click on average, or a current with an offset and twice the usual noise.
    """
    start, span = controller.start(_RECORDS), ts[-1] - ts[0]
    sizes = controller.operators.row_sums().reshape(len(start.amplitudes), -1).max(1)
    lanes = np.arange(start.signal.size)

    def normal(counter: Array | int) -> Array:
        return normals(threefry(np.zeros(2, np.uint32), lanes, counter)[0], 1)[0].reshape(start.signal.shape)

    def decide(control: Control, at: tuple[Array, Array, Array, Array]) -> tuple[Control, Array]:
        s, t, before, after = at
        if controller.of_currents:
            signal = 2 * normal(s) * jnp.sqrt(before) + normal(len(ts)) * jnp.sqrt(clicks / span) * before
        else:
            # Two draws let two clicks come close together.
            half = jnp.maximum(clicks, 1) * before / (2 * span * controller.signals)
            draws = sum(jnp.floor(half + uniform(bits)) for bits in threefry(np.zeros(2, np.uint32), lanes, s))
            signal = jnp.reshape(draws * (before > 0), start.signal.shape)
        control = controller.decided(control._replace(signal=signal, elapsed=before), t)
        angles = span * matmul(sizes, abs(jnp.nan_to_num(control.amplitudes, posinf=0, neginf=0)))
        return control, jnp.stack([angles, angles**2, angles**6]).mean(1) * after / span

    times = jnp.arange(len(ts)), jnp.asarray(ts), jnp.diff(ts, prepend=ts[:1]), jnp.diff(ts, append=ts[-1:])
    return jnp.nan_to_num(jax.lax.scan(decide, start, times)[1].sum(0))


@Compiled
def _decisions(controller: Controller, ts: AnyArray) -> Array:
    """A mixture of its amplitudes at each time, for records from the darkest to the brightest."""
    control = controller.start(_RECORDS)
    sizes = np.geomspace(0.01, 30, _RECORDS)

    def decide(control: Control, at: tuple[Array, AnyArray, Array]) -> tuple[Control, Array]:
        s, t, elapsed = at
        noise = normals(threefry(np.zeros(2, np.uint32), np.arange(_RECORDS), s)[0], controller.signals)[0]
        signal = noise * sizes * jnp.sqrt(elapsed) if controller.of_currents else jnp.round(abs(noise) * sizes**0.5)
        control = controller.decided(control._replace(signal=signal * (s > 0), elapsed=elapsed), t)
        return control, jnp.nan_to_num(control.amplitudes) @ (mixing_weights(_RECORDS)[0] / (1 + sizes))

    return jax.lax.scan(decide, control, (jnp.arange(len(ts)), ts, jnp.diff(ts, prepend=ts[:1])))[1][:-1]
