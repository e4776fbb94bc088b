"""The compiled integration of a density matrix, with Diffrax's adaptive Tsit5, and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics import xp
from .._numerics.arrays.irregular import irregular
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.refusals import unless
from .._numerics.transforms.tracing import frozen, search
from .._numerics.transforms.two_ways import two_ways
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import pin
from ..equation.master import MasterEquation, generator
from ..equation.states import definite
from ..planning.motion import margin_of
from ..planning.problem import Problem
from ..planning.stretches import Stretches

_MAX_STEPS = 2**22
"""It ends a run that is too stiff within minutes."""
_MAX_BOUNDED_STEPS = 2**16
"""For the loop that has all derivatives, whose compilation grows with the logarithm of its bound."""
_FIRST_STEP = 1e-3
"""Of the run. The controller mends it within a few steps."""
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
"""The node and the weight of each stage of the classical rule."""


class Task(NamedTuple):
    """`times` are the save times on the clock of the stretches."""

    problem: Problem
    stretches: Stretches
    times: Array
    tolerance: AnyArray
    save_rho: bool


class Saved(NamedTuple):
    """At each save time. `checks` has the trace, the Frobenius norm, and two fixed mixtures of the entries."""

    rows: AnyArray
    checks: AnyArray
    rho: AnyArray | None


def checks_of(rho: AnyArray) -> AnyArray:
    mixed = (irregular(*rho.shape[-2:]) * rho).sum((-1, -2))
    trace, norm = xp.trace(rho, axis1=-2, axis2=-1).real, xp.norm(frozen(rho), axis=(-2, -1))
    return xp.stack([trace, norm, mixed.real, mixed.imag], axis=-1)


class Ending(NamedTuple):
    reached: Scalar
    is_complete: Array | np.bool_


@Compiled
def evolve(task: Task) -> tuple[Saved, Ending]:
    """Only a loop of bounded length has all derivatives, and it is several times slower with many save times."""
    import diffrax  # It takes a second to import, and trajectories do not need it.

    def way(adjoint: object, most: int) -> Callable[[Task], tuple[Saved, Ending]]:
        return functools.partial(_solved, adjoint=adjoint, most=most)

    bounded = way(diffrax.DirectAdjoint(), _MAX_BOUNDED_STEPS)
    checkpointed = way(diffrax.RecursiveCheckpointAdjoint(checkpoints=32), _MAX_STEPS)
    return two_ways(
        plain=functools.partial(_solved, adjoint=diffrax.ForwardMode(), most=_MAX_STEPS, differentiable=False),
        forward=way(diffrax.ForwardMode(), _MAX_STEPS),
        # Equinox's checkpointed loop cannot be run backward inside `shard_map`.
        reverse=checkpointed if jax.sharding.get_abstract_mesh().empty else bounded,
        general=bounded,
    )(task)


def _slope(eq: MasterEquation, t: Scalar, y: ReIm, factor: Scalar) -> ReIm:
    # Rounding may differ between an entry and its mirror image, and must not build up.
    rho = y.join()
    return ReIm.of(factor * generator(eq, t).derivative((rho + rho.conj().T) / 2))


def _delayed(problem: Problem, y: ReIm, t: Scalar, start: Scalar, length: Scalar) -> ReIm:
    """After a `length` of time from t + `start`. Both are zero, so one step gives four derivatives exactly."""
    margin = margin_of(problem.ts)
    before = jnp.maximum(t - 2 * margin, problem.ts[0] + 2 * margin) + start

    def stage(carry: tuple[ReIm, ReIm], rule: Array) -> tuple[tuple[ReIm, ReIm], None]:
        total, last = carry
        node, weight = rule
        change = _slope(problem.eq, before + node * length, y + last * node, length)
        return (total + change * weight, change), None

    return jax.lax.scan(stage, (y, y * 0), jnp.asarray(_RUNGE_KUTTA, real_dtype()))[0][0]


def _solved(task: Task, adjoint: Any, most: int, *, differentiable: bool = True) -> tuple[Saved, Ending]:
    import diffrax

    from .step_control import step_control

    problem, stretches, times, tolerance, save_rho = task
    delays = problem.delays if differentiable else None

    def derivative(tau: Any, y: ReIm, _: object) -> ReIm:
        moment, sides = stretches.on_detour(stretches.moment(tau), problem.ts)
        eq = pin(problem.eq, moment)
        return _slope(eq if sides is None else sides.read(problem.eq, eq, moment.time), moment.time, y, moment.step)

    def save(tau: Scalar, y: ReIm) -> Saved:
        s = jnp.minimum(search(times, tau), len(times) - 1)
        if delays is not None:
            y = _delayed(problem, y, problem.ts[s], 0, delays[s])
        rows = problem.observables.trace(y.join(), problem.save(s))
        return Saved(rows, stop_gradient(checks_of(y.join())), y.join() if save_rho else None)

    first = ReIm.of(definite(problem.start, "`solve_master`").density())
    if delays is not None:
        first = _delayed(problem, first, problem.ts[0], delays[0], -delays[0])
    longest = stretches.longest_step if differentiable else None
    controller = step_control(tolerance, longest, stretches)
    controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(stretches.marks[1:]))
    saves = diffrax.SubSaveAt(ts=times, fn=lambda t, y, _: save(cast(Array, t), y))
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(derivative),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        _FIRST_STEP,
        first,
        saveat=diffrax.SaveAt(subs=[saves, diffrax.SubSaveAt(t1=True, fn=lambda t, y, _: t)]),
        stepsize_controller=controller,
        max_steps=most,
        adjoint=adjoint,
        throw=False,
    )
    is_complete = solution.result == diffrax.RESULTS.successful
    saved = solution.ys[0]
    if most < _MAX_STEPS:
        # The check is a factor of every derivative, so compiled code cannot drop it.
        one = unless(~is_complete, f"this derivative is limited to {most} steps.", jnp.ones((), real_dtype()))
        saved = jax.tree.map(lambda leaf: one * leaf, saved)
    return saved, Ending(task.stretches.moment(stop_gradient(solution.ts[1][0])).time, is_complete)
