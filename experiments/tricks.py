"""What each trick for speed buys on a CPU: the time without it, over the time with it.

Each measurement runs in a fresh process. Name some tricks to run only those.
"""

import contextlib
import functools
import importlib
import json
import math
import os
import subprocess
import sys

os.environ["RO_JAX_CACHE"] = "off"

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from common import best_time, header, row, timed

import ro_jax as ro

DOWN = np.eye(2, k=-1)


def sampling(name, ntraj, *arguments, phi=None):
    model = getattr(ro.models, name)(*arguments)
    return lambda: ro.unravel(model.eq, model.state, [0, 1, 2], phi, model.observables, ntraj, dt=0.01)


def learning():
    model = ro.models.qutrit()
    return lambda: ro.learn(model.eq, model.state, model.ts, steps=10)


def scanning(library):
    eq = ro.MasterEquation(None, [(DOWN, lambda t: 0.5 + (t > 1) * (t < 2) * library.cos(t))])
    return lambda: ro.solve_master(eq, [1, 0], [0, 3])


def editing():
    """Each call has another number of save times."""
    counts, eq = iter(range(20, 99)), ro.MasterEquation(None, [(DOWN, 1.0)])
    return lambda: ro.unravel(eq, [1, 0], np.linspace(0, 1, next(counts)), observables=DOWN.T @ DOWN)


WORK = {
    "`eternal`": lambda: sampling("eternal", 200_000),
    "`qutrit`": lambda: sampling("qutrit", 20_000),
    "`qutrit` with a linear Φ": lambda: sampling("qutrit", 4096, phi=ro.phi.Linear(np.eye(3, k=1))),
    "`kerr(256)` with a linear Φ": lambda: sampling("kerr", 64, 256, phi=ro.phi.Linear(np.eye(256, k=1))),
    "`learn` on `qutrit`": learning,
    "`solve_master` of a rate in NumPy": lambda: scanning(np),
    "`solve_master` of a rate in `math`": lambda: scanning(math),
    "new save times": editing,
}


def plain_threefry(key, a, b):
    words = jnp.stack(jnp.broadcast_arrays(jnp.asarray(a, jnp.uint32), jnp.asarray(b, jnp.uint32)))
    return tuple(jax.extend.random.threefry_2x32(jnp.asarray(key), words))


def plain_product(a, b):
    return sys.modules["ro_jax._numerics.arrays.product"]._written_out(*a, *b)


TRICKS = {
    "fused": ("_numerics.transforms.primitives", lambda tree: tree, "`eternal`"),
    "computed_once": ("_numerics.transforms.primitives", jnp.asarray, "`qutrit`"),
    "total": ("_numerics.machine.platform", jnp.sum, "`qutrit`"),
    "threefry": ("_numerics.arrays.random", plain_threefry, "`eternal`"),
    "uses_library": ("_numerics.machine.platform", lambda *_: True, "`qutrit` with a linear Φ"),
    "gram": ("_numerics.arrays.matrices", lambda v: v.conj() @ v.swapaxes(0, 1), "`kerr(256)` with a linear Φ"),
    "product": ("_numerics.arrays.product", plain_product, "`learn` on `qutrit`"),
    "Compiled._jitted": ("_numerics.machine.compiling", lambda self, *_: self._plain, "`qutrit`"),
    "Compiled.meanwhile": ("_numerics.machine.compiling", lambda *_: contextlib.nullcontext(), "`learn` on `qutrit`"),
    "StartingPhi.for_validation": ("learning.start", lambda self, phi: phi, "`learn` on `qutrit`"),
    "all_at_once": ("_numerics.user_code.elementwise", lambda *_: None, "`solve_master` of a rate in NumPy"),
    "Host._one_by_one": (
        "equation.in_time.functions",
        lambda self, times: np.stack(list(map(self._evaluate, times))),
        "`solve_master` of a rate in `math`",
    ),
    "Cpu.skips_idle_work": ("execution.cpu", False, "new save times"),
    "is_small": ("density_matrix.small", lambda *_: False, "`solve_master` of a rate in NumPy"),
}
"""For each: its module, what takes its place, and the work."""


def take_out(name):
    for door in ("learn", "unravel", "solve_master"):
        getattr(ro, door)  # This loads the modules that hold the trick.
    module, plain, _ = TRICKS[name]
    owner = importlib.import_module(f"ro_jax.{module}")
    if "." in name:
        return setattr(getattr(owner, name.split(".")[0]), name.split(".")[1], plain)
    trick = getattr(owner, name)
    for user in [module for key, module in sys.modules.items() if key.startswith("ro_jax")]:
        if vars(user).get(name) is trick:
            setattr(user, name, plain)


@functools.cache
def measured(work, without=""):
    output = subprocess.run([sys.executable, __file__, "--one", work, without], stdout=subprocess.PIPE, check=True)
    return np.array(json.loads(output.stdout))


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    if sys.argv[3]:
        take_out(sys.argv[3])
    call = WORK[sys.argv[2]]()
    print([timed(call)[0], best_time(call, 2)])
elif __name__ == "__main__":
    header("trick", "work", "first call", "warm")
    for name in sys.argv[1:] or TRICKS:
        work = TRICKS[name][2]
        row(f"`{name}`", work, *(f"{ratio:.2f}×" for ratio in measured(work, name) / measured(work)))
