"""The density-matrix solver, which is the reference for the trajectories."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_positive, check_bytes
from .._tracing import complex_dtype, epsilon, frozen, is_traced, known, namespace
from ..equation.master import MasterEquation, edges_of, generator
from ..equation.observables import Layout
from ..equation.states import Drawn
from ..errors import IntegrationError, Status, not_finite
from .grid import concrete
from .plan import make_plan, warn_of_rounding, when_known
from .problem import Problem, prepare, tabulate
from .screening import source_of_nan

_AUTOMATIC_RHO_BYTES = 2**26
_MAX_STEPS = 2**22
_MAX_DIFFERENTIABLE_STEPS = 2**16


class Solution(eqx.Module):
    """The result of `solve_master`: `ts`, `expect`, and `rho` of shape (times, d, d) if it was kept."""

    ts: Any
    rho: Any
    _expect: Any
    _layout: Layout

    @property
    def expect(self) -> Any:
        """Means, of shape (observables, times), or a dict if the observables came in one."""
        return self._layout.arrange(self._expect)

    def __repr__(self) -> str:
        kept = None if self.rho is None else self.rho.shape
        return f"Solution(observables={len(self._layout.hermitian)}, times={self.ts.shape[-1]}, rho={kept})"


def solve_master(
    eq: MasterEquation,
    state: Any,
    ts: Any,
    observables: Any = None,
    *,
    save_rho: bool | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Integrate the density matrix itself, with Diffrax's adaptive Tsit5.

    The first arguments are those of `unravel`. It works under `jit`, `vmap` and `grad`.

    Args:
        save_rho: keep ρ at every save time. None keeps it if there are no observables, or if that
            takes less than 64 MiB.
        tolerance: the error allowed in a step: 1e-10 in double precision and 1e-6 in single.
    """
    problem = prepare(eq, state, ts, None, observables)
    if isinstance(problem.start, Drawn):
        raise TypeError("`solve_master` needs `state` to be a ket or a density matrix, not a function")
    size = eq.dim**2 * complex_dtype().itemsize
    if save_rho is None:
        save_rho = not problem.observables.rows or size * len(problem.ts) <= _AUTOMATIC_RHO_BYTES
    needed = size * (20 + bool(save_rho) * len(problem.ts))
    check_bytes(needed, f"`solve_master` at d = {eq.dim}", "Use `ro.unravel`, or `save_rho=False`.")
    tolerance = (1e-10 if epsilon() < 1e-10 else 1e-6) if tolerance is None else as_positive(tolerance, "tolerance")
    plan = make_plan(problem, True)
    ts, found = problem.ts, plan.survey
    # An adaptive step can stride over a pulse that starts from rest, so the survey caps it.
    varies = (found.slope.max() > 0) | (found.leap.max() > 0)
    longest = namespace(found).where(
        varies, 1 / namespace(found).maximum(found.wiggle, 256.0 * (found.leap.max() > 0) + 16), 1
    )
    scaled = (ts - ts[0]) / plan.span, (concrete(edges_of(eq)) - ts[0]) / plan.span
    numbers = tuple(namespace(x).asarray(x) for x in (plan.span, longest, tolerance))
    expect, rho, reached, fine = _solve(tabulate(problem, None), *scaled, numbers, bool(save_rho), plan.traced)
    fine = frozen(fine & (plan.failure.code == 0))
    if is_traced(fine):
        expect, rho = eqx.error_if(
            (expect, rho), ~fine, "ro_jax: `solve_master` failed. Call it outside `jit` for details."
        )
    elif not fine:
        raise _failure(eq, float(ts[0] + known(reached) * plan.span), float(plan.span))
    when_known(warn_of_rounding, found.energy.mean())
    if not plan.traced:
        expect, rho = jax.tree.map(np.asarray, (expect, rho))
    return Solution(ts, rho, expect.T, problem.observables.layout)


def _failure(eq: MasterEquation, time: float, span: float) -> IntegrationError:
    for ahead in (0, 1e-6, 1e-3):
        if (source := source_of_nan(eq, time + ahead * span)) != "phi":
            return not_finite(source, time)
    message = (
        f"`solve_master` could not get past t = {time:.4g}. The equation is too stiff or too fast, or ρ overflows."
    )
    return IntegrationError(message, Status.TOO_MANY_STEPS, time)


@eqx.filter_jit
def _solve(
    problem: Problem, times: Array, edges: Array, numbers: tuple[Array, ...], save_rho: bool, traced: bool
) -> Any:
    """In units of the span, on ρ as two real arrays."""
    import diffrax  # It takes a second to import, and trajectories do not need it.

    span, longest, tolerance = numbers

    def clock(tau: Any) -> Array:
        return problem.ts[0] + tau * span

    def derivative(tau: Any, y: Any, _: Any) -> tuple[Array, Array]:
        # At an edge, rounding in the clock must not pick the coefficient of the other side.
        margin = 4 * epsilon() * (1 + jnp.abs(problem.ts[0] / span))
        if edges.size:
            nearest = edges[jnp.argmin(jnp.abs(edges - tau))]
            tau = jnp.where(jnp.abs(tau - nearest) < margin, nearest + jnp.where(tau < nearest, -margin, margin), tau)
        change = span * generator(problem.eq, clock(jnp.clip(tau, margin, 1 - margin))).derivative(jax.lax.complex(*y))
        return change.real, change.imag

    def save(tau: Any, y: Any, _: Any) -> Any:
        rho = jax.lax.complex(*y)
        means = problem.observables.trace(rho, clock(tau))
        return (means.real, means.imag), y if save_rho else None

    rho = jnp.asarray(problem.start.density(), complex_dtype())  # pyright: ignore[reportAttributeAccessIssue]
    controller: Any = diffrax.PIDController(
        rtol=tolerance, atol=tolerance, dtmax=longest, dtmin=8 * epsilon(), force_dtmin=False
    )
    if edges.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=edges)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(derivative),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        longest / 64,
        (rho.real, rho.imag),
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=times, fn=save), diffrax.SubSaveAt(t1=True, fn=lambda t, y, _: t)]
        ),
        stepsize_controller=controller,
        max_steps=_MAX_DIFFERENTIABLE_STEPS if traced else _MAX_STEPS,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=32) if traced else diffrax.ForwardMode(),
        throw=False,
    )
    means, rho = solution.ys[0]
    expect = means[0] if problem.observables.real else jax.lax.complex(*means)
    fine = solution.result == diffrax.RESULTS.successful
    return expect, jax.lax.complex(*rho) if save_rho else None, solution.ts[1][0], fine
