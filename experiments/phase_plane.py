"""How far in κ a learned Φ keeps `phase_covariant` positive, for each starting angle θ.

At each θ, κ climbs towards the floor's edge and learning continues from the last Φ, until the validated mass stays
above 1e-3. Results are kept in `phase_plane.json`. Give numbers from 1 to 7 to compute those multiples of π/16 alone,
or "draw" to compute nothing.
"""

import json
import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import optax
from common import FIGURES, header, row, set_up

import ro_jax as ro

RESULTS = Path(__file__).with_suffix(".json")
ANGLES, POSITIVE, TOP, UPDATES = range(1, 8), 1e-3, 16, 1500
# κ as a share of the floor's edge, and the training step. Rates grow near the edge, and need the finer step.
STAGES = ((0.65, 0.025), (0.83, 0.025), (0.88, 0.025), (0.93, 0.0125), (0.96, 0.0125))
# A fifth of the default learning rate, which would shake a trained Φ out of its minimum.
GENTLE = optax.contrib.muon(optax.cosine_decay_schedule(2e-3, UPDATES, 0.02), beta=0.9, consistent_rms=0.3)
# The largest κ for the hand-derived Φ, from the scan in F. Settimo's public ROQJ code.
HAND_DERIVED = {2: 4.0, 4: 1.55, 6: 1.2}


def floor_edge(theta):
    """The largest κ at which the floor is zero, or None if that is beyond the figure."""

    def zero(kappa):
        model = ro.models.phase_covariant(kappa, theta)
        return bounds(model.eq, model.state, model.ts, None, Effort(192, 2e-4)).verdict == "open"

    low, high = 1.0, float(TOP)
    if zero(high):
        return None
    while high - low > 0.06:
        low, high = ((low + high) / 2, high) if zero((low + high) / 2) else (low, (low + high) / 2)
    return low


def climb(theta, edge):
    stages = (
        [(round(share * edge, 1), dt) for share, dt in STAGES] if edge else [(10, 0.025), (13, 0.02), (TOP, 0.0125)]
    )
    options, masses = {}, {}
    for seed, (kappa, dt) in enumerate(stages):
        model = ro.models.phase_covariant(kappa, theta)
        fit = ro.learn(model.eq, model.state, model.ts, dt=dt, key=seed, **options)
        options, masses[kappa] = {"phi": fit.phi, "optimizer": GENTLE, "steps": UPDATES}, fit.after
        print(f"θ = {theta:.3f}, κ = {kappa}: {fit}", file=sys.stderr, flush=True)
        if fit.after > POSITIVE:
            break
    return masses


def stored():
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {}


def draw(results):
    figure, ax = plt.subplots(figsize=(7.2, 4.4), layout="constrained")
    angles = sorted(map(int, results))
    found = [results[str(k)] for k in angles]
    reach = [max((float(kappa) for kappa, mass in r["masses"].items() if mass <= POSITIVE), default=1) for r in found]
    edges = np.array([r["floor"] or np.nan for r in found])
    ax.fill_between(angles, 1, reach, color="C0", alpha=0.2, linewidth=0)
    ax.fill_between(angles, 0, 1, color="0.85", linewidth=0, label="P-divisible")
    ax.fill_between(angles, edges, TOP, color="C3", alpha=0.2, linewidth=0)
    ax.plot(angles, edges, "s-", color="C3", label="floor: none exists above")
    points = np.array(
        [(k, float(kappa), mass) for k, r in zip(angles, found, strict=True) for kappa, mass in r["masses"].items()]
    )
    good = points[:, 2] <= POSITIVE
    ax.plot(*points[good, :2].T, "o", color="C0", clip_on=False, label="learned Φ: mass ≤ 0.001")
    ax.plot(*points[~good, :2].T, "x", color="0.3", label="learned Φ: mass above that")
    ax.plot(
        list(HAND_DERIVED),
        list(HAND_DERIVED.values()),
        "D--",
        color="C1",
        markerfacecolor="none",
        markersize=9,
        label="limit of the hand-derived Φ",
    )
    ax.set(xlabel="initial angle θ", ylabel="κ", ylim=(0, TOP), title="Positive unravelings of phase_covariant")
    ax.set_xticks([2, 4, 6], ["π/8", "π/4", "3π/8"])
    figure.legend(frameon=False, loc="outside right center", fontsize=9)
    figure.savefig(FIGURES / "phase_plane.png", dpi=120)
    header("θ", "hand-derived", "learned", "floor")
    for k, kappa, edge in zip(angles, reach, edges, strict=True):
        row(
            f"{k if k > 1 else ''}π/16",
            HAND_DERIVED.get(k, ""),
            kappa,
            f"above {TOP}" if np.isnan(edge) else f"{edge:.1f}",
        )


def main():
    set_up()
    for k in [] if sys.argv[1:] == ["draw"] else list(map(int, sys.argv[1:])) or ANGLES:
        edge = floor_edge(k * math.pi / 16)
        result = {str(k): {"floor": edge, "masses": climb(k * math.pi / 16, edge)}}
        RESULTS.write_text(json.dumps(stored() | result, indent=1, sort_keys=True) + "\n")
    draw(stored())


if __name__ == "__main__":
    main()
