"""The bias of a register's default steps without sampling noise: a density matrix goes through the same splitting.

The gates are the package's own. The noise of a step is exact, so this leaves out its error of order (rate × step)².
"""

from unittest import mock

import jax
import numpy as np

import ro_jax as ro
from ro_jax._numerics.arrays.reim import ReIm
from ro_jax.equation.master import generator
from ro_jax.equation.sums import on_whole_space
from ro_jax.execution.cpu import Cpu
from ro_jax.kernel.propagator import half_step_matrix
from ro_jax.planning import step_size
from ro_jax.planning.problem import prepare
from ro_jax.sites.by_site import site_generator
from ro_jax.sites.kernel.circuit import Circuit, layers_of
from ro_jax.sites.operators.arranged import Arranged


def default_steps(model, phi, observables, dt=None):
    """The boundaries of the steps that `unravel` takes, its order, and its own estimate of the bias."""
    grids = []
    checked = step_size.checked_grid

    def noted(*arguments, **options):
        grids.append(checked(*arguments, **options))
        return grids[-1]

    with mock.patch.object(step_size, "checked_grid", noted):
        run = ro.unravel(model.eq, model.state, model.ts, phi, observables, 2, dt=dt)
    plan, grid = grids[-1]
    return grid.boundaries(), np.asarray(grid.saves), plan.problem.stepper.splitting_orders[0], float(run.step_error)


def _splitting(eq, order):
    """One step of a density matrix. The noise is a Taylor series, whose fifth term is below 1e-7."""

    @jax.jit
    def step(rho, t, h):
        now = site_generator(generator(eq, t))
        H = now.hamiltonian
        circuit = Circuit(H, layers_of(H), order, h, lambda blocks: half_step_matrix(blocks, h, Cpu()))
        noise = generator(on_whole_space(eq), t)._replace(hamiltonian=None)

        def turned(rho, second):
            for _ in range(2):
                rho = circuit.half(Arranged.of(ReIm.of(rho), H.dims), second=second).kets().join().conj().T
            return rho

        rho = turned(rho, second=False)
        rho = jax.lax.fori_loop(0, 4, lambda k, series: rho + noise.derivative(series) * h / (4 - k), rho)
        return turned(rho, second=True)

    return step


def split_means(model, phi, observables, dt=None):
    """The number of steps, the estimate of their bias, and the means that infinitely many trajectories give."""
    boundaries, saves, order, estimate = default_steps(model, phi, observables, dt)
    problem = prepare(model.eq, model.state, model.ts, None, observables, whole=True)
    step = _splitting(model.eq, order)
    rho = problem.start.density() + 0j
    means = [problem.observables.trace(rho, problem.save(0))]
    for start, h in zip(boundaries, np.diff(boundaries), strict=False):
        rho = step(rho, start + h / 2, h)
        means.append(problem.observables.trace(rho, problem.save(0)))
    return len(boundaries) - 1, estimate, np.array(means)[saves].T


def real_bias(model, phi, observable):
    """The steps, the estimate and the largest error."""
    steps, estimate, means = split_means(model, phi, [observable])
    exact = ro.solve_master(model.eq, model.state, model.ts, [observable], tolerance=1e-8).expect
    return steps, estimate, abs(means - exact).max()


def table():
    jax.config.update("jax_enable_x64", True)
    neel = ro.Sites([2] * 6).string({j: np.diag([1 - j % 2, j % 2]) for j in range(6)})
    cases = {
        "`crosstalk(6)`": (ro.models.crosstalk(6), None),
        "`crosstalk(6, pulses=True)`": (ro.models.crosstalk(6, pulses=True), None),
        "`xxz(6)`": (ro.models.xxz(6), None),
        "the same, the fidelity with its start": (ro.models.xxz(6), neel),
        "`rydberg(2, 3)`": (ro.models.rydberg(2, 3), None),
    }
    return {
        title: real_bias(model, ro.phi.Counting(), observable or next(iter(model.observables.values())))
        for title, (model, observable) in cases.items()
    }
