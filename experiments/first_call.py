"""How long the first answer takes, beside QuTiP and dynamiqs. Each measurement runs in a fresh process.

Name rows such as `unravel:kerr`, or `script`, to run only those. Set OTHER_RELEASE to the folder of another checkout
to time its first call too.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import header, row, timed

WORK = {
    "unravel:driven_decay": "`driven_decay`",
    "solve_master:driven_decay": "`driven_decay`, density matrix",
    "unravel:qutrit": "`qutrit`",
    "unravel:kerr": "`kerr(32)`",
    "unravel:register6": "`register(6)`",
    "bond:register12": "`register(12)`, bond 4",
    "learn:qutrit": "`learn`, 10 updates on `qutrit`",
    "learn:register3": "`learn`, 10 updates on `register(3)`",
}
WITH_PEERS = ("driven_decay", "kerr")
SCRIPTS = {
    "ro_jax": """
import numpy as np, ro_jax as ro
ro.use_cpu_cores()
model = ro.models.kerr(32)
ro.unravel(model.eq, model.state, np.linspace(0, 3, 31), observables=model.observables["n"], ntraj=500)
""",
    **{
        f"QuTiP, {way}": f"""
import numpy as np, qutip as qt
a = qt.destroy(32)
H, jumps = 0.05 * a.dag() ** 2 * a**2 + a + a.dag(), [a, 0.3 * a.dag()]
qt.mcsolve(H, qt.coherent(32, 2), np.linspace(0, 3, 31), jumps, e_ops=[a.dag() * a], ntraj=500, options={options})
"""
        for way, options in (("defaults", {}), ("vern7 in parallel", {"method": "vern7", "map": "parallel"}))
    },
}


def python(*words, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run([sys.executable, *words], env=environment | variables, stdout=subprocess.PIPE, check=True)
    return done.stdout


def calls(solver, work, variant=0, **variables):
    output = python(Path(__file__).parent / "benchmarks" / "first.py", solver, work, str(variant), **variables)
    return json.loads(output.splitlines()[-1])


def first_calls(names):
    other = os.environ.get("OTHER_RELEASE")
    peers = "QuTiP", "dynamiqs: first; warm", *["other release: first; warm"] * bool(other)
    header("work", "first ever", "first of a later process", "warm", *peers)
    for work in names:
        with tempfile.TemporaryDirectory() as cache:
            first, warm = calls("ours", work, RO_JAX_CACHE=cache)
            later = calls("ours", work, 1, RO_JAX_CACHE=cache)[0]
        cells = ["", ""]
        if work.endswith(WITH_PEERS):
            cells = [calls("qutip", work)[0], "{:.3g}; {:.3g}".format(*calls("dynamiqs", work))]
        if other:
            cells.append("{:.3g}; {:.3g}".format(*calls("ours", work, PYTHONPATH=other, RO_JAX_CACHE="off")))
        row(WORK[work], first, later, warm, *cells)


def whole_scripts():
    header("500 trajectories of `kerr(32)`, with imports", "first run", "best of three more")
    for name, script in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            times = [timed(lambda script=script: python("-c", script, RO_JAX_CACHE=cache))[0] for _ in range(4)]
        row(name, times[0], min(times[1:]))


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*WORK, "script"]
    if names := [name for name in chosen if name in WORK]:
        first_calls(names)
        print()
    if "script" in chosen:
        whole_scripts()
