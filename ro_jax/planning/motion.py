"""The declared edges that traced values may move, and the error for a jump that moves without being declared.

If an edge of a coefficient moves later by δ, the equation has its earlier value for δ longer, and its later one for δ
less. Each coefficient has its own edges, so those of two may coincide and yet move apart.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.refusals import anchor_of, unless
from .._numerics.transforms.tracing import frozen, increment, is_traced, map_nodes, nodes_of
from .._numerics.types import AnyArray, Index, Scalar
from .._numerics.user_code.programs import Staged
from .._numerics.user_code.switches import has_switch, moving_switches
from ..equation.in_time.functions import Constant, TimeFunction, Traceable, UserFunction
from ..equation.in_time.tables import Piecewise, Tabulated
from ..equation.master import MasterEquation
from ..equation.reading import foreign
from .problem import Problem
from .scanning.scanned import Scanned

_UNDECLARED = (
    "`{name}` has a {kind} at a time that moves with a differentiated value, and JAX does not see that. Declare the "
    "time, computed from the same value: `MasterEquation(..., edges=[T])`. Or use `ro.Piecewise`."
)
_TIED = (
    "two edges of `{name}` coincide, so the derivative by each is not defined. List an edge once if they move "
    "together, and otherwise start with them apart."
)


def margin_of(ts: AnyArray) -> Scalar:
    """Return the distance within which two times count as one. It exceeds a function's own rounding of an edge."""
    return 32 * epsilon() * abs(ts).max()


class Edges(NamedTuple):
    """The edges that may move, each of one function. `owners` numbers the functions in the order of `nodes_of`."""

    times: Float[Array, " e"]
    shifts: Float[Array, " e"]
    """Their values are zero, and their derivatives are those of the times."""
    owners: Int[Array, " e"]
    used: Array
    """It is false for a repeated edge, and for one outside the run."""


class Sides(NamedTuple):
    """The side of an edge on which each function of an equation is evaluated.

    The first `passed` functions are evaluated just after `time`, and the others just before. That applies only if
    `taken` is true.
    """

    time: Scalar
    passed: Index
    margin: Scalar
    taken: Array | bool = True

    def read(self, eq: MasterEquation, otherwise: MasterEquation | None = None, t: Scalar = 0.0) -> MasterEquation:
        """Return the equation with its functions replaced by their values beside the edge.

        If `taken` is false, the values are those of `otherwise` at t.
        """
        numbers = itertools.count()
        usual = iter(nodes_of(otherwise, TimeFunction))

        def value_of(function: TimeFunction) -> TimeFunction:
            other = next(usual, None)
            if isinstance(function, Constant):
                return function
            value = function(self.time + jnp.where(next(numbers) < self.passed, 2, -2) * self.margin)
            return Constant(value if other is None else jnp.where(self.taken, value, other(t)))

        return map_nodes(value_of, eq, TimeFunction)


def own_edges(function: UserFunction, *, corners: bool) -> list[AnyArray]:
    """Return the traced edges that a function itself declares, with those of linear tables if `corners` is set."""
    groups = [piece.edges for piece in nodes_of(function, Piecewise)]
    groups += [table.times for table in nodes_of(function, Tabulated) if corners and table.interpolation == "linear"]
    groups += [*foreign.moving_edges_of(function.function), *function.traced.seen_edges]
    return [jnp.ravel(group) for group in groups if is_traced(group)]


def _shared_edges(function: UserFunction) -> list[AnyArray]:
    """Return the times from `edges=` that may belong to this function.

    That argument does not name a function, but its times can belong only to one that has a moving switch.
    """
    if not function.traced.shared_edges or not isinstance(function, Traceable):
        return list(function.traced.shared_edges) if function.traced.captured else []
    staged = function.as_program()
    return list(function.traced.shared_edges) if has_switch(staged, list(map(is_traced, staged.captured))) else []


def _is_near(times: AnyArray, others: list[AnyArray], margin: Scalar) -> Array:
    every = frozen(jnp.concatenate([jnp.zeros(0), *others]))
    return jnp.any(abs(frozen(times)[:, None] - every) <= margin, axis=1)


def _is_inside(times: AnyArray, ts: AnyArray) -> Array:
    return jnp.asarray((times > ts[0] + margin_of(ts)) & (times < ts[-1] - margin_of(ts)))


@jax.jit
def _merged(own: list[AnyArray], shared: list[AnyArray], owner: int, ts: AnyArray) -> Edges:
    """Return the edges of one function. Those that coincide are merged into one, which moves as their mean does."""
    margin = margin_of(ts)
    others = [jnp.where(_is_near(group, own, margin), ts[0], group) for group in shared]
    moving = jnp.sort(jnp.concatenate([*own, *others]).astype(real_dtype()))
    times = frozen(moving)
    is_first = jnp.append(True, jnp.diff(times) > margin)
    cluster = jnp.cumsum(is_first) - 1
    sums, counts = (jax.ops.segment_sum(part, cluster, len(times)) for part in (increment(moving), 0 * times + 1))
    used = is_first & _is_inside(times, ts)
    shifts = jnp.where(used, sums[cluster] / counts[cluster], 0)
    return Edges(jnp.where(used, times, ts[0]), shifts, jnp.full(len(times), owner), used)


def moving_edges(problem: Problem, *, corners: bool) -> Edges | None:
    """Return the edges of a scanned problem that traced values may move, or None if there are none.

    Second derivatives also need the `corners` of linear tables.
    """
    groups = [
        (own_edges(f.function, corners=corners), _shared_edges(f.function)) for f in nodes_of(problem.eq, Scanned)
    ]
    parts = [_merged(own, shared, owner, problem.ts) for owner, (own, shared) in enumerate(groups) if own or shared]
    return Edges(*map(jnp.concatenate, zip(*parts, strict=True))) if parts else None


def jump_guard(problem: Problem) -> Scalar:
    """Return a zero that, added to a result, raises an error for any derivative that a moving jump would make wrong."""
    total = 0.0
    for scanned in nodes_of(problem.eq, Scanned):
        function = scanned.function
        if not is_traced(function):
            continue
        declared = own_edges(function, corners=True) + list(function.traced.shared_edges)
        if isinstance(function, Traceable):
            watched = _Watched(function.as_program(), (), declared, problem.ts, np.zeros(0), function.name)
        else:
            found = scanned.features.edges
            watched = _Watched(None, function.traced.captured, declared, problem.ts, found, function.name)
        total = total + _guard(watched, order=1)
    return total


class _Watched(eqx.Module):
    """The data with which `_guard` checks one function for undeclared jumps.

    For a function on the host, only the values that it compares and the jumps that its scan found are known.
    """

    program: Staged | None
    compared: tuple[AnyArray, ...]
    declared: list[AnyArray]
    ts: AnyArray
    jumps: AnyArray
    name: str = eqx.field(static=True)


@eqx.filter_custom_jvp
def _guard(watched: _Watched, *, order: int) -> Array:
    return jnp.zeros((), real_dtype())


@_guard.def_jvp
def _(primals: tuple[_Watched], tangents: tuple[_Watched], *, order: int) -> tuple[Array, Array]:
    """Check the jumps that the inputs with a tangent move. A further derivative meets the guard of the next order."""
    (watched,), (change,) = primals, tangents
    fixed = jax.tree.map(jnp.asarray, frozen(watched))
    moving = [group for group, tangent in zip(fixed.declared, change.declared, strict=True) if tangent is not None]
    zero = _guard(watched, order=order + 1)
    checked = zero
    if moving:
        checked = unless(_has_ties(moving, fixed.ts), _TIED.format(name=watched.name), checked)
    if fixed.program is not None and change.program is not None:
        marked = tuple(tangent is not None for tangent in change.program.captured)
        undeclared = _undeclared_break(fixed.program, marked, moving, fixed.ts, order)
    else:
        undeclared = any(tangent is not None for tangent in change.compared) and _any_unknown(fixed, moving)
    kind = "jump" if order == 1 else "jump or a kink"
    checked = unless(undeclared, _UNDECLARED.format(name=watched.name, kind=kind), checked)
    # The check is a factor of the derivative, so compiled code cannot drop it.
    return zero, checked * anchor_of(change)


@jax.jit
def _has_ties(groups: list[AnyArray], ts: AnyArray) -> Array:
    ordered = [jnp.sort(group) for group in groups]
    return jnp.stack(
        [((jnp.diff(times) <= margin_of(ts)) & _is_inside(times[1:], ts)).any() for times in ordered]
    ).any()


def _any_unknown(watched: _Watched, moving: list[AnyArray]) -> Array:
    return (_is_inside(watched.jumps, watched.ts) & ~_is_near(watched.jumps, moving, 4 * margin_of(watched.ts))).any()


@Compiled
def _undeclared_break(
    program: Staged, marked: tuple[bool, ...], moving: list[AnyArray], ts: AnyArray, order: int
) -> Array | bool:
    """Return whether the function, or a time derivative below `order`, jumps at a moving switch that is undeclared."""
    if not has_switch(program, marked):
        return False
    margin = margin_of(ts)
    times, moves = moving_switches(program, marked, ts[0], ts[-1], margin)
    jumps = jnp.zeros(len(times), bool)
    function: Callable[[Array], Array] = program
    for _ in range(order):
        jumps |= _jumps_at(function, times, ts)
        function = _time_derivative(function)
    return (moves & jumps & ~_is_near(times, moving, 2 * margin)).any()


def _time_derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def _jumps_at(function: Callable[[Array], Array], times: Array, ts: AnyArray) -> Array:
    """Return whether the function changes across each time by far more than just beside it, and beyond rounding."""

    def values(t: Array) -> Array:
        return jax.lax.map(lambda t: function(t).ravel(), t, batch_size=16)

    def change(t: Array) -> Array:
        before, across, after = abs(jnp.diff(values(t + margin_of(ts) * np.array([-3, -1, 1, 3])), axis=0)).max(1)
        return across - 2 * (before + after)

    size = abs(jnp.nan_to_num(values(jnp.append(jnp.linspace(ts[0], ts[-1], 256), times)), posinf=0, neginf=0)).max()
    return jax.lax.map(change, times, batch_size=4) > max(1e-7, 100 * epsilon()) * size
