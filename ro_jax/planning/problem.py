"""A user's problem, converted and checked once."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from .. import _wings
from .._checks import as_times
from .._numerics import xp
from .._numerics.machine.compiling import Workload
from .._numerics.transforms.tracing import concrete, increment, is_traced, nodes_of
from .._numerics.types import AnyArray, Index
from ..core.stepper import Stepper
from ..equation.in_time.functions import TimePoint, UserFunction
from ..equation.in_time.tables import Tabulated
from ..equation.master import (
    MasterEquation,
    check_equation,
    for_run,
    has_derived_terms,
    site_dims,
    structure_of_equation,
)
from ..equation.observables import Layout, Listed, Observables, as_observables
from ..equation.states import Start, structure_with_state
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..execution.base import Execution
from ..execution.chunks import Tuning
from ..phi.base import Phi, PhiLike
from .choice_of_stepper import choose_stepper, stamped
from .steering import Steering


class Problem(Workload):
    """All that a solver needs. The `stepper` holds the equation, and the other fields are in the form that it takes.

    If the save times are traced, `delays` is zero with their derivatives, and `ts` has none.
    """

    stepper: Stepper
    phi: Phi
    start: Start
    ts: Float[AnyArray, " times"]
    observables: Observables
    delays: Float[Array, " times"] | None = None
    feedback: Steering | None = None

    @property
    def eq(self) -> MasterEquation:
        return self.stepper.eq

    @property
    def execution(self) -> Execution:
        return self.stepper.execution

    @property
    def by_site(self) -> bool:
        """Whether it is stepped site by site."""
        return self.stepper.by_site

    @property
    def is_traced(self) -> bool:
        return is_traced(self) or self.stepper.stamp.captures_tracer

    @property
    def is_light(self) -> bool:
        return self.stepper.is_light

    @property
    def moving_ts(self) -> AnyArray:
        """The save times, with their derivatives."""
        return self.ts if self.delays is None else self.ts + self.delays

    def save(self, s: Index) -> TimePoint:
        """Save time s, as the observables see it."""
        return TimePoint(s, self.ts[s])

    def tuning(self) -> Tuning:
        return self.stepper.tuning(self.observables.rows)

    def work_per_step(self) -> int:
        """Roughly how many numbers the step of one trajectory goes through."""
        return self.tuning().numbers * len(site_dims(self.eq) or (self.eq.dim,))

    def replace(self, **changes: object) -> "Problem":
        return dataclasses.replace(self, **changes)

    def with_settings(self, **changes: object) -> "Problem":
        """The problem with some fields of its stepper replaced, such as `eq`."""
        return self.replace(stepper=self.stepper.replace(**changes))

    def with_phi(self, phi: Phi) -> "Problem":
        """The problem with another Φ of the same kind."""
        return self.replace(phi=phi, stepper=self.stepper.with_phi(phi))

    def for_long_run(self) -> "Problem":
        """The problem, to be compiled into the fastest code however long that takes."""
        return self.with_settings(execution=dataclasses.replace(self.execution, compiles_quickly=False))

    def without_observables(self, ts: AnyArray) -> "Problem":
        """The problem with other save times, at which nothing is measured."""
        no_rows = np.zeros((0, len(ts)))
        return self.replace(ts=ts, observables=Observables(None, no_rows, no_rows, Layout(None, ())))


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
    """Read and check a user's input. `whole` and `pairs` are as for `choose_stepper`."""
    check_equation(eq)
    moving = as_times(ts)
    times = concrete(moving)
    if has_derived_terms(eq):
        _wings.restart_histories(eq, times)
    eq = for_run(eq, times)
    structure = structure_with_state(structure_of_equation(eq), state)
    stepper, chosen = choose_stepper(eq, phi, structure, bond, whole=whole, pairs=pairs)
    for function in nodes_of(stepper.eq, UserFunction):
        for table in nodes_of(function, Tabulated):
            table.check_covers(times[0], times[-1], f"the table in `{function.name}`")
    measured = stepper.converted(
        as_observables(Listed.of(observables), eq.dim, structure, times, site_dims(eq), moving)
    )
    delays = increment(moving) if is_traced(moving) else None
    return Problem(stamped(stepper), chosen, stepper.read_start(state), times, measured, delays)


def span_of(ts: AnyArray) -> AnyArray:
    """The length of a run, or 1 if it has none."""
    return xp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1.0)
