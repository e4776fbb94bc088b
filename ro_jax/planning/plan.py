"""What every solver settles before it starts."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from .._numerics import xp
from .._numerics.machine.code_cache import keeping_code
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.tracing import concrete, frozen, is_staging, is_traced, known, nodes_of, when_known
from .._numerics.types import AnyArray, Scalar
from ..baths.drives import warn_of_lag
from ..equation.in_time.functions import UserFunction
from ..equation.in_time.tables import sorted_edges
from ..equation.master import MasterEquation, constant_hamiltonian, edges_of
from ..errors import Status, warn
from ..kernel.propagator import spectral_range
from ..operators.tensor import size_on
from ..results.failure import Failure
from ..sites.by_site import local_supports
from ..sites.operators.blocks import BLOCK_LEVELS
from .grid import Grid, Spacing, make_grid
from .probes import Probes, Scales
from .problem import Problem, span_of
from .scales import check_values, measure_scales
from .scanning.scanned import Scanned, scan_equation
from .scanning.sensitivity import hidden_frequency

_HIDDEN_AREA = 0.25
"""A pulse of amplitude zero gets the steps of one with this area. Its derivative is then right to 5e-3."""
_WINDOW_BIAS = 0.3
"""Per relative error of Λ. `experiments/transport.py` compares it with the real errors."""


class Plan(NamedTuple):
    """`problem` has its functions scanned, and ends before any fault of one; `ts` is what the user asked for."""

    problem: Problem
    ts: AnyArray
    edges: AnyArray
    """Declared and found."""
    probes: Probes
    scales: Scales
    traced: bool
    failure: Failure
    culprit: str | None
    other_bias: float = 0.0
    """What a method leaves that the scales do not tell."""

    @property
    def span(self) -> AnyArray:
        return span_of(self.problem.ts)

    def mean(self, values: AnyArray) -> AnyArray:
        """Over the run, of something that was measured at the probes."""
        return (values * self.probes.shares).sum()

    @property
    def window_bias(self) -> AnyArray:
        """What the windows of the baths may leave in a mean of size 1. It grows until they have damped the system."""
        return _WINDOW_BIAS * self.problem.eq.window_error() * xp.minimum(self.mean(self.scales.damping), 1)

    def failing_if(self, is_rounded: AnyArray) -> "Plan":
        return self._replace(failure=self.failure.earliest(Failure.where(is_rounded, Status.ROUNDING, -np.inf)))

    def for_sampling(self, power: int = 2) -> "Plan":
        """Error bars come from this power of the observables, which must not leave the range of the floats."""
        ranges = frozen(self.problem.observables.ranges).max(1)
        limit = float(np.finfo(real_dtype()).tiny) ** (0.8 / power)
        return self.failing_if(((ranges > 0) & ((ranges < limit) | (ranges > 1 / limit))).any())

    def for_feedback(self) -> "Plan":
        """H turns the operators of the policy, as it does the channels. The scan has found all else to be finite."""
        frequency = xp.maximum(self.scales.frequency, 2 * self.scales.energy)
        return self._replace(scales=self.scales._replace(frequency=frequency), culprit=self.culprit or "feedback")

    def check_concrete(self, name: str) -> None:
        if self.traced:
            raise TypeError(f"`{name}` runs on the host, and cannot go under `jit`, `vmap` or `grad`")

    def for_steps(self, longest: Scalar) -> Problem:
        """The problem, and for a method without branches a bound on how far H turns a ket in half of such a step."""
        problem = self.problem
        if not problem.method.branchless or is_traced(longest, self.span):
            return problem
        size = problem.eq.dim
        if problem.by_site:
            dims, terms, _ = local_supports(problem.eq, problem.unraveling.block)
            size = max(*dims, *(size_on(dims, support) for support in terms), 2)
            size = size if problem.method.order == 2 and len(terms) < 2 else max(size, BLOCK_LEVELS)
        if (H := constant_hamiltonian(problem.eq)) is not None and not problem.by_site and not is_traced(H):
            with jax.ensure_compile_time_eval():
                speed = float(spectral_range(H)[1])
        elif not is_traced(self.scales):
            # The energy is a root mean square over the levels, and the largest row sum may be `size` times that.
            speed = float((self.scales.width.max() or size * self.scales.energy.max()) / self.span)
        else:
            return problem
        angle = 2.0 ** math.ceil(math.log2(max(speed * float(longest), 0.25)))
        return problem.replace(method=problem.method._replace(angle=angle))

    def grid(self, spacing: Spacing) -> Grid:
        return make_grid(self.problem.ts, self.edges, spacing, branchless=self.problem.method.branchless)


def make_plan(problem: Problem, *others: object, throw: bool = True) -> Plan:
    """`others` are further arguments that make the run a traced one if they are traced."""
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
            # Whoever declares edges has seen to the pulses.
            unseen = f.features.unseen * (len(edges_of(eq)) == 0)
            when_known(functools.partial(_warn_of_scan, f.function.name), f.features.unresolved, unseen)
    given, problem = problem.eq, problem.replace(eq=eq)
    edges = sorted_edges([concrete(edges_of(eq)), *(f.features.edges for f in functions)])
    probes, scales = measure_scales(problem, edges)
    if throw:
        warn_of_lag(given, probes, span_of(problem.ts))
    hidden = sum(hidden_frequency(f.function, problem.ts) for f in functions)
    scales = scales._replace(magnus=scales.magnus + _HIDDEN_AREA * hidden * 2 * (scales.energy + scales.damping))
    traced = problem.is_traced or any(f.traced for f in functions) or is_traced(others) or is_staging()
    plan = Plan(problem, ts, edges, probes, scales, traced, failed.earliest(check_values(probes, scales)), culprit)
    return plan.failing_if(_is_beyond_rounding(plan))


def _is_beyond_rounding(plan: Plan) -> AnyArray:
    """Whether rounding may move a mean of size 1 by over 1e-3, or drop a rate that matters."""
    scales = plan.scales
    # Times far from zero are rounded coarsely, and with them whatever changes in time.
    change = xp.minimum(plan.mean(scales.slope), plan.mean(scales.energy + scales.damping))
    phase = plan.mean(scales.energy) + xp.abs(plan.ts[0]) / plan.span * change
    # Damping forgets most of its rounding.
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
    """Which input is not finite at t. If every coefficient is, Φ is left."""
    for function in nodes_of(eq, UserFunction):
        values = known(function.sample(np.array([t])))
        if values is not None and not np.isfinite(values).all():
            return function.name
    return "phi"
