"""The witness on the two unphysical models with several Φ, and on the physical qubit models with its defaults."""

from common import PHIS, header, row, set_up

import ro_jax as ro


def main():
    set_up()
    header("model", "Φ", "verdict", "time", "tolerance")
    cases = [(name, end, label, phi) for name, end in (("overshoot", 3), ("revival", 4)) for label, phi in PHIS.items()]
    physical = ("eternal", "phase_covariant", "driven_pauli", "jaynes_cummings", "revival", "driven_decay")
    for name, end, label, phi in cases + [(name, None, "default", None) for name in physical]:
        model = getattr(ro.models, name)()
        report = ro.witness(model.eq, model.state, [0, end or model.ts[-1]], phi)
        time = "" if report.time is None else f"{report.time:.3f}"
        row(f"`{name}`" + (f" to {end}" if end else ""), label, report.verdict, time, f"{report.tolerance:.1g}")


if __name__ == "__main__":
    main()
