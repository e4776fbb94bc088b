"""What following the equation costs and gains: steps, bias, and times against the declared form and `mesolve`."""

import math

import numpy as np
import qutip as qt
import scipy.special
from common import best_time, header, row, set_up

import ro_jax as ro

X, Y, Z = ro.models.eternal().observables.values()
DOWN = np.real(X - 1j * Y) / 2


def gaussian():
    a, ts = np.diag(np.sqrt([1, 2, 3]), 1), np.array([0, 0.01, 0.02, 0.05, 80])
    eq = ro.MasterEquation(a.T @ a, [([(a, lambda t: 7 * np.exp(-(t**2) / 16))], 1)])
    run = ro.unravel(eq, np.eye(4)[3], ts, observables=[a.T @ a / 3], ntraj=50_000)
    gaps = np.abs(run.expect[0] - np.exp(-49 * (2 * np.pi) ** 0.5 * scipy.special.erf(ts / 8**0.5)))
    row(
        "7 exp(−t²/16) a, d = 4, to t = 80",
        f"{run.provenance['steps']} steps; off by {gaps.max():.0e} ± {run.stderr[0, gaps.argmax()]:.0e}, "
        f"`step_error` {run.step_error:.0e}",
    )


def square_wave():
    def wave(t):
        return 1.0 if t % 1 < 0.5 else -1.0

    def seconds(coefficient):
        eq = ro.MasterEquation([Z, (X, coefficient)], [(DOWN, 0.1)])
        return best_time(lambda: ro.unravel(eq, [0, 1], np.linspace(0, 20, 21), observables=[Z]))

    found, declared = seconds(wave), seconds(ro.Piecewise(np.arange(41) / 2, np.resize([1.0, -1], 40)))
    row(
        "20 periods of a square wave, with `if` / as `Piecewise`",
        f"{found:.3f} s / {declared:.3f} s: {found / declared:.1f}×",
    )


def against_mesolve(library, end, d=2):
    def rate(t):
        return 0.2 + 0.3 * library.cos(2 * t) * library.exp(-t / 10)

    ts = np.linspace(0, end, 101)
    a, state = qt.destroy(d), qt.basis(d, 1)
    H, number = a + a.dag() + (a.dag() * a) ** 2, a.dag() * a
    eq = ro.MasterEquation(H, [(a, rate)])
    generator = qt.liouvillian(H) + qt.QobjEvo([qt.lindblad_dissipator(a), rate])

    def theirs(**options):
        return best_time(lambda: qt.mesolve(generator, state, ts, e_ops=[number], options=options), 3)

    ours = best_time(lambda: ro.solve_master(eq, state, ts, [number]), 3)
    row(
        f"a `{library.__name__}` rate, d = {d}, to t = {end}: `solve_master` / `mesolve` at 1e-10 / at its default",
        f"{ours * 1e3:.1f} / {theirs(atol=1e-10, rtol=1e-10) * 1e3:.1f} / {theirs() * 1e3:.1f} ms",
    )


if __name__ == "__main__":
    set_up()
    header("problem", "result")
    square_wave()
    for end, d in ((3, 2), (300, 2), (30, 10)):
        against_mesolve(np, end, d)
    against_mesolve(math, 30)
    gaussian()
