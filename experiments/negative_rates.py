"""What a negative rate costs at the same step, and what a network costs. Name `signs` or `networks` to run one."""

import numpy as np
from common import best_time, header, row, run_parts

import ro_jax as ro


def six_levels():
    rng = np.random.default_rng(0)
    A, *operators = (rng.normal(size=(4, 6, 6)) + 1j * rng.normal(size=(4, 6, 6))) / 12**0.5
    return A + A.conj().T, operators, lambda t: np.array([0.5, 0.5, -0.05]), np.eye(6)[0]


def chain(n):
    model = ro.models.chain(n)
    H = sum(ro.local(np.diag([1, -1, -1, 1]), (j, j + 1), [2] * n) for j in range(n - 1))
    H += sum(ro.local([[0, 0.5], [0.5, 0]], j, [2] * n) for j in range(n))
    singles = np.eye(2, k=1), np.eye(2, k=-1), np.diag([1, -1])
    operators = [ro.local(L, j, [2] * n) for j in range(n) for L in singles]
    return H, operators, lambda t: np.array([0.1, 0.1, -0.02 * np.tanh(t)]), model.state


def seconds(H, operators, rates, state, change):
    functions = [lambda t, k=k: change(rates(t)[k]) for k in range(3)]
    eq = ro.MasterEquation(H, [(L, functions[i % 3]) for i, L in enumerate(operators)])
    return best_time(lambda: ro.unravel(eq, state, [0, 3], ntraj=2**18 // eq.dim // len(operators) * 3, dt=0.025), 3)


def signs():
    header("problem", "time with the negative rate over time with its sign flipped")
    problems = {f"`chain({n})`": chain(n) for n in (2, 3, 6)} | {"six dense levels, three channels": six_levels()}
    for title, parts in problems.items():
        row(title, f"{seconds(*parts, lambda rate: rate) / seconds(*parts, abs):.2f}×")


def networks():
    header("problem", "a trajectory with a network and its cut, at dt = 0.02")
    for name in ("qutrit", "coupled_pair"):
        model = getattr(ro.models, name)()
        phi = ro.phi.Neural(model.eq, model.ts, cut=True)
        each = best_time(lambda m=model, phi=phi: ro.unravel(m.eq, m.state, m.ts, phi, ntraj=4096, dt=0.02), 2)
        row(f"`{name}`", f"{each / 4096 * 1e6:.0f} µs")


if __name__ == "__main__":
    run_parts(signs, networks)
