"""The plan that every solver makes before it starts: the scanned functions, the edges and the scales."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from .. import _wings
from .._numerics import xp
from .._numerics.machine.code_cache import keeping_code
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.tracing import concrete, frozen, is_staging, is_traced, known, nodes_of, when_known
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import UserFunction
from ..equation.in_time.tables import sorted_edges
from ..equation.master import MasterEquation, constant_hamiltonian, edges_of, has_derived_terms
from ..errors import Status, warn
from ..execution.grid import Grid, Spacing, make_grid
from ..kernel.propagator import spectral_range
from ..results.failure import Failure
from .probes import Probes, Scales
from .problem import Problem, span_of
from .scales import check_values, measure_scales
from .scanning.scanned import Scanned, scan_equation
from .scanning.sensitivity import hidden_frequency

_HIDDEN_AREA = 0.25
"""A pulse of amplitude zero gets the steps of one with this area. Its derivative is then right to 5e-3."""
_WINDOW_BIAS = 0.3
"""The bias per relative error of Λ. `experiments/transport.py` compares it with the real errors."""


class Plan(NamedTuple):
    """A problem with the edges and scales that were found in it.

    `problem` has its functions scanned, and ends before the first time at which one of them fails. `ts` holds the save
    times that the user asked for.
    """

    problem: Problem
    ts: AnyArray
    edges: AnyArray
    """The edges that the user declared, and those that the scan found."""
    probes: Probes
    scales: Scales
    traced: bool
    failure: Failure
    culprit: str | None
    other_bias: float = 0.0
    """Any bias of a method that the scales do not predict."""

    @property
    def span(self) -> AnyArray:
        return span_of(self.problem.ts)

    def mean(self, values: AnyArray) -> AnyArray:
        """Return the time average over the run of `values` that were measured at the probes."""
        return (values * self.probes.shares).sum()

    @property
    def window_bias(self) -> AnyArray:
        """The bias that the baths' windows may leave in a mean of size 1. It grows until the system is damped."""
        return _WINDOW_BIAS * self.problem.eq.window_error() * xp.minimum(self.mean(self.scales.damping), 1)

    def failing_if(self, is_rounded: AnyArray) -> "Plan":
        """Return the plan with a rounding failure, if `is_rounded` holds."""
        return self._replace(failure=self.failure.earliest(Failure.where(is_rounded, Status.ROUNDING, -np.inf)))

    def for_sampling(self, power: int = 2) -> "Plan":
        """Return the plan for trajectories. A traced plan gets the execution that reverse mode can follow.

        Error bars come from this `power` of the observables, which must not leave the range of the floats.
        """
        problem = self.problem
        ranges = frozen(problem.observables.ranges).max(1)
        limit = float(np.finfo(real_dtype()).tiny) ** (0.8 / power)
        plan = self.failing_if(((ranges > 0) & ((ranges < limit) | (ranges > 1 / limit))).any())
        return plan.with_settings(execution=problem.execution.under_grad()) if self.traced else plan

    def with_settings(self, **changes: object) -> "Plan":
        """Return the plan with some fields of its stepper replaced."""
        return self._replace(problem=self.problem.with_settings(**changes))

    def for_feedback(self) -> "Plan":
        """Return the plan for a run with feedback.

        H rotates the operators of the policy, as it does the jump operators, so the frequency must cover that. A value
        that is not finite is blamed on the feedback, since the scan has found everything else to be finite.
        """
        frequency = xp.maximum(self.scales.frequency, 2 * self.scales.energy)
        return self._replace(scales=self.scales._replace(frequency=frequency), culprit=self.culprit or "feedback")

    def check_concrete(self, name: str) -> None:
        if self.traced:
            raise TypeError(f"`{name}` runs on the host, and cannot go under `jit`, `vmap` or `grad`")

    def for_steps(self, longest: Scalar) -> Problem:
        """Return the problem with an execution that knows that no step is longer than `longest`."""
        bound = functools.partial(self._largest_angle, longest)
        return self.problem.with_settings(execution=self.problem.execution.with_largest_angle(bound))

    def _largest_angle(self, longest: Scalar) -> float | None:
        """Return a bound on the angle by which H rotates a ket in half of the longest step, or None if it is traced."""
        problem = self.problem
        if is_traced(longest, self.span):
            return None
        if (H := constant_hamiltonian(problem.eq)) is not None and not problem.by_site and not is_traced(H):
            with jax.ensure_compile_time_eval():
                speed = float(spectral_range(H)[1])
        elif not is_traced(self.scales):
            # The energy is a root mean square over the levels, and a row sum may be their number times that.
            row_sum = problem.stepper.largest_propagator * self.scales.energy.max()
            speed = float((self.scales.width.max() or row_sum) / self.span)
        else:
            return None
        return 2.0 ** math.ceil(math.log2(max(speed * float(longest), 0.25)))

    def grid(self, spacing: Spacing) -> Grid:
        return make_grid(self.problem.ts, self.edges, spacing)


def make_plan(problem: Problem, *others: object, throw: bool = True) -> Plan:
    """Scan the problem's functions of time, measure its scales, and return the `Plan`.

    `others` are further arguments of the run. If any of them is traced, so is the plan.
    """
    ts = problem.ts
    failed = Failure()
    culprit = None
    while True:
        with keeping_code:
            eq = scan_equation(problem.eq, problem.ts)
        functions = nodes_of(eq, Scanned)
        worst = min(functions, key=lambda f: float(f.features.failure.time), default=None)
        if worst is None or not worst.features.failure.code:
            break
        failed = worst.features.failure
        culprit = worst.function.name
        if throw:
            raise failed.exception(culprit)
        problem = problem.replace(ts=np.minimum(ts, ts[max(np.searchsorted(ts, failed.time * (1 - 1e-12)) - 1, 0)]))
    if throw:
        for f in functions:
            # A user who declares edges is assumed to have declared every pulse.
            unseen = f.features.unseen * (len(edges_of(eq)) == 0)
            when_known(functools.partial(_warn_of_scan, f.function.name), f.features.unresolved, unseen)
    given, problem = problem.eq, problem.with_settings(eq=eq)
    edges = sorted_edges([concrete(edges_of(eq)), *(f.features.edges for f in functions)])
    probes, scales = measure_scales(problem, edges)
    if throw and has_derived_terms(given):
        _wings.warn_of_lag(given, probes, span_of(problem.ts))
    hidden = sum(hidden_frequency(f.function, problem.ts) for f in functions)
    scales = scales._replace(magnus=scales.magnus + _HIDDEN_AREA * hidden * 2 * (scales.energy + scales.damping))
    traced = problem.is_traced or any(f.traced for f in functions) or is_traced(others) or is_staging()
    plan = Plan(problem, ts, edges, probes, scales, traced, failed.earliest(check_values(probes, scales)), culprit)
    return plan.failing_if(_is_beyond_rounding(plan))


def _is_beyond_rounding(plan: Plan) -> AnyArray:
    """Return whether rounding may move a mean of size 1 by more than 1e-3, or drop a rate that matters."""
    scales = plan.scales
    # Times far from zero are rounded coarsely, and so is everything that depends on them.
    change = xp.minimum(plan.mean(scales.slope), plan.mean(scales.energy + scales.damping))
    phase = plan.mean(scales.energy) + xp.abs(plan.ts[0]) / plan.span * change
    # Damping erases most of its own rounding error.
    return ((phase + plan.mean(scales.damping) / 10) * epsilon() > 1e-3) | (plan.mean(scales.faint) > 2.5e-4)


def _warn_of_scan(name: str, share: AnyArray, unseen: AnyArray) -> None:
    if np.max(unseen) > 0:
        warn(
            f"`{name}` was zero, or constant, wherever it was looked at. A pulse shorter than {np.max(unseen):.0e} of "
            "the run would have been missed: declare its start and its end with `edges=`. If it is meant to be "
            "constant, pass a number; or pass any `edges=`, which says that there is no other pulse."
        )
    if np.max(share) > 1e-4:
        warn(
            f"`{name}` could not be resolved in time: its integral may be off by {np.max(share):.1g} of its size. "
            "It is noisy, oscillates too often, or is singular under `jit`. Shorten `ts`, or smooth the function."
        )


def source_of_nan(eq: MasterEquation, t: float) -> str:
    """Return the name of the input that is not finite at t, or "phi" if every coefficient is finite."""
    for function in nodes_of(eq, UserFunction):
        values = known(function.sample(np.array([t])))
        if values is not None and not np.isfinite(values).all():
            return function.name
    return "phi"
