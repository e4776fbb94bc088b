"""`Counting` by waiting times beside QuTiP, what a call costs before it samples, and the choice against steps.

Name some of peers, script, fixed and choice to run only those.
"""

import tempfile
from unittest import mock

import numpy as np
import qutip
from common import best_time, header, row, run_parts, timed
from first_call import python

import ro_jax as ro
from ro_jax import models
from ro_jax.planning import waiting

COUNTING = ro.phi.Counting()
SCRIPTS = {
    "ro_jax": """
import ro_jax as ro
ro.use_cpu_cores()
model = ro.models.kerr_cavity()
ro.unravel(model.eq, model.state, model.ts, ro.phi.Counting(), model.observables, 500)
""",
    **{
        f"QuTiP, {method}": f"""
import numpy as np, qutip as qt
a = qt.destroy(50)
H, jumps = 0.1 * a.dag() * a + 0.025 * a.dag() ** 2 * a**2 + 2 * (a + a.dag()), [1.2**0.5 * a, 0.2**0.5 * a.dag()]
options = dict(method="{method}", map="parallel", progress_bar=False)
qt.mcsolve(H, qt.basis(50, 0), np.linspace(0, 10, 100), jumps, e_ops=[a.dag() * a], ntraj=500, options=options)
"""
        for method in ("vern7", "diag")
    },
}


def sample(model, ntraj, phi=COUNTING, **options):
    return ro.unravel(model.eq, model.state, model.ts, phi, model.observables, ntraj, **options)


def in_qutip(model):
    def sparse(matrix):
        return qutip.Qobj(matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)).to("CSR")

    jumps = [
        sparse(L) * float(rate) ** 0.5 for L, rate in zip(model.eq.operators(0.0), model.eq.rates(0.0), strict=True)
    ]
    arguments = sparse(model.eq.hamiltonian(0.0)), qutip.Qobj(model.state), model.ts, jumps
    return arguments, list(map(sparse, model.observables.values()))


def peers():
    """QuTiP runs on one core, and is credited with perfect use of the others."""
    header("model", "ro_jax: first call of 500", "a trajectory", "QuTiP's adams; vern7; diag", "ratios")
    for name in ("kerr_cavity", "dispersive"):
        model = getattr(models, name)()
        first, ours = timed(lambda m=model: sample(m, 500))[0], best_time(lambda m=model: sample(m, 4096), 2) / 4096
        arguments, observables = in_qutip(model)
        theirs = []
        for method, count in (("adams", 20), ("vern7", 40), ("diag", 200)):
            options = {"e_ops": observables, "ntraj": count, "options": {"method": method, "progress_bar": False}}
            theirs.append(timed(lambda a=arguments, o=options: qutip.mcsolve(*a, **o))[0] / count / ro.use_cpu_cores())
        times, ratios = "; ".join(f"{1e3 * t:.2g}" for t in theirs), "; ".join(f"{t / ours:.3g}" for t in theirs)
        row(f"`{name}`", f"{first:.1f} s", f"{1e3 * ours:.2g} ms", f"{times} ms", ratios)


def script():
    header("500 trajectories of `kerr_cavity`, with imports", "first run", "second run")
    for name, text in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            row(name, *(timed(lambda text=text: python("-c", text, RO_JAX_CACHE=cache))[0] for _ in range(2)))


def fixed():
    header("warm call", "seconds")
    model, qubit = models.spin_boson(), models.driven_decay()
    for ntraj in (100, 50_000):
        row(f"`spin_boson`, {ntraj} trajectories", best_time(lambda ntraj=ntraj: sample(model, ntraj, None), 2))
    row(
        "`driven_decay`, `solve_master`",
        best_time(lambda: ro.solve_master(qubit.eq, qubit.state, qubit.ts, qubit.observables)),
    )
    arguments, observables = in_qutip(qubit)
    row("the same, QuTiP's `mesolve`", best_time(lambda: qutip.mesolve(*arguments, e_ops=observables)))


def choice():
    header("model", "chosen", "waiting times", "steps")
    for title, model, ntraj in [
        ("`driven_decay`", models.driven_decay(), 100_000),
        ("`kerr(128)`", models.kerr(128), 1000),
        ("`kerr(256)`", models.kerr(256), 256),
        ("`xxz(6)`", models.xxz(6), 1000),
        ("`xxz(8)`", models.xxz(8), 1000),
        ("`crosstalk(9)`", models.crosstalk(9), 1000),
    ]:
        chosen, times = "waiting_times" in sample(model, ntraj).provenance, []
        for is_faster in (True, False):
            with mock.patch.object(waiting, "_is_faster", return_value=is_faster):
                if is_faster != chosen:
                    sample(model, ntraj)
                times.append(timed(lambda model=model, ntraj=ntraj: sample(model, ntraj))[0])
        row(title, "waiting times" if chosen else "steps", *times)


if __name__ == "__main__":
    run_parts(peers, script, fixed, choice)
