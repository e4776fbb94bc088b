"""`ro-jax benchmark`: the speed of this machine, on problems whose answers it checks."""

import functools
import time
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import models
from .._checks import as_positive
from .._numerics.machine.platform import devices, on_accelerator
from .._numerics.machine.precision import precision
from ..density_matrix.solve import solve_master
from ..results.run import curves_of
from ..solvers.unravel import unravel
from .commands import show

_LARGEST_DISTANCE = 4.5
"""In standard errors. A right answer exceeds it once in 100 000 times."""
_TIMES = (0, 0.5, 1)


class _Case(NamedTuple):
    """`exact` is a smaller model with the same means, where the model itself is too large for a density matrix."""

    model: Callable[[], models.Model]
    bond: int | None = None
    exact: Callable[[], models.Model] | None = None


def _register(n: int) -> Callable[[], models.Model]:
    return functools.partial(models.register, n, kappa=0.5)


CASES = {
    "qubit": _Case(models.eternal),
    "qutrit": _Case(models.qutrit),
    "oscillator": _Case(functools.partial(models.kerr, 128)),
    "register": _Case(_register(8), None, _register(3)),
    "chain": _Case(_register(30), 4, _register(3)),
}


def benchmark(options: Namespace) -> int:
    if unknown := [name for name in options.cases if name not in CASES]:
        raise ValueError(f"there is no case {unknown[0]!r}. The cases are {', '.join(CASES)}.")
    seconds = as_positive(options.seconds, "--seconds")
    device = f"{len(devices())} × {devices()[0].device_kind}"
    show("| case | device | precision | steps | trajectories a second | distance from exact |\n" + "|---" * 6 + "|")
    distances = []
    for name in options.cases or CASES:
        steps, speed, distance = _measure(CASES[name], seconds)
        verdict = "" if distance < _LARGEST_DISTANCE else " WRONG"
        show(f"| {name} | {device} | {precision()} | {steps} | {speed:,.0f} | {distance:.1f}{verdict} |")
        distances.append(distance)
    return 0 if np.max(distances) < _LARGEST_DISTANCE else 1


def _measure(case: _Case, seconds: float) -> tuple[int, float, float]:
    """The steps, the trajectories a second once compiled, and the largest error, in standard errors."""
    model = case.model()
    sample = functools.partial(unravel, model.eq, model.state, _TIMES, None, model.observables, bond=case.bond)
    sample = functools.partial(sample, dt=0.005 if case.exact is None else 0.02, progress=False)
    limit = 2**28 if on_accelerator() else 2**20
    sample(ntraj=limit, time_limit=1e-9)
    began = time.perf_counter()
    run = sample(ntraj=limit, time_limit=seconds, key=1)
    speed = run.ntraj / (time.perf_counter() - began)
    small = model if case.exact is None else case.exact()
    exact = solve_master(small.eq, small.state, _TIMES, small.observables)
    distances = [
        abs(ours.mean - theirs.mean) / np.hypot(ours.error, (run.step_error + 1e-5) * max(abs(theirs.mean).max(), 1))
        for ours, theirs in zip(curves_of(run), curves_of(exact), strict=True)
    ]
    return run.provenance["steps"], speed, float(np.max(distances))
