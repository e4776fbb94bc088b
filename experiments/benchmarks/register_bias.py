"""The bias of a register's default steps without sampling noise: a density matrix goes through the same splitting.

The gates are the package's own. The noise of a step is exact, so this leaves out its error of order (rate × step)².
"""

from unittest import mock

import jax
import numpy as np
import scipy.linalg

import ro_jax as ro
from ro_jax._numerics.reim import ReIm
from ro_jax.equation.by_site import site_generator
from ro_jax.equation.master import generator
from ro_jax.kernel.propagator import Loops, half_step_matrix
from ro_jax.kernel.sites.circuit import Circuit, layers_of
from ro_jax.operators.arranged import Arranged
from ro_jax.planning import step_size
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare


def default_steps(model, phi, observables):
    """The boundaries of the steps that `unravel` takes, its order, and its own estimate of the bias."""
    grids = []
    checked = step_size.checked_grid

    def noted(*arguments, **options):
        grids.append(checked(*arguments, **options))
        return grids[-1]

    with mock.patch.object(step_size, "checked_grid", noted):
        run = ro.unravel(model.eq, model.state, model.ts, phi, observables, 2)
    plan, grid = grids[-1]
    return grid.boundaries(), np.asarray(grid.saves), plan.problem.method.order, float(run.step_error)


def _dissipator(operators, rates):
    one = np.eye(2)
    losses = operators.conj().mT @ operators
    parts = zip(operators, losses, rates, strict=True)
    return sum(rate * (np.kron(L, L.conj()) - (np.kron(G, one) + np.kron(one, G.T)) / 2) for L, G, rate in parts)


def real_bias(model, phi, observable):
    """For qubits with constant channels on single sites. Gives the steps, the estimate and the largest error."""
    boundaries, saves, order, estimate = default_steps(model, phi, [observable])
    problem = make_plan(prepare(model.eq, model.state, model.ts, None, [observable])).problem
    A = np.asarray(problem.observables.at(problem.save(0)).dense())
    d = len(A)

    @jax.jit
    def halves(t, h):
        now = site_generator(generator(model.eq, t))
        H = now.hamiltonian
        circuit = Circuit(H, layers_of(H), order, h, lambda blocks: half_step_matrix(blocks, h, Loops(False)))
        one = Arranged.of(ReIm.of(np.eye(d)), H.dims)
        return [circuit.half(one, second=second).kets().join() for second in (False, True)]

    single = site_generator(generator(model.eq, 0.0)).single
    dissipators = list(map(_dissipator, np.asarray(single.operators), np.asarray(single.rates)))
    ket = model.state.to_ket()
    rho = np.outer(ket, ket.conj())
    means = [np.trace(A @ rho).real]
    for start, h in zip(boundaries, np.diff(boundaries), strict=False):
        first, second = map(np.asarray, halves(start + h / 2, h))
        rho = first @ rho @ first.conj().T
        for site, dissipator in enumerate(dissipators):
            channel = scipy.linalg.expm(h * dissipator).reshape(2, 2, 2, 2)
            rho = rho.reshape([2**site, 2, d // 2 ** (site + 1)] * 2)
            rho = np.einsum("abcd,icjkdl->iajkbl", channel, rho, optimize=True)
        rho = second @ rho.reshape(d, d) @ second.conj().T
        means.append((A.T * rho).sum().real)
    exact = ro.solve_master(model.eq, model.state, model.ts, [observable], tolerance=1e-8).expect[0]
    return len(boundaries) - 1, estimate, abs(np.array(means)[saves] - exact).max()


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
