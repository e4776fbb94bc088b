"""ro_jax beside QuTiP and dynamiqs, in time to equal accuracy, and the cost of a step. It needs Linux.

Each measurement runs in a fresh process. A peer runs as two processes at once, one on each core, with
the fastest of its methods, and is extrapolated from its measured variance and time a trajectory.
Name some keys of `WORK`, or yaqs or costs, to run only those.
MQT YAQS is optional: install `mqt-yaqs`, or set YAQS_PYTHON to a Python that has it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import header, row

CORES = sorted(os.sched_getaffinity(0))[:2]
WORK = {
    "eternal": ("`eternal`, cold", 1e-3, ["qutip"]),
    "phase_covariant": ("`phase_covariant(4, π/8)`, cold, with learning", 1e-3, ["qutip"]),
    "driven_decay": ("`driven_decay`, warm", 1e-3, ["qutip", "dynamiqs"]),
    "kerr": ("`kerr(32)`, warm", 1e-2, ["qutip", "dynamiqs"]),
    "homodyne_driven_decay": ("`driven_decay`, homodyne, warm", 1e-3, ["qutip_homodyne", "dynamiqs_homodyne"]),
    "homodyne_kerr": ("`kerr(32)`, homodyne, warm", 1e-2, ["qutip_homodyne", "dynamiqs_homodyne"]),
    "chain": ("`chain(10)` on `Sites`, cold", 1e-2, ["qutip"]),
    "register": ('`register(8, "zz")`, cold, with learning', 1e-2, ["qutip"]),
}


def launch(cores, module, function, *args, python=sys.executable):
    code = f"import json, os; os.sched_setaffinity(0, {cores}); import {module}; "
    code += f"print(json.dumps({module}.{function}(*{args!r})))"
    return subprocess.Popen(
        [python, "-c", code],
        cwd=Path(__file__).parent / "benchmarks",
        env=os.environ | {"RO_JAX_CACHE": "off"},
        stdout=subprocess.PIPE,
        text=True,
    )


def collect(process):
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError("a measurement failed")
    return json.loads(output.splitlines()[-1])


def check(distance):
    return f"{distance:.1f}" + (" WRONG" if not distance < 4 else "")


def compare(name):
    title, error, peers = WORK[name]
    ours = collect(launch(CORES, "ours", "to_accuracy", name, error))
    total = ours["warm"] + (0 if "warm" in title else ours["compilation"] + ours["learning"])
    for peer in peers:
        budget = 20 if name in ("chain", "register") else 6
        processes = [launch([core], "peers", peer, name, core, budget, error, ours["exact"]) for core in CORES]
        parts = list(map(collect, processes))
        counts = [part["count"] for part in parts]
        mean, square = (np.average([part[moment] for part in parts], 0, counts) for moment in ("mean", "square"))
        variance = square - mean**2
        seconds = variance.max() / error**2 / sum(part["count"] / part["seconds"] for part in parts)
        distance = (np.abs(mean - ours["exact"])[5::5] / np.sqrt(variance[5::5] / sum(counts))).max()
        spreads, checks = (
            f"{ours['variance']:.2g} / {variance.max():.2g}",
            f"{check(ours['distance'])} / {check(distance)}",
        )
        row(
            title,
            error,
            f"{total:.3g} s",
            f"{ours['compilation']:.1f} s",
            parts[0]["label"],
            f"{seconds:,.0f} s",
            f"{seconds / total:,.1f}×",
            spreads,
            checks,
        )
    return f"`{name}` {ours['density']:.2g} s"


def against_yaqs():
    python = os.environ.get("YAQS_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import mqt.yaqs"], capture_output=True).returncode:
        print("MQT YAQS is not installed.\n")
        return
    both = launch(CORES[:1], "ours", "chain_seconds"), launch(CORES[-1:], "peers", "yaqs", python=python)
    ours, theirs = map(collect, both)
    print(f"`noisy_ising(30)`, a trajectory: {ours:.3g} s; MQT YAQS {theirs:.3g} s; {theirs / ours:.0f}×\n")


def costs():
    two, one = (collect(launch(cores, "ours", "step_cost", cores == CORES)) for cores in (CORES, CORES[:1]))
    header("measurement", "result")
    row(
        "one qubit step, ours / plain JAX",
        f"{two['ours']:.0f} ns / {two['baseline']:.0f} ns: {two['baseline'] / two['ours']:.0f}×",
    )
    row("two cores against one", f"{one['ours'] / two['ours']:.2f}×")
    row("time for ten times the trajectories; the steps", f"{two['trajectories']:.1f}×; {two['steps']:.1f}×")
    row("first qubit result, from the call", f"{two['first']:.1f} s")
    for name, title in (("chain", "`chain(12)`"), ("qubit", "1e8 qubit trajectories")):
        row(f"peak memory, {title}", f"{collect(launch(CORES, 'ours', 'memory', name))['gigabytes']:.2f} GB")
    rate = collect(launch(CORES, "ours", "dense_rate"))
    row(
        "dense path at d = 512 / one large product",
        f"{rate['ours']:.0f} / {rate['machine']:.0f} GFLOP/s: {rate['ours'] / rate['machine']:.0%}",
    )


def main():
    chosen = sys.argv[1:] or [*WORK, "yaqs", "costs"]
    if names := [name for name in chosen if name in WORK]:
        header(
            "work",
            "standard error",
            "ro_jax",
            "its compilation",
            "peer",
            "peer's time",
            "ratio",
            "variance, ours / peer's",
            "distance from exact",
        )
        print(
            "\n`solve_master`, warm (the chain at 7 sites, the register at 3): "
            + ", ".join([compare(name) for name in names])
            + "\n"
        )
    if "yaqs" in chosen:
        against_yaqs()
    if "costs" in chosen:
        costs()


if __name__ == "__main__":
    main()
