"""`solve_master` with `bond`: a density matrix in MPS form, checked by a smaller bond and by shorter steps."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import check_bytes
from ..._numerics.machine.compiling import Compiled
from ..._numerics.machine.precision import real_dtype
from ..._numerics.transforms.tracing import map_nodes
from ...equation.in_time.functions import Moment, pin
from ...equation.master import MasterEquation, generator
from ...equation.observables import Observables
from ...equation.registers.by_site import local_supports, site_generator
from ...equation.registers.site_starts import MatrixProductState
from ...equation.states import Chains
from ...errors import IntegrationError, warn
from ...kernel.backend import Method
from ...kernel.sites.chain import chain_numbers, useful_bond
from ...kernel.sites.density_chain import DensityChain, DensityStates, Gates, hermitian_basis
from ...operators.extended import String
from ...operators.tensor import Support
from ...planning import step_size
from ...planning.grid import Grid, Spacing
from ...planning.plan import Plan
from ...planning.tabulation import on_grid
from ...results.cautions import VISIBLE
from ...runtime.progress import Progress, progress_bar

_REFINEMENTS = 3
"""One is enough where the bias is of second order from the first step on."""
_MARGIN = 10
"""If the bond discards far less than the smaller one, its error is less too: by at least the root of their ratio, with
this to spare.
"""
_ERROR_A_WEIGHT = 10
"""Two bonds that are both far too small can agree by chance. A mean is then off by up to about so many times the weight
that a site has discarded.
"""
_TRACE_A_WEIGHT = 100
"""Ordinary truncation moves the trace by up to about half so many times the weight that it discards."""


class Curves(NamedTuple):
    """Of one run. `drift` is how far the logarithm of the trace has moved."""

    rows: Float[np.ndarray, "rows times"]
    drift: Float[np.ndarray, " times"]
    discarded: Float[np.ndarray, " times"]


class Solved(NamedTuple):
    rows: Float[np.ndarray, "rows times"]
    truncation_error: Float[np.ndarray, "rows times"]
    step_error: Float[np.ndarray, "rows times"]


def _as_densities(start: Chains, bond: int) -> list[list[np.ndarray]]:
    """For each ket, |ψ⟩⟨ψ| as real right isometries. Its bonds get a Hermitian basis too."""

    def doubled(A: np.ndarray) -> np.ndarray:
        left, middle, right = map(hermitian_basis, A.shape)
        factors = left.conj(), A, A.conj(), middle.conj(), right
        return np.einsum("lab,apc,bqd,mpq,rcd->lmr", *factors, optimize=A.size > 8).real

    def chain(tensors: list[np.ndarray]) -> list[np.ndarray]:
        tensors[0] = tensors[0][:1]
        tensors[-1] = tensors[-1][..., :1]
        return list(map(np.asarray, MatrixProductState(tuple(map(doubled, tensors))).isometries(1, bond)))

    return [chain(list(tensors)) for tensors in np.asarray(start.tensors)]


@Compiled
def _gates(eq: MasterEquation, supports: tuple[Support, ...], moment: Moment) -> Gates:
    return Gates.of(site_generator(generator(pin(eq, moment), moment.time), levelled=True), supports, moment.step)


@Compiled
def _stepped(x: DensityChain, gates: Gates, supports: tuple[Support, ...], method: Method) -> DensityChain:
    return x.stepped(gates, supports, method)


@Compiled
def _measured(x: DensityChain, observables: Observables, save: Moment) -> tuple[Array, Array]:
    states = DensityStates(x)
    return observables.measure_on(states, save, len(x.scale)), states.log_trace


@dataclasses.dataclass(frozen=True)
class _Runs:
    plan: Plan
    supports: tuple[Support, ...]
    starts: list[list[np.ndarray]]
    progress: bool | None

    def _first(self, bond: int) -> DensityChain:
        chains = self.starts
        tensors = np.zeros((len(chains[0]) + 1, len(chains), bond, chains[0][0].shape[1], bond), real_dtype())
        tensors[-1, :, 0, 0, 0] = 1
        for k, chain in enumerate(chains):
            for site, A in enumerate(chain):
                tensors[site, k, : len(A), :, : A.shape[2]] = A
        return DensityChain(jnp.asarray(tensors), *jnp.zeros((2, len(chains)), real_dtype()))

    def run(self, bond: int, grid: Grid) -> Curves:
        problem, x = on_grid(self.plan.problem, grid), self._first(bond)
        # A projector is measured as any other string is.
        observables = map_nodes(lambda string: dataclasses.replace(string, kets=None), problem.observables, String)
        rows, traces, discarded, done = [], [], [], 0
        with progress_bar(self.progress, Progress(0, int(grid.steps)), f"bond {bond}", "step") as bar:
            for s, stop in enumerate(grid.saves.tolist()):
                for i in range(done, stop):
                    gates = _gates(problem.eq, self.supports, Moment(*map(np.asarray, grid.moment(i))))
                    x = _stepped(x, gates, self.supports, problem.method._replace(bond=bond))
                    x.scale.block_until_ready()
                    bar.update()
                means, log_trace = _measured(x, observables, Moment(*map(np.asarray, problem.save(s))))
                rows.append(np.asarray(means) @ cast(Chains, problem.start).probabilities)
                traces.append(np.asarray(log_trace))
                discarded.append(float(x.discarded.max()))
                done = stop
        return Curves(np.array(rows).T, abs(np.array(traces) - traces[0]).max(1), np.array(discarded))


def solve_chain(plan: Plan, bond: int, dt: float | None, tolerance: float, progress: bool | None) -> Solved:
    problem = plan.problem
    dims, terms, channels = local_supports(problem.eq, 1)
    levels, start = (max(dims) ** 2,) * len(dims), cast(Chains, problem.start)
    bond, supports = (
        useful_bond(levels, bond),
        tuple(sorted({support for support in terms + channels if len(support) > 1})),
    )
    numbers = len(start.probabilities) * chain_numbers(levels, bond) + 16 * (len(supports) + 1) * levels[0] ** 4
    what = f"a density matrix at bond = {bond} on {len(dims)} sites of {max(dims)} levels"
    check_bytes(numbers * real_dtype().itemsize, what, "Use a smaller `bond`, or `ro.unravel`.", on_device=True)
    runs = _Runs(plan, supports, _as_densities(start, bond), progress)
    least = max(len(A) for chain in runs.starts for A in chain)
    other = bond // 2 if bond // 2 >= least else useful_bond(levels, 2 * bond)
    # An observable is judged by how far one site can move it, or by its own size where that is larger.
    grains = np.asarray(problem.observables.grains).max(1, keepdims=True) / 2
    grid = plan.grid(step_size.spacing_for(plan, step_size.first_density(plan)) if dt is None else Spacing.even(dt))

    for _ in range(1 + _REFINEMENTS):
        main = runs.run(bond, grid)
        if not np.isfinite(main.rows).all():
            raise IntegrationError(
                "ρ is no longer finite, or has lost its trace. Use a larger `bond` or a smaller `dt`."
            )
        lost = main.discarded[-1]
        check = runs.run(other, grid) if lost else main
        share = min(_MARGIN * math.sqrt(lost / (check.discarded[-1] or lost or 1)), 1)
        least_error = _ERROR_A_WEIGHT * grains * main.discarded / len(dims)
        truncation = np.maximum(share * abs(main.rows - check.rows), least_error)
        # A part of ρ that is far more mixed than the rest has next to no weight in any truncation. Every bond then
        # loses it alike, which only the trace shows.
        is_lost = (main.drift > check.drift / 2) & (main.drift > 1e-6 + _TRACE_A_WEIGHT * lost)
        truncation = np.maximum(truncation, is_lost * np.minimum(main.drift, 1) * problem.observables.ranges / 2)
        coarse, cheaper = (check, other) if share == 1 and other < bond else (main, bond)
        steps = 4 / 3 * abs(coarse.rows - runs.run(cheaper, grid.refined(2)).rows)
        sizes = np.maximum(
            grains, abs(main.rows).max(1, keepdims=True).clip(0, problem.observables.ranges.max(1, keepdims=True))
        )
        by_step, by_bond = (float(np.max(error / np.where(sizes > 0, sizes, np.inf))) for error in (steps, truncation))
        # Truncation depends on the step too, and erratically, so what it can explain says nothing of the step.
        if dt is not None or by_bond > VISIBLE or not by_step > max(tolerance, min(3 * by_bond, VISIBLE)):
            break
        grid = grid.refined(min(math.ceil(1.1 * math.sqrt(by_step / tolerance)), 16))

    if not by_bond <= VISIBLE:
        warn(
            f"truncation to bond = {bond} may move a mean of size 1 by about {by_bond:.1g}, going by the bond {other} "
            "and by the trace. Use a larger `bond`. If that does not help, use trajectories: see `ro.compare`."
        )
    elif not by_step <= VISIBLE:
        warn(f"halving the step {grid.widths.max():.3g} moves a mean of size 1 by {by_step:.1g}. Use a smaller `dt`.")
    return Solved(main.rows, truncation, steps)
