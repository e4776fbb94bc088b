"""A user's problem, converted and checked once."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import as_times
from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Workload
from .._numerics.transforms.tracing import concrete, increment, is_traced, nodes_of
from .._numerics.types import AnyArray, Index, Scalar
from .._numerics.user_code.programs import Stamp
from ..baths.drives import restart_histories
from ..equation.in_time.functions import Moment, UserFunction
from ..equation.in_time.tables import Tabulated
from ..equation.master import MasterEquation, check_equation, for_run, site_dims, structure_of_equation
from ..equation.observables import Layout, Listed, Observables, as_observables
from ..equation.states import Start, structure_with_state
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..kernel.backend import Backend, Method, Tuning
from ..kernel.starts import Streams
from ..measurements.controller import Controller
from ..phi.base import PhiLike
from ..phi.custom import example_arguments
from ..phi.unraveling import OPTIONAL, Unraveling
from .representation import observables_for, represented, start_for


class Problem(Workload):
    """`stamp` tells `jit` when a user's Φ computes something new. If the save times are traced, `delays` is zero with
    their derivatives, and `ts` has none.
    """

    eq: MasterEquation
    unraveling: Unraveling
    start: Start
    ts: Float[AnyArray, " times"]
    observables: Observables
    stamp: Stamp = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    delays: Float[Array, " times"] | None = None
    feedback: Controller | None = None

    def backend(self, *, differentiable: bool = False) -> Backend[PyTree]:
        return self.method.backend(self.eq, self.unraveling, differentiable=differentiable)

    @property
    def by_site(self) -> bool:
        """Whether it is stepped site by site."""
        return self.method.kind.by_site

    @property
    def is_traced(self) -> bool:
        return is_traced(self) or self.stamp.captures_tracer

    @property
    def is_light(self) -> bool:
        return self.method.light

    def for_long_run(self) -> "Problem":
        """To be compiled into the fastest code, however long that takes."""
        return self.replace(method=self.method._replace(light=False))

    def tuning(self) -> Tuning:
        return self.backend().tuning(self.observables.rows)

    def work_a_step(self) -> int:
        """Roughly how many numbers the step of one trajectory goes through."""
        return self.tuning().numbers * len(site_dims(self.eq) or (self.eq.dim,))

    @property
    def moving_ts(self) -> AnyArray:
        """The save times, with their derivatives."""
        return self.ts if self.delays is None else self.ts + self.delays

    def save(self, s: Index) -> Moment:
        return Moment(s, self.ts[s])

    def without_observables(self, ts: AnyArray) -> "Problem":
        """And with other save times."""
        no_rows = np.zeros((0, len(ts)))
        return self.replace(ts=ts, observables=Observables(None, no_rows, no_rows, Layout(None, ())))

    def replace(self, **changes: object) -> "Problem":
        return dataclasses.replace(self, **changes)


def prepare(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike | None = None,
    observables: ObservablesLike = None,
    *,
    bond: int | None = None,
    whole: bool = False,
    pairs: bool = False,
) -> Problem:
    """`whole` and `pairs` are as for `represented`."""
    check_equation(eq)
    moving = as_times(ts)
    times = concrete(moving)
    restart_histories(eq, times)
    eq = for_run(eq, times)
    structure = structure_with_state(structure_of_equation(eq), state)
    dims = site_dims(eq)
    eq, unraveling, method = represented(eq, phi, structure, bond, whole=whole, pairs=pairs)
    backend = method.backend(eq, unraveling)
    for function in nodes_of(eq, UserFunction):
        for table in nodes_of(function, Tabulated):
            table.check_covers(times[0], times[-1], f"the table in `{function.name}`")
    measured = observables_for(as_observables(Listed.of(observables), eq.dim, structure, times, dims, moving), backend)
    delays = increment(moving) if is_traced(moving) else None
    return Problem(eq, unraveling, start_for(state, backend), times, measured, stamp_of(backend), method, delays)


def stamp_of(backend: Backend[PyTree]) -> Stamp:
    """Of all of a user's code that the step reaches through Φ."""
    phi, examples = backend.unraveling.phi, example_arguments(backend.eq)
    if not backend.by_site and any(not getattr(type(phi), name).__module__.startswith("ro_jax.") for name in OPTIONAL):
        return Stamp.of(eqx.Partial(_one_step, backend), *examples)
    return Stamp.of(eqx.Partial(phi, backend.eq), *examples) if backend.unraveling.runs_user_code else Stamp()


def _one_step(backend: Backend[PyTree], psi: Array, t: Scalar) -> PyTree:
    streams = Streams(jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.uint32))
    state = backend.encode(ReIm.of(psi[:, None]))
    return backend.step(state, None, streams, Moment(0, t, t), straight_through=False)[0]


def span_of(ts: AnyArray) -> AnyArray:
    return xp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1.0)
