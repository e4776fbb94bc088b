"""The step of the reverse-jump ensemble: distinct states, each with a count of members.

An eigenvalue λ of R at a source state makes an edge from the source to its eigenvector, along which
λ·h times the source's count flows. A negative flow runs backward: it is the reverse jump, which
each member of the target makes at the rate |λ| p(source)/p(target).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import sum_by
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.refusals import not_differentiable
from .._numerics.transforms.tracing import add, select
from .._numerics.types import AnyArray
from ..core.jump_log import JumpLog
from ..equation.in_time.functions import TimePoint
from ..equation.states import Mixed, Pure
from ..errors import Status
from ..kernel.backend import Backend
from ..kernel.flow import Flow, State
from ..kernel.starts import eigenstates
from ..kernel.transformation import jumps_by_channel
from ..results.failure import Failure
from .multinomial import take_edges

SAME_STATE = 1e-8
"""Two states count as the same if their infidelity is below this."""

_FINITE_GRADIENT = "an ensemble of whole members has no derivative. Use ntraj=math.inf with negative_rates='reverse'."


class Rules(NamedTuple):
    """The ensemble has `capacity` slots for distinct states, and a `finite` number of members or infinitely many.

    With `signed`, the populations of an infinite ensemble may go negative. The histories of `tags` members are kept,
    with space for `room` jumps each.
    """

    capacity: int
    finite: bool
    signed: bool = False
    tags: int = 0
    room: int = 0


class Members(NamedTuple):
    """The state of the ensemble. Its distinct states occupy a fixed number of slots, which all replicas share.

    `counts` has shape (slots, replicas). `tags` are the slots of the members whose histories are kept.
    """

    state: PyTree
    seen: Array
    counts: Array
    tags: Array
    log: JumpLog
    failure: Failure


def _lanes(x: State, index: Array) -> State:
    return jax.tree.map(lambda part: part[..., index], x)


def _draw_rows(key: Array, shares: Array) -> tuple[Array, Array]:
    """Draw at most one row for each column with the probabilities `shares`. Return whether one was drawn, and which."""
    passed = (jnp.cumsum(shares, axis=0) <= jax.random.uniform(key, shares.shape[1:])).sum(0)
    return passed < len(shares), jnp.minimum(passed, len(shares) - 1).astype(jnp.int32)


def first_members(backend: Backend[PyTree], start: Pure | Mixed, sizes: AnyArray, key: Array, rules: Rules) -> Members:
    p, kets = eigenstates(start)
    k = len(p)
    slots = jnp.arange(rules.capacity)
    keys = jax.random.split(key)
    counts = p[:, None] * sizes
    if rules.finite:
        chances = jnp.broadcast_to(not_differentiable(p, _FINITE_GRADIENT)[:, None], counts.shape)
        counts = take_edges(keys[0], jnp.asarray(sizes)[None], jnp.zeros(k, int), chances)
        counts = counts.at[jnp.argmax(p)].add(sizes - counts.sum(0))
    replicas = jnp.arange(rules.tags) % len(sizes)
    return Members(
        state=backend.encode(ReIm.of(kets[:, jnp.minimum(slots, k - 1)])),
        seen=slots < k,
        counts=jnp.pad(counts, ((0, rules.capacity - k), (0, 0))),
        tags=_draw_rows(keys[1], stop_gradient(counts / sizes)[:, replicas])[1],
        log=JumpLog.empty(rules.tags, rules.room),
        failure=Failure(jnp.zeros((), int), jnp.full((), jnp.inf, real_dtype()), jnp.zeros((), real_dtype())),
    )


class _Slots(NamedTuple):
    """The slots during a round of jumps. `of_edge` is the slot of each edge's target, and `fresh` marks new states."""

    state: PyTree
    seen: Array
    busy: Array
    fresh: Array
    of_edge: Array
    overflow: Array


def _place(backend: Backend[PyTree], slots: _Slots, targets: PyTree, needed: Array, reuse: Array) -> _Slots:
    """Return the slots after each needed target is matched to a state by fidelity, or given a slot of its own."""
    order = jnp.nonzero(needed, size=len(needed))[0]

    def place(j: Array, slots: _Slots) -> _Slots:
        target = _lanes(targets, order[j][None])
        gaps = jnp.where(slots.seen, backend.infidelity(slots.state, target), jnp.inf)
        cost = slots.seen.astype(int) + (slots.busy | (slots.seen & ~reuse))
        found = gaps.min() <= SAME_STATE
        slot = jnp.where(found, jnp.argmin(gaps), jnp.argmin(cost))
        here = jnp.arange(len(gaps)) == slot
        return _Slots(
            select(here & ~found, target, slots.state),
            slots.seen | here,
            slots.busy | here,
            slots.fresh | (here & ~found),
            slots.of_edge.at[order[j]].set(slot.astype(jnp.int32)),
            slots.overflow | (~found & (cost.min() == 2)),
        )

    return jax.lax.fori_loop(0, needed.sum(), place, slots)


def _drift(flow: Flow[State], x: State) -> State:
    """Return the states after half a step of drift, by the midpoint rule."""
    return flow.move(x, flow.rate_operator(flow.move(x, flow.rate_operator(x).drift, 0.25)).drift, 0.5)


def _exchange(
    backend: Backend[PyTree],
    flow: Flow[PyTree],
    m: Members,
    arrivals: Array,
    second: Array,
    key: Array,
    moment: TimePoint,
    rules: Rules,
    reuse: Array,
) -> tuple[Members, Array, tuple[Array, Array]]:
    """Make one of the two rounds of jumps that together are second order in h.

    In the first, every state sends members along its edges, allowing for those that it loses during the step. In the
    second, the members that have just arrived get the remaining half of the step. Return the members, the arrivals in
    each slot, and the tallies with the pace.
    """
    size = rules.capacity
    t = moment.time
    (key, tag_key) = jax.random.split(key)
    R = flow.rate_operator(m.state)
    values, targets = R.branches()
    rates = values.ravel()
    source = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(values))
    targets = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1), targets)
    backward = (rates < 0)[:, None]
    counts = m.counts.astype(real_dtype())

    def into(slot: Array, amounts: Array) -> Array:
        return sum_by(amounts, slot, size)

    loss = values.sum(0)
    pool = jnp.where(second, arrivals / 2, counts / (1 + loss / 2 + loss**2 / 12)[:, None])
    fixed_state, fixed_targets = stop_gradient((m.state, targets))
    occupied = (m.counts != 0).any(1)
    slots = _Slots(fixed_state, m.seen, occupied, jnp.zeros(size, bool), source, jnp.array(False))
    slots = _place(backend, slots, fixed_targets, (backward & (pool[source] != 0)).any(1), reuse)
    pool += jnp.where(second, 0, into(slots.of_edge, jnp.where(backward, rates[:, None] * counts[source], 0)) / 2)
    expected = rates[:, None] * (jnp.maximum(pool, 0) if rules.finite else pool)[source]
    donor = jnp.where(backward[:, 0], slots.of_edge, source)
    if rules.finite:
        demand = not_differentiable(jnp.abs(expected), _FINITE_GRADIENT)
        empty = (into(donor, demand) > counts).any()
        moved = take_edges(key, m.counts, donor, divide(demand, counts[donor])) * jnp.where(backward, -1, 1)
        waiting = (~backward & (moved != 0)).any(1)
    else:
        # A state that is only now drawn on has edges too, whatever their sign.
        moved = expected
        empty = jnp.array(False)
        waiting = (expected != 0).any(1) & (slots.of_edge == source)
    slots = _place(backend, slots, fixed_targets, waiting, reuse)
    target = slots.of_edge
    new_counts = m.counts + into(target, moved) - into(source, moved)
    state = select(slots.fresh, slots.state, m.state)

    if backend.execution.differentiable and not rules.finite:
        # A target equals the state in its slot, but their derivatives need not, so those are averaged.
        there = _lanes(state, target)
        amounts = stop_gradient(moved[:, 0] * divide(1, new_counts[target, 0]))[None]
        pulls = [
            flow.toward(stop_gradient(there), jax.tree.map(lambda a: a[None], x), amounts) for x in (targets, there)
        ]
        state = add(state, jax.tree.map(lambda a: derivative_only(into(target, a.T).T), add(pulls[0], pulls[1], -1)))

    tags = m.tags
    log = m.log
    if rules.tags:
        replica = jnp.arange(rules.tags) % counts.shape[1]
        shares = jnp.where(donor[:, None] == tags, divide(jnp.abs(moved), counts[donor])[:, replica], 0)
        jumped, edge = _draw_rows(tag_key, stop_gradient(shares))
        tags = jnp.where(jumped, jnp.where(backward[:, 0], source, target)[edge], tags)
        channels = edge[None] // size if jumps_by_channel(backend.phi) else None
        log = log.add(t, jnp.where(jumped, rates[edge] / moment.step, 0)[None], 1.0, channels)

    forward = jnp.where(backward, 0, moved).astype(real_dtype())
    tallies = jnp.stack([-jnp.where(backward, expected, 0).sum(0), (forward - moved).sum(0), forward.sum(0)])
    paces = stop_gradient(jnp.abs(values).sum(0)) + flow.speed(stop_gradient(R.drift))
    weights = stop_gradient(jnp.abs(counts).sum(1))
    pace = jnp.where(weights > 0, weights * paces, 0).sum() / weights.sum()
    failure = m.failure.earliest(Failure.where(~jnp.isfinite(pace), Status.NOT_FINITE, t))
    failure = failure.earliest(Failure.where(slots.overflow, Status.TOO_MANY_STATES, t, float(size)))
    failure = failure.earliest(Failure.where(empty, Status.EMPTY_TARGET, t))
    m = m._replace(
        state=state,
        seen=slots.seen,
        counts=new_counts,
        tags=tags,
        log=log,
        failure=failure,
    )
    return m, into(target, forward), (tallies, pace)


def advance_members(
    backend: Backend[PyTree],
    flow: Flow[PyTree],
    m: Members,
    key: Array,
    moment: TimePoint,
    rules: Rules,
    reuse: bool | AnyArray,
) -> tuple[Members, Array, Array]:
    """Advance the ensemble by half a step of H and of drift, the jumps, and the other two halves.

    Return the members; each replica's negative mass, reverse jumps and direct jumps; and the step's pace. With `reuse`,
    an empty slot may take a new state.
    """

    def one_round(carry: tuple[Members, Array], second: Array) -> tuple[tuple[Members, Array], tuple[Array, Array]]:
        subkey = jax.random.fold_in(key, second.astype(jnp.uint32))
        m, arrivals, measured = _exchange(backend, flow, *carry, second, subkey, moment, rules, jnp.asarray(reuse))
        return (m, arrivals), measured

    m = m._replace(state=_drift(flow, flow.hamiltonian_half_step(m.state)))
    no_arrivals = jnp.zeros(m.counts.shape, real_dtype())
    (m, _), (tallies, paces) = jax.lax.scan(one_round, (m, no_arrivals), jnp.array([False, True]))
    if not rules.finite and not rules.signed:
        is_overdrawn = stop_gradient(m.counts).min() < -max(1e-7, 100 * epsilon())
        m = m._replace(failure=m.failure.earliest(Failure.where(is_overdrawn, Status.EMPTY_TARGET, moment.time)))
    return m._replace(state=flow.hamiltonian_half_step(_drift(flow, m.state))), tallies.sum(0), paces[0]
