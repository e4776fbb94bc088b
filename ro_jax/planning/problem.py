"""A user's problem, converted and checked once."""

import dataclasses
from collections.abc import Hashable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._checks import as_times
from .._numerics.tracing import compilation_stamp, is_traced, namespace, nodes_of
from .._numerics.types import AnyArray, Index
from ..equation.functions import Moment, UserFunction
from ..equation.master import MasterEquation, check_equation, structure_of_equation
from ..equation.observables import Layout, Listed, Observables, as_observables
from ..equation.states import Drawn, Start, as_start, structure_with_state
from ..equation.tables import Tabulated
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..phi.base import Phi, PhiLike
from ..phi.custom import as_phi, phi_stamp


class Problem(eqx.Module):
    """`stamp` tells `jit` when the Python functions inside compute something new; see `compilation_stamp`."""

    eq: MasterEquation
    phi: Phi
    start: Start
    ts: Float[AnyArray, " times"]
    observables: Observables
    stamp: tuple[Hashable, ...] = eqx.field(static=True)

    @property
    def captures_tracer(self) -> bool:
        return not all(isinstance(part, str) for part in self.stamp)

    @property
    def is_traced(self) -> bool:
        return is_traced(self) or self.captures_tracer

    def save(self, s: Index) -> Moment:
        return Moment(s, self.ts[s])

    def without_observables(self, ts: AnyArray) -> "Problem":
        """And with other save times."""
        return self.replace(ts=ts, observables=Observables(None, np.zeros((0, len(ts))), Layout(None, ())))

    def replace(self, **changes: object) -> "Problem":
        return dataclasses.replace(self, **changes)


def prepare(
    eq: MasterEquation, state: StateLike, ts: TimesLike, phi: PhiLike | None = None, observables: ObservablesLike = None
) -> Problem:
    check_equation(eq)
    times = as_times(ts)
    start = as_start(state, eq.dim)
    structure = structure_with_state(structure_of_equation(eq), state)
    checked = as_phi(phi, eq)
    if not is_traced(times):
        for function in nodes_of(eq, UserFunction):
            for table in nodes_of(function, Tabulated):
                table.check_covers(float(times[0]), float(times[-1]), f"the table in `{function.name}`")
    stamp = [phi_stamp(checked, eq)]
    if isinstance(start, Drawn):
        stamp.append(compilation_stamp(start, jax.random.key(0)))
    measured = as_observables(Listed.of(observables), eq.dim, structure, times)
    return Problem(eq, checked, start, times, measured, tuple(stamp))


def span_of(ts: AnyArray) -> AnyArray:
    return namespace(ts).where(ts[-1] > ts[0], ts[-1] - ts[0], 1.0)
