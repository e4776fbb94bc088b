"""The driven qubit unraveled with three states and reverse jumps, after the figure in arXiv:2507.01107."""

import math

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, set_up

import ro_jax as ro


def main():
    set_up()
    model, ts = ro.models.driven_pauli(), np.linspace(0, 3, 121)
    problem = model.eq, model.state, ts
    exact = ro.solve_master(*problem, model.observables)
    options = {"observables": model.observables, "negative_rates": "reverse"}
    run, limit = (ro.unravel(*problem, ro.phi.FixedBasis(), ntraj=n, **options) for n in (10_000, math.inf))
    print(f"{len(limit.ensemble.states)} states; reverse jumps a member: {limit.reverse_jumps[-1]:.5f}")
    print(f"error of the infinite ensemble: {max(abs(limit.expect[k] - exact.expect[k]).max() for k in 'xyz'):.1e}")
    fit = ro.learn(*problem, ro.phi.FixedBasis(), "reverse_jump_frequency")
    learned = ro.unravel(*problem, fit.phi, ntraj=math.inf, **options)
    print(f"learned split: {learned.reverse_jumps[-1]:.4f}; lowest population {learned.ensemble.populations.min():.1g}")

    figure, (ax, side) = plt.subplots(1, 2, figsize=(11, 4.4), width_ratios=(3, 2), layout="constrained")
    deterministic = run.ensemble.states[0]
    for i, (name, operator) in enumerate(model.observables.items()):
        ax.plot(ts, exact.expect[name], color=f"C{i}", label=f"⟨σ{name}⟩")
        ax.errorbar(ts[::4], run.expect[name][::4], 2 * run.stderr[name][::4], fmt="o", color=f"C{i}", markersize=3)
        ax.plot(
            ts, np.einsum("ti,ij,tj->t", deterministic.conj(), operator, deterministic).real, color=f"C{i}", alpha=0.3
        )
    ax.set(xlabel="time", ylabel="Bloch components", ylim=(-1.05, 1.9), yticks=[-1, -0.5, 0, 0.5, 1])
    ax.set_title("lines: exact; dots: 10 000 members; light lines: ψ_det", fontsize=10)
    ax.legend(frameon=False, loc="upper left")
    inset = ax.inset_axes((0.36, 0.75, 0.46, 0.23))
    inset.plot(ts, [model.eq.rates(t) for t in ts], label=["γx", "γy", "γz"])
    inset.plot(ts, [model.eq.hamiltonian(t)[0, 0].real for t in ts], "k--", label="driving")
    inset.axhline(0, color="0.6", linewidth=0.5)
    inset.tick_params(labelsize=8)
    inset.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    for result, style in ((limit, "-"), (learned, "--")):
        for state, population in zip(result.ensemble.states[:, -1], result.ensemble.populations, strict=True):
            kind = 1 if abs(state[0]) > 1 - 1e-9 else 2 if abs(state[1]) > 1 - 1e-9 else 0
            side.plot(
                ts,
                population,
                style,
                color=f"C{kind + 3}",
                label=("ψ_det", "|e⟩", "|g⟩")[kind] if style == "-" else None,
            )
    side.set(xlabel="time", ylabel="population", ylim=(0, 1.02))
    side.set_title("solid: λ₀ = λ₁; dashed: learned split", fontsize=10)
    side.legend(frameon=False)
    figure.savefig(FIGURES / "three_states.png", dpi=110)


if __name__ == "__main__":
    main()
