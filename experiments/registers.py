"""Registers with weak noise beside QuTiP and qsim, and the real bias of their default steps. It needs Linux.

Name some of peers, bias, large and gates to run only those. The last needs `qsimcirq`, here or in the Python that
QSIM_PYTHON names. With OTHER_RELEASE set to the folder of another release, `large` times that too.
ROWS, such as "xxz12 pulses10", selects rows of `peers`.
"""

import os
import subprocess
import sys

import numpy as np
from benchmark import CORES, check, collect, launch
from common import header, row

WORK = {
    "`crosstalk(10)`": ("crosstalk", 10, 1024),
    "`crosstalk(10, pulses=True)`": ("pulses", 10, 128),
    "`crosstalk(14)`": ("crosstalk", 14, 64),
    "`crosstalk(14, pulses=True)`": ("pulses", 14, 16),
    "`xxz(12)`": ("xxz", 12, 192),
    "`rydberg(4, 4)`": ("rydberg", 16, 16),
}
BUDGET = 75
"""Seconds for QuTiP's run. If that is not enough, its time is extrapolated."""


def peers():
    """QuTiP's trajectories have the variance of ours with `Counting`. The ratio allows for that of the default Φ."""
    header("work", "trajectories", "Φ", "variance", "first call", "warm", "QuTiP", "ratio", "standard errors apart")
    for title, (name, n, ntraj) in WORK.items():
        if f"{name}{n}" not in os.environ.get("ROWS", f"{name}{n}").split():
            continue
        ours = collect(launch(CORES, "register_ours", "sampled", name, n, ntraj))
        counted = ours["Counting"]
        needed = ntraj // len(CORES)
        parts = [launch([core], "register_peers", "qutip", name, n, core, needed, BUDGET) for core in CORES]
        parts = list(map(collect, parts))
        counts = [part["count"] for part in parts]
        seconds = needed * len(CORES) / sum(part["count"] / part["seconds"] for part in parts)
        peer = f"{seconds:.3g} s, {parts[0]['method']}" + (f", from {sum(counts)}" if min(counts) < needed else "")
        theirs = np.average([part["mean"] for part in parts], 0, counts)
        for phi, run in ours.items():
            spread = np.sqrt(np.array(run["variance"]) / run["count"] + np.array(counted["variance"]) / sum(counts))
            distance = (abs(theirs - run["mean"]) / (spread + 1e-3))[5::5].max()
            times = f"{run['first']:.3g} s", f"{run['warm']:.3g} s"
            ratio = seconds / run["warm"] * max(counted["variance"]) / max(run["variance"])
            row(title, ntraj, phi, max(run["variance"]), *times, peer, f"{ratio:.1f}×", check(distance))


def bias():
    header("model", "steps", "`step_error`", "real bias")
    for title, cells in collect(launch(CORES, "register_bias", "table")).items():
        row(title, *cells)


def large():
    header("work", "release", "a step", "peak memory")
    other = os.environ.get("OTHER_RELEASE")
    for n, release in ((20, None), *[(20, other)] * bool(other), (24, None)):
        found = collect(launch(CORES[:1], "register_ours", "step_seconds", n, release))
        row(
            f"`register({n})`",
            "other" if release else "this",
            f"{found['seconds']:.3g} s",
            f"{found['gigabytes']:.2f} GB",
        )


def gates(n=20):
    python = os.environ.get("QSIM_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import qsimcirq"], capture_output=True).returncode:
        print("qsim is not installed.")
        return
    ours = collect(launch(CORES[:1], "register_ours", "bare_gates", n, 10))
    theirs = collect(launch(CORES[:1], "register_peers", "qsim", n, 40, python=python))
    print(f"A step of the gates of `xxz({n})`, in single precision: {1e3 * ours:.3g} ms; qsim {1e3 * theirs:.3g} ms")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("peers", "bias", "large", "gates"):
        globals()[part]()
        print()
