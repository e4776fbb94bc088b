"""One first call and one warm one, in this process. Usage: first.py SOLVER WORK VARIANT.

Variant 1 has other values, save times and ntraj than variant 0. Each side imports only what its user would.
"""

import json
import sys
import time
import warnings

import numpy as np


def edited(variant):
    return np.linspace(0, 3 - 0.2 * variant, 31 + 10 * variant), 1000 - 100 * variant, 1 + 0.1 * variant


def ours(work, variant):
    import jax

    import ro_jax as ro

    jax.config.update("jax_enable_x64", True)
    ro.use_cpu_cores()
    ts, ntraj, scale = edited(variant)
    task, name = work.split(":")
    learn = ro.learn if task == "learn" else None

    def call():
        if name.startswith("register"):
            model = ro.models.register(int(name.removeprefix("register")))
        else:
            model = getattr(ro.models, name)()
        if learn:
            return learn(model.eq, model.state, model.ts, steps=10, key=variant)
        if task == "solve_master":
            return ro.solve_master(model.eq, model.state, scale * ts, model.observables)
        options = {"bond": 4, "ntraj": ntraj // 8} if task == "bond" else {"ntraj": ntraj}
        return ro.unravel(model.eq, model.state, ts, None, model.observables, key=variant, **options)

    return call


def qutip(work, variant):
    import qutip as qt
    from peers import problem

    ts, ntraj, _ = edited(variant)
    task, name = work.split(":")
    H, channels, state, observable = problem(name)
    jumps = [rate**0.5 * L for L, rate in channels]
    if task == "solve_master":
        return lambda: qt.mesolve(H, state, ts, jumps, e_ops=[observable])
    options = {"method": "vern7", "progress_bar": False, "map": "parallel", "num_cpus": 2}
    return lambda: qt.mcsolve(H, state, ts, jumps, e_ops=[observable], ntraj=ntraj, options=options)


def dynamiqs(work, variant):
    import jax

    jax.config.update("jax_enable_x64", True)
    import dynamiqs as dq
    from peers import problem

    ts, ntraj, _ = edited(variant)
    task, name = work.split(":")
    H, channels, state, observable = problem(name)
    H, observable, *jumps = (
        dq.asqarray(A.full(), layout=dq.dia) for A in (H, observable, *(rate**0.5 * L for L, rate in channels))
    )
    arguments, options = (H, jumps, dq.asqarray(state.full()), ts), {"exp_ops": [observable], "save_states": False}
    if task == "solve_master":
        return lambda: np.asarray(dq.mesolve(*arguments, **options, progress_meter=False).expects)
    options |= {"method": dq.method.Event(dtmax=0.05), "nmaxclick": 64}
    return lambda: np.asarray(dq.jssesolve(*arguments, jax.random.split(jax.random.key(0), ntraj), **options).expects)


def seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    solver, work, variant = sys.argv[1:]
    call = {"ours": ours, "qutip": qutip, "dynamiqs": dynamiqs}[solver](work, int(variant))
    print(json.dumps([seconds(call), seconds(call)]))
