"""Fits to simulated records, and the speed of `condition`. Name some of fits, speed and register to run only those."""

import jax
import numpy as np
import qutip
import scipy
from common import best_time, header, row, run_parts, timed

import ro_jax as ro

X, DOWN, GROUND = np.array([[0, 1], [1, 0]]), np.eye(2, k=-1), np.array([0, 1])
TRUE = np.array([1.0, 1.0])


def atom(p):
    return ro.MasterEquation(p[0] * X, [(DOWN, p[1])])


def fits(count=200):
    header("records of one fit", "bias of drive; rate, in standard errors of the mean", "95% intervals that cover")
    for title, phi, ts, each, options in [
        ("10 of clicks", ro.phi.Counting(0.5), np.array([0.0, 100]), 10, {"save_jumps": 48}),
        ("100 of clicks", ro.phi.Counting(0.5), np.array([0.0, 100]), 100, {"save_jumps": 64}),
        ("40 of 200 bins", ro.phi.Homodyne({0: np.pi / 2}, 0.5), np.linspace(0, 20, 201), 40, {"save_currents": True}),
    ]:
        run = ro.unravel(atom(TRUE), GROUND, ts, phi, ntraj=count * each, key=7, **options)
        records = (run.jump_records.times, run.jump_records.channels) if run.currents is None else run.currents

        def cost(p, record, ts=ts, phi=phi):
            return -ro.condition(atom(p), GROUND, ts, phi, record).log_likelihood.sum()

        with_slope, found = jax.jit(jax.value_and_grad(cost)), []
        for i in range(count):
            record = jax.tree.map(lambda part, rows=slice(i * each, (i + 1) * each): part[rows], records)
            best = scipy.optimize.minimize(
                with_slope, [1.1, 0.9], (record,), "L-BFGS-B", True, bounds=[(0.2, 5)] * 2, tol=1e-7
            ).x
            hessian = (
                np.array([with_slope(best + d, record)[1] - with_slope(best - d, record)[1] for d in 1e-4 * np.eye(2)])
                / 2e-4
            )
            found.append([best - TRUE, np.diag(np.linalg.inv(hessian)) ** 0.5])
        errors, bars = np.swapaxes(found, 0, 1)
        bias, covered = errors.mean(0) / errors.std(0) * count**0.5, (abs(errors) < 1.96 * bars).mean(0)
        row(title, "{:.1f}; {:.1f}".format(*bias), "{:.1%}; {:.1%}".format(*covered))


def speed(records=1000, bins=1000):
    ts, phi = np.linspace(0, 10, bins + 1), ro.phi.Homodyne({0: 0.0}, 0.5)
    currents = np.random.default_rng(0).normal(size=(records, 1, bins)) / ts[1] ** 0.5
    both = jax.jit(jax.value_and_grad(lambda p: ro.condition(atom(p), GROUND, ts, phi, currents).log_likelihood.sum()))
    first = timed(lambda: jax.block_until_ready(both(TRUE)))[0]
    ours = best_time(lambda: jax.block_until_ready(both(TRUE)), 3)
    half, times = 0.5**0.5 * qutip.sigmam(), {}
    for method in ("euler", "milstein", "pred_corr"):
        options = {"method": method, "dt": ts[1], "progress_bar": False}
        solver = qutip.SMESolver(qutip.sigmax(), [half], False, c_ops=[half], options=options)
        arguments = qutip.fock_dm(2, 1), ts, currents[0]
        times[method] = records * best_time(
            lambda s=solver, a=arguments: s.run_from_experiment(*a, e_ops=[qutip.sigmaz()], measurement=True), 3
        )
    method = min(times, key=times.get)
    print(
        f"value and gradient: first {first:.1f} s, warm {ours:.2f} s; QuTiP's {method} {times[method]:.0f} s, "
        f"extrapolated from one record: {times[method] / ours:.0f}×"
    )


def register():
    header("model", "one record of clicks to t = 2", "off `unravel`'s own conditional mean by")
    for n in (16, 20):
        model, phi = ro.models.xxz(n, 0.05), ro.phi.Counting()
        problem = model.eq, model.state, [0, 1, 2], phi
        run = ro.unravel(*problem, model.observables, 1, save_jumps=16, save_trajectories=True, dt=0.2)
        seconds, seen = timed(
            lambda problem=problem, run=run, model=model: ro.condition(*problem, run, model.observables)
        )
        row(
            f"`xxz({n})`",
            f"{seconds:.0f} s, {run.jump_records.count[0]} clicks",
            abs(seen._expect - run.trajectories.expect).max(),
        )


if __name__ == "__main__":
    run_parts(fits, speed, register)
