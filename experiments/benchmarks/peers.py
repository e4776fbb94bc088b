"""QuTiP and dynamiqs on the benchmark problems, which are written out again in their own terms."""

import functools
import itertools
import math
import time

import numpy as np

TS = np.linspace(0, 3, 31)


def problem(name, kappa=4):
    """H, channels, the state and one observable, as QuTiP objects."""
    import qutip as qt

    up, down, x, z = qt.sigmap(), qt.sigmam(), qt.sigmax(), qt.sigmaz()
    ket = math.sin(math.pi / 8) * qt.basis(2, 0) + math.cos(math.pi / 8) * qt.basis(2, 1)
    if name == "eternal":
        return 0 * z, [(up, 1.0), (down, 1.0), (z, lambda t: -math.tanh(t) / 2)], ket, x
    if name == "phase_covariant":
        rates = (
            lambda t: math.exp(-t / 2),
            lambda t: math.exp(-t / 4),
            lambda t: kappa / 2 * math.exp(-3 * t / 8) * math.cos(2 * t),
        )
        return 0 * z, list(zip((up, down, z), rates, strict=True)), ket, x
    if name == "driven_decay":
        return x, [(down, 1.0), (z, 0.25)], ket, z
    if name == "kerr":
        a = qt.destroy(32)
        return 0.05 * a.dag() ** 2 * a**2 + a + a.dag(), [(a, 1.0), (a.dag(), 0.09)], qt.coherent(32, 2), a.dag() * a

    n = 8 if name == "register" else 10

    def on(operator, site):
        return qt.expand_operator(operator, [2] * n, site).to("csr")

    bonds = sum(on(z, i) * on(z, i + 1) for i in range(n - 1))
    if name == "register":
        channels = [(on(L, i), rate) for i in range(n) for L, rate in problem("phase_covariant", kappa=2)[1]]
        return bonds / 4, channels, qt.tensor([ket] * n), on(x, n // 2)
    channels = [
        (on(L, i), rate) for i in range(n) for L, rate in ((up, 0.1), (down, 0.1), (z, lambda t: -0.02 * math.tanh(t)))
    ]
    return bonds + sum(on(x, i) for i in range(n)) / 2, channels, qt.basis([2] * n, [0] * n), on(z, 0)


def _fastest(candidates, trial, seconds):
    """Time every candidate on `trial` trajectories, and sample with the fastest for about `seconds`."""
    timings = {}
    for label, sample in candidates.items():
        sample(trial)
        began = time.perf_counter()
        sample(trial)
        timings[label] = (time.perf_counter() - began) / trial
    label = min(timings, key=timings.get)
    return label, candidates[label], max(int(seconds / timings[label] / trial), 1)


def qutip(name, seed, seconds, error, exact):
    import qutip as qt

    H, channels, state, observable = problem(name)
    signed = any(callable(rate) for _, rate in channels)

    def sampler(method):
        # Tolerances a hundred times looser than the defaults still leave the bias below the sampling error.
        options = {"method": method, "progress_bar": False, "keep_runs_results": True, "atol": 1e-6, "rtol": 1e-4}
        options["norm_steps"] = 200
        if method == "diag":  # It is exact, and has no tolerances.
            del options["atol"], options["rtol"]
        if signed:
            pairs = [(L, qt.coefficient(rate) if callable(rate) else rate) for L, rate in channels]
            solver = qt.NonMarkovianMCSolver(H, pairs, options=options)
        else:
            solver = qt.MCSolver(H, [math.sqrt(rate) * L for L, rate in channels], options=options)

        def sample(count):
            result = solver.run(state, TS, count, e_ops=[observable], seeds=seed)
            return np.real(result.runs_expect[0]) * (np.array(result.runs_trace) if signed else 1)

        return sample

    trial = 1 if name in ("chain", "register") else 40
    label, sample, batches = _fastest(
        {method: sampler(method) for method in ("adams", "vern7", "dop853", *["diag"] * (not signed))}, trial, seconds
    )
    began = time.perf_counter()
    values = sample(batches * trial)
    return _summary(f"QuTiP `{'nm_' * signed}mcsolve`, {label}", values, time.perf_counter() - began)


def jssesolve(name, method):
    """From keys to the observable in each trajectory."""
    import dynamiqs as dq

    def convert(operator):
        return dq.asqarray(operator.full(), layout=dq.dia)

    H, channels, state, observable = problem(name)
    arguments = convert(H), [convert(math.sqrt(rate) * L) for L, rate in channels], dq.asqarray(state.full()), TS
    options = {"exp_ops": [convert(observable)], "method": method, "save_states": False, "nmaxclick": 64}
    return lambda keys: dq.jssesolve(*arguments, keys, **options).expects[:, 0].real


def dynamiqs(name, seed, seconds, error, exact):
    import jax

    jax.config.update("jax_enable_x64", True)
    import dynamiqs as dq

    keys = iter(jax.random.split(jax.random.key(seed), 10_000))

    def sampler(method):
        solve = jssesolve(name, method)
        return lambda count: np.asarray(solve(jax.random.split(next(keys), count)))

    def longest_euler_step(coarse=0.05):
        """Euler is first order, so its bias is measured where that is large. The noise counts in its favour."""
        sample = sampler(dq.method.EulerJump(dt=coarse))
        values = np.concatenate([sample(10_000) for _ in range(20)])
        bias = (np.abs(values.mean(0) - exact) - 2 * values.std(0) / len(values) ** 0.5).max()
        return float(TS[1]) / max(int(TS[1] / coarse * bias / error), 1)

    # On the oscillator, stability limits Euler's step first.
    step, trial = (longest_euler_step(), 1000) if name == "driven_decay" else (0.001, 100)
    candidates = {
        f"Euler {step:.2g}": sampler(dq.method.EulerJump(dt=step)),
        "Event": sampler(dq.method.Event(dtmax=0.05)),
    }
    label, sample, batches = _fastest(candidates, trial, seconds)
    began = time.perf_counter()
    values = np.concatenate([sample(trial) for _ in range(batches)])
    return _summary(f"dynamiqs `jssesolve`, {label}", values, time.perf_counter() - began)


def _bounded(values, exact):
    """Euler's and Platen's kets diverge now and then, at any step. Leaving those out counts in the peer's favour."""
    return values[(np.abs(values) < 4 * np.abs(exact).max()).all(1)]


def _longest_step(sampler, order, count, error, exact):
    """The longest whose bias stays below the error, scaled from a coarse one that is stable. Noise counts for it."""
    for steps in 2 ** np.arange(9):
        values = _bounded(sampler(float(TS[1] / steps))(count), exact)
        if len(values) < 0.99 * count:
            continue
        bias = (np.abs(values.mean(0) - exact) - 2 * values.std(0) / count**0.5).max()
        if bias < 0.1:
            return float(TS[1]) / math.ceil(steps * max(bias / error, 1) ** (1 / order))
    raise RuntimeError("no step is stable")


def _diffusive(title, samplers, count, trial, seconds, error, exact):
    """`samplers` has the weak order of each method, and its sampler for a given step."""
    steps = {label: _longest_step(sampler, order, count, error, exact) for label, (order, sampler) in samplers.items()}
    candidates = {f"{label} {step:.2g}": samplers[label][1](step) for label, step in steps.items()}
    label, sample, batches = _fastest(candidates, trial, seconds)
    began = time.perf_counter()
    values = np.concatenate([sample(trial) for _ in range(batches)])
    return _summary(f"{title}, {label}", _bounded(values, exact), time.perf_counter() - began)


def qutip_homodyne(name, seed, seconds, error, exact):
    import qutip as qt

    H, channels, state, observable = problem(name.removeprefix("homodyne_"))
    seeds = itertools.count(1000 * seed)

    def sampler(method, step):
        options = {"method": method, "dt": step, "progress_bar": False, "keep_runs_results": True}
        solver = qt.SSESolver(H, [math.sqrt(rate) * L for L, rate in channels], heterodyne=False, options=options)
        return lambda count: np.real(solver.run(state, TS, count, e_ops=[observable], seeds=next(seeds)).runs_expect[0])

    samplers = {method: (order, functools.partial(sampler, method)) for method, order in (("platen", 2), ("euler", 1))}
    return _diffusive("QuTiP `ssesolve`", samplers, 200 if "kerr" in name else 600, 20, seconds, error, exact)


def dynamiqs_homodyne(name, seed, seconds, error, exact):
    import jax

    jax.config.update("jax_enable_x64", True)
    import dynamiqs as dq

    H, channels, state, observable = problem(name.removeprefix("homodyne_"))
    keys = iter(jax.random.split(jax.random.key(seed), 10_000))
    H, observable, *jumps = (
        dq.asqarray(A.full(), layout=dq.dia) for A in (H, observable, *(math.sqrt(rate) * L for L, rate in channels))
    )

    def sampler(method, step):
        options = {"exp_ops": [observable], "method": method(dt=step), "save_states": False}
        arguments = H, jumps, dq.asqarray(state.full()), TS
        return lambda count: np.asarray(
            dq.dssesolve(*arguments, jax.random.split(next(keys), count), **options).expects[:, 0].real
        )

    samplers = {m.__name__: (1, functools.partial(sampler, m)) for m in (dq.method.Rouchon1, dq.method.EulerMaruyama)}
    count, trial = (1000, 100) if "kerr" in name else (30_000, 1000)
    return _diffusive("dynamiqs `dssesolve`", samplers, count, trial, seconds, error, exact)


def yaqs(count=2, n=30):
    """Seconds a trajectory of `noisy_ising(30)` on one core, at bond 8 and a step of 0.1, after one that warms up."""
    from mqt import yaqs

    rates = {"raising": 0.25, "lowering": 0.25, "pauli_z": 0.125}
    noise = yaqs.NoiseModel([{"name": k, "sites": [j], "strength": v} for j in range(n) for k, v in rates.items()])
    ket = np.array([math.sin(math.pi / 8), math.cos(math.pi / 8)], complex).reshape(2, 1, 1)

    def sample(count, end):
        settings = yaqs.AnalogSimParams([yaqs.Observable("z", n // 2)], end, 0.1, count, max_bond_dim=8, order=2)
        state, H = yaqs.State(tensors=[ket.copy() for _ in range(n)]), yaqs.Hamiltonian.ising(n, -0.5, -0.5)
        yaqs.Simulator(parallel=False, show_progress=False).run(state, H, settings, noise)

    sample(1, 0.5)
    began = time.perf_counter()
    sample(count, 3.0)
    return (time.perf_counter() - began) / count


def _summary(label, values, seconds):
    return {
        "label": label,
        "count": len(values),
        "seconds": seconds,
        "mean": values.mean(0).tolist(),
        "square": (values**2).mean(0).tolist(),
    }
