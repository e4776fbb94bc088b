"""Which solver reaches an error of 0.01 soonest, over the size of a chain and the strength of its noise.

`measure [STRENGTH ...]` adds the times that which_solver.json lacks, `draw` makes the table and the figure, and
`oqupy` times that package, here or in the Python that OQUPY_PYTHON names.
"""

import dataclasses
import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, header, row, timed

import ro_jax as ro

STORED = Path(__file__).with_suffix(".json")
SIZES, STRENGTHS = (4, 8, 14, 40), (0.01, 0.1, 1.0)
X, Z, DOWN = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2, k=-1)
METHODS = {
    "whole ρ": ["solve_master"],
    "ρ as an MPS": ["solve_master, bond"],
    "signed jumps": ["Local", "Counting"],
    "learned Φ": ["learned"],
    "diffusion": ["Diffusive"],
}


def chain(n, strength):
    """`register(n, "ising")` up to t = 6, with all its rates multiplied by the strength."""
    sites, model = ro.Sites([2] * n), ro.models.register(n, "ising")
    H = [sites.op(np.kron(Z, Z) / 2, (j, j + 1)) for j in range(n - 1)] + [sites.op(X / 2, j) for j in range(n)]
    rates = [ro.models.base.Damped(strength, *shape) for shape in ((1 / 2, 0), (1 / 4, 0), (3 / 8, 2))]
    channels = [(sites.op(L, j), rate) for j in range(n) for L, rate in zip((DOWN.T, DOWN, Z), rates, strict=True)]
    return dataclasses.replace(model, eq=ro.MasterEquation(H, channels), ts=np.linspace(0, 6, 7))


def larger_bonds(model, limit):
    """`compare` soon gives up on the bond. Go on until a run takes longer than the limit."""
    for bond in (32, 64, 128):
        seconds, found = timed(
            lambda bond=bond: ro.solve_master(
                model.eq, model.state, model.ts, model.observables["z"], bond=bond, dt=0.1
            )
        )
        print(f"bond {bond}: {seconds:.0f} s, {found.truncation_error.max():.2g}", flush=True)
        if found.truncation_error.max() <= 0.01:
            return {f"solve_master, bond {bond}": [seconds, False]}
        if seconds > limit:
            break
    return {}


def measure(*strengths):
    warnings.simplefilter("ignore", ro.AccuracyWarning)
    for strength in map(float, strengths or STRENGTHS):
        small = chain(3, strength)
        learned = ro.learn(small.eq, small.state, small.ts, steps=200).phi
        for n in SIZES:
            if STORED.exists() and f"{n} {strength}" in json.loads(STORED.read_text()):
                continue
            model, options = (
                chain(n, strength),
                {"seconds": 2 if n < 10 else 8, "dt": 0.1, "bond": 8 if n > 20 else None},
            )
            table = ro.compare(model.eq, model.state, model.ts, model.observables["z"], {"learned": learned}, **options)
            print(n, strength, table, sep="\n", flush=True)
            found = {name: [one.time, bool(one.remarks or one.few_events)] for name, one in table.rows.items()}
            if any("bond" in name and math.isnan(time) for name, (time, _) in found.items()):
                found |= larger_bonds(model, 30)
            stored = json.loads(STORED.read_text()) if STORED.exists() else {}
            STORED.write_text(json.dumps(stored | {f"{n} {strength}": found}, indent=1, sort_keys=True))


def draw():
    stored = json.loads(STORED.read_text())

    def best(n, strength, names):
        rows = [one for name, one in stored[f"{n} {strength}"].items() if name.rstrip(" 0123456789") in names]
        return min((one for one in rows if not math.isnan(one[0])), default=(math.nan, False))

    header("noise", "sites", *METHODS)
    figure, panels = plt.subplots(1, len(STRENGTHS), figsize=(10, 3.5), sharey=True, layout="constrained")
    for strength, ax in zip(STRENGTHS, panels, strict=True):
        cells = np.array([[best(n, strength, names) for names in METHODS.values()] for n in SIZES])
        for n, own in zip(SIZES, cells, strict=True):
            row(
                f"{strength:g}",
                n,
                *("" if math.isnan(time) else f"{time:.2g}" + "*" * bool(doubt) for time, doubt in own),
            )
        for name, (times, doubts) in zip(METHODS, cells.transpose(1, 2, 0), strict=True):
            (line,) = ax.loglog(SIZES, times, "o-", label=name)
            ax.plot(np.array(SIZES)[doubts > 0], times[doubts > 0], "o", color=line.get_color(), markerfacecolor="w")
        ax.set(title=f"noise × {strength:g}", xlabel="sites", ylim=(1e-3, 1e6), xticks=SIZES, xticklabels=SIZES)
        ax.minorticks_off()
    panels[0].set_ylabel("seconds to an error of 0.01")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(FIGURES / "solvers.png", dpi=110)


OQUPY = """
import sys, time, numpy as np, oqupy
n, x, z, down = 40, np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2, k=-1)
began, system, ket = time.perf_counter(), oqupy.SystemChain([2] * n), np.array([np.sin(np.pi / 8), np.cos(np.pi / 8)])
for j in range(n):
    system.add_site_hamiltonian(j, x / 2)
    for L, rate in ((down.T, 0.25), (down, 0.25), (z, 0.125)):
        system.add_site_dissipation(j, L, rate)
for j in range(n - 1):
    system.add_nn_hamiltonian(j, z / 2, z)
settings = oqupy.PtTebdParameters(dt=0.1, order=2, epsrel=float(sys.argv[1]))
start = oqupy.AugmentedMPS([np.outer(ket, ket)] * n)
solver = oqupy.PtTebd(start, system, [None] * n, settings, dynamics_sites=[n // 2])
states = solver.compute(30, progress_type="silent")["dynamics"][n // 2].states
print([time.perf_counter() - began, *(float((np.trace(z @ rho) / np.trace(rho)).real) for rho in states)])
"""


def oqupy():
    """Its chains take constant rates only, so this is `noisy_ising(40)`."""
    model = ro.models.noisy_ising(40)

    def solve(bond, **options):
        return ro.solve_master(model.eq, model.state, model.ts, model.observables["z"], bond=bond, **options).expect[0]

    (first, ours), warm = timed(lambda: solve(16)), timed(lambda: solve(16))[0]
    exact = solve(32, dt=0.025)
    header("solver", "seconds", "off by")
    row("bond 16, with its checks: first; warm", f"{first:.2g}; {warm:.2g}", abs(ours - exact).max())
    for cutoff in ("1e-3", "1e-4"):
        command = os.environ.get("OQUPY_PYTHON", sys.executable), "-c", OQUPY, cutoff
        seconds, *means = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        row(f"OQuPy, `epsrel={cutoff}`", seconds, abs(means - exact).max())


if __name__ == "__main__":
    {"measure": measure, "draw": draw, "oqupy": oqupy}[sys.argv[1]](*sys.argv[2:])
