"""`solve_master` with `bond`: a density matrix in MPS form, with the errors of its bond and of its steps."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import check_bytes
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import epsilon, real_dtype
from .._numerics.transforms.tracing import map_nodes, nodes_of
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import MasterEquation, generator
from ..equation.observables import Observables
from ..errors import IntegrationError, warn
from ..execution.base import Execution
from ..execution.grid import Grid, Spacing
from ..operators.tensor import Support
from ..planning import step_size
from ..planning.plan import Plan
from ..planning.tabulation import on_grid
from ..results.cautions import VISIBLE
from ..sampling.progress import Progress, progress_bar
from ..sites.by_site import local_supports, site_generator
from ..sites.chains import Chains
from ..sites.operators.extended import String
from ..sites.operators.site_sum import SiteSum
from ..sites.starts import MatrixProductState
from ..sites.steppers.chain import chain_numbers, useful_bond
from .matrix_product import DensityChain, DensityStates, Gates, hermitian_basis

_REFINEMENTS = 3
"""One is enough where the bias is of second order from the first step on."""


class Curves(NamedTuple):
    """Of one run. The last two are as in a `DensityChain`."""

    rows: Float[np.ndarray, "rows times"]
    discarded: Float[np.ndarray, "bonds times"]
    moved: Float[np.ndarray, "bonds times"]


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
def _gates(eq: MasterEquation, supports: tuple[Support, ...], moment: TimePoint) -> Gates:
    return Gates.of(site_generator(generator(pin(eq, moment), moment.time), levelled=True), supports, moment.step)


@Compiled
def _stepped(x: DensityChain, gates: Gates, supports: tuple[Support, ...], execution: Execution) -> DensityChain:
    return x.stepped(gates, supports, execution)


@Compiled
def _measured(x: DensityChain, observables: Observables, save: TimePoint) -> Array:
    return observables.measure_on(DensityStates(x), save, x.tensors.shape[1])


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
        zeros = jnp.zeros((len(tensors) - 1, len(chains)), real_dtype())
        return DensityChain(jnp.asarray(tensors), zeros, zeros)

    def run(self, bond: int, grid: Grid) -> Curves:
        problem, x = on_grid(self.plan.problem, grid), self._first(bond)
        # A projector is measured as any other string is.
        observables = map_nodes(lambda string: dataclasses.replace(string, kets=None), problem.observables, String)
        rows, cuts, done = [], [], 0
        with progress_bar(self.progress, Progress(0, int(grid.steps)), f"bond {bond}", "step") as bar:
            for s, stop in enumerate(grid.saves.tolist()):
                for i in range(done, stop):
                    gates = _gates(problem.eq, self.supports, TimePoint(*map(np.asarray, grid.moment(i))))
                    x = _stepped(x, gates, self.supports, problem.execution)
                    x.moved.block_until_ready()
                    bar.update()
                means = _measured(x, observables, TimePoint(*map(np.asarray, problem.save(s))))
                rows.append(np.asarray(means) @ cast(Chains, problem.start).probabilities)
                cuts.append(np.array([x.discarded, x.moved]) @ cast(Chains, problem.start).probabilities)
                done = stop
        return Curves(np.array(rows).T, *np.stack(cuts, -1))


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
    ranges = np.asarray(problem.observables.ranges)
    grains = np.asarray(problem.observables.grains).max(1, keepdims=True) / 2
    grid = plan.grid(step_size.spacing_for(plan, step_size.first_density(plan)) if dt is None else Spacing.even(dt))
    by_step = np.inf
    for _ in range(1 + _REFINEMENTS):
        main = runs.run(bond, grid)
        if not np.isfinite(main.rows).all():
            raise IntegrationError(
                "ρ is no longer finite, or has lost its trace. Use a larger `bond` or a smaller `dt`."
            )
        finer = runs.run(bond, grid.refined(2))
        # What truncation does to the finer run could hide the error of the steps, so that counts too.
        truncation = np.maximum(*(_truncation_error(run, problem.observables, supports) for run in (main, finer)))
        # An error may pass through zero at one time, where the next order is all that is left of it.
        steps = np.maximum.accumulate(4 / 3 * abs(main.rows - finer.rows), axis=1)
        # An observable is judged by how far one site can move it, or by its own size where that is larger.
        sizes = np.maximum(grains, abs(main.rows).max(1, keepdims=True).clip(0, ranges.max(1, keepdims=True)))
        before = by_step
        by_step, by_bond = (float(np.max(error / np.where(sizes > 0, sizes, np.inf))) for error in (steps, truncation))
        # Truncation depends on the step too, and erratically. If shorter steps gain little, that is what is left.
        if dt is not None or by_bond > VISIBLE or not tolerance < by_step < before / 2:
            break
        grid = grid.refined(min(math.ceil(1.1 * math.sqrt(by_step / tolerance)), 16))
    if not by_bond <= VISIBLE:
        warn(
            f"truncation to bond = {bond} may move a mean of size 1 by up to {by_bond:.1g}. Use a larger `bond`. "
            "If that does not help, use trajectories: see `ro.compare`."
        )
    elif not by_step <= VISIBLE:
        warn(f"halving the step {grid.widths.max():.3g} moves a mean of size 1 by {by_step:.1g}. Use a smaller `dt`.")
    return Solved(main.rows, truncation, steps)


def _truncation_error(run: Curves, observables: Observables, supports: tuple[Support, ...]) -> np.ndarray:
    """From what each cut changed. Two bonds could both discard each step's hop, and agree on a frozen state."""
    terms = [term.support for part in nodes_of(observables, SiteSum) for term in part.terms]
    are_watched = all(np.ptp(term or 0) <= 1 or term in supports for term in terms)
    # Of sites that no step brings together, only the whole amplitude that was cut off says anything.
    cuts = run.moved if are_watched and not nodes_of(observables, String) else np.maximum(run.moved, run.discarded)
    # A site has two bonds. A cut goes by squared amplitudes, which hides those below the root of the rounding.
    by_site = cuts + np.roll(cuts, 1, axis=0) + epsilon() ** 0.5 * (np.arange(cuts.shape[1]) > 0)
    ranges, grains = np.asarray(observables.ranges), np.asarray(observables.grains)
    return (np.minimum(ranges * by_site.max(0), grains * by_site.sum(0)) / 2).clip(0, ranges + abs(run.rows))
