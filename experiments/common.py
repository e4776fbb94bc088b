"""What the experiments share: double precision, every core, and Markdown tables."""

import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp

import ro_jax as ro

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def set_up():
    """Times include compilation, so no code comes from an earlier process."""
    os.environ.setdefault("RO_JAX_CACHE", "off")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {ro.use_cpu_cores()} CPU cores\n")


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def best_time(function, repeats=7):
    function()
    return min(timed(function)[0] for _ in range(repeats))


def run_parts(*parts):
    """Those that the command line names, or all."""
    set_up()
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
        print()


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def nonlinear(eq, psi, t):
    """An arbitrary Φ that depends on the state and on time."""
    return 0.4 * jnp.roll(psi, 1) * jnp.abs(psi[0]) ** 2 * (1 + 0.5j * t) + 0.3 * psi


PHIS = {"Zero": ro.phi.Zero(), "Orthogonal": ro.phi.Orthogonal(), "non-linear": nonlinear}
