"""QuTiP and qsim on registers with weak noise, which are written out again in their own terms."""

import itertools
import math
import time

import numpy as np


def _crosstalk(qt, on, n, pulses):
    x, z = qt.sigmax(), qt.sigmaz()
    H = [2e-4 * math.pi * sum(on(z, j) * on(z, j + 1) for j in range(n - 1))]
    for parity in range(2 * pulses):
        times = np.arange(0, 1e4 + 1, 10)
        train = qt.coefficient(1.0 * (times % 200 == 90 + 100 * parity), tlist=times, order=0)
        H.append([math.pi / 20 * sum(on(x, j) for j in range(parity, n, 2)), train])
    jumps = [rate**0.5 * on(L, j) for j in range(n) for L, rate in ((qt.sigmam(), 1e-5), (z, 2e-5))]
    start = qt.tensor([(qt.basis(2, 0) + qt.basis(2, 1)).unit()] * n)
    return qt.QobjEvo(H), jumps, start, np.linspace(0, 1e4, 51), lambda t, ket: abs(start.overlap(ket)) ** 2


def problem(name, n):
    """H, the jump operators, the start, the save times and the observable."""
    import qutip as qt

    def on(operator, site):
        return qt.expand_operator(operator, [2] * n, site).to("csr")

    if name in ("crosstalk", "pulses"):
        return _crosstalk(qt, on, n, name == "pulses")
    x, y, z = qt.sigmax(), qt.sigmay(), qt.sigmaz()
    jumps = [0.1 * on(L, j) for j in range(n) for L in (qt.sigmam(), z)]
    if name == "xxz":
        H = sum(c * on(A, j) * on(A, j + 1) for j in range(n - 1) for A, c in ((x, 1 / 4), (y, 1 / 4), (z, 1 / 8)))
        return H.tidyup(), jumps, qt.basis([2] * n, [j % 2 for j in range(n)]), np.linspace(0, 20, 21), on(z, n // 2)
    excited = [on(qt.fock_dm(2, 0), j) for j in range(n)]
    H = sum(on(x, j) / 2 - excited[j] for j in range(n))
    for i, j in itertools.combinations(range(n), 2):
        H += 2 * excited[i] * excited[j] / math.dist(divmod(i, 4), divmod(j, 4)) ** 6
    return H, jumps, qt.basis([2] * n, [1] * n), np.linspace(0, 10, 21), sum(excited) / n


def qutip(name, n, seed, count, budget):
    """`count` trajectories by the fastest method, or as many as fit in `budget` seconds."""
    import qutip as qt

    H, jumps, start, ts, observable = problem(name, n)

    def sample(method, count, timeout=None):
        # A step longer than a pulse would miss it. `rtol` is a hundred times looser than its default.
        options = {"method": method, "progress_bar": False, "keep_runs_results": True, "atol": 1e-8, "rtol": 1e-4}
        options |= {"norm_steps": 200, "nsteps": 10**6} | ({"max_step": 10} if name == "pulses" else {})
        solver = qt.MCSolver(H, jumps, options=options)
        began = time.perf_counter()
        result = solver.run(start, ts, count, e_ops=[observable], seeds=seed, timeout=timeout)
        return time.perf_counter() - began, np.real(result.runs_expect[0])

    # The trials of the largest cover a tenth of the time.
    whole, ts = ts, ts if n < 14 else ts[: len(ts) // 10 + 1]
    trials = {method: sample(method, 2)[0] for method in ("adams", "vern7", "dop853")}
    ts = whole
    method = min(trials, key=trials.get)
    seconds, values = sample(method, count, budget)
    return {"method": method, "count": len(values), "seconds": seconds, "mean": values.mean(0).tolist()}


def qsim(n, steps):
    """Seconds for a step of the bare gates of the XXZ chain: half of every second bond, the others, and the rest."""
    import cirq
    import qsimcirq

    qubits = cirq.LineQubit.range(n)
    bond = (cirq.unitary(cirq.XX) + cirq.unitary(cirq.YY) + cirq.unitary(cirq.ZZ) / 2) / 4
    energies, vectors = np.linalg.eigh(bond)

    def layer(first, length):
        gate = cirq.MatrixGate((vectors * np.exp(-1j * length * energies)) @ vectors.conj().T)
        return [gate(*qubits[j : j + 2]) for j in range(first, n - 1, 2)]

    def seconds(steps, fused):
        circuit = cirq.Circuit([*layer(0, 0.005), *layer(1, 0.01), *layer(0, 0.005)] * steps)
        simulator = qsimcirq.QSimSimulator(qsimcirq.QSimOptions(max_fused_gate_size=fused, cpu_threads=1))
        began = time.perf_counter()
        simulator.simulate(circuit)
        return time.perf_counter() - began

    return min((seconds(2 * steps, fused) - seconds(steps, fused)) / steps for fused in (2, 3, 4))
