"""What compiles, counted and not timed."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_within
from helpers import DOWN, EXCITED, TS, E, X, Z, liouvillian, means, oracle, random_matrix
from shapes import decay

import ro_jax as ro

EDITS = [
    {"ts": np.linspace(0, 1, 300)},
    {"ts": np.array([0, 0.1, 2.5])},
    {"ntraj": 100},
    {"ntraj": 30_000},
    {"key": 5},
    {"seed": 1},
    {"observables": 1},
    {"observables": 5},
]


def random_job(d, seed=0, observables=2, ts=TS, **options):
    """The arguments of a call, and the exact means."""
    rng = np.random.default_rng(seed)
    H, L, rate = random_matrix(rng, d, True), random_matrix(rng, d), rng.uniform(0.5, 1)
    ket = np.eye(d)[0]
    measured = [np.diag(ket), *(random_matrix(rng, d, True) for _ in range(observables - 1))]
    generator = liouvillian(H, [L], [rate])
    call = {"eq": ro.MasterEquation(H, [(L, rate)]), "state": ket, "ts": ts, "observables": measured}
    return call | options, means(oracle(lambda t: generator, ket, ts), measured)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3, 12])
def test_an_edit_of_times_counts_values_or_observables_compiles_nothing(d, compilations):
    ro.unravel(**random_job(d)[0])
    for edit in EDITS:
        call, exact = random_job(d, **{"ntraj": 14_000} | edit)
        compilations.clear()
        run = ro.unravel(**call)
        assert not compilations, edit
        assert run.expect.shape == exact.shape
        if run.ntraj > 100:
            assert_within(run, exact, sigmas=4.5, floor=2e-3)


def test_nor_does_it_for_the_density_matrix(compilations):
    ro.solve_master(**random_job(2)[0])
    for edit in EDITS:
        if not edit.keys() & {"ntraj", "key"}:
            call, exact = random_job(2, **edit)
            compilations.clear()
            np.testing.assert_allclose(ro.solve_master(**call).expect, exact, atol=1e-6)
            assert not compilations, edit


def test_a_first_run_compiles_one_program(compilations):
    """Its sizes are those of no other test. The pilot shares the program, and the checks need none."""
    eq = ro.MasterEquation(
        [X, (Z, lambda t: np.sin(t)), (Z, np.cos), (X, np.tanh)], [(DOWN, 0.1 * k) for k in range(1, 6)]
    )
    ro.unravel(eq, E, TS, observables=[EXCITED], ntraj=500)
    assert len(compilations) == 1


@pytest.mark.slow
def test_more_observables_and_times_than_the_standard_sizes_are_still_right():
    call, exact = random_job(2, observables=8, ts=np.linspace(0, 1, 700), ntraj=20_000)
    assert_within(ro.unravel(**call), exact, sigmas=4.5, floor=2e-3)


@pytest.mark.slow
def test_importing_loads_no_slow_library_and_changes_no_setting():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import ro_jax
ro_jax.unravel
assert (dict(jax.config.values), dict(os.environ)) == before
slow = {"diffrax", "optax", "matplotlib", "scipy.optimize", "scipy.integrate", "scipy.stats", "scipy.interpolate"}
assert not slow & set(sys.modules), slow & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.unoptimised
@pytest.mark.parametrize("show", [True, False])
def test_a_line_says_that_a_compilation_runs(show, capsys):
    """Each case has a start of its own, and so a new program. Its compilation is made to last."""
    delays = [0.8]

    def delay(event, duration, **_):
        if event.endswith("backend_compile_duration") and delays:
            time.sleep(delays.pop())

    jax.monitoring.register_event_duration_secs_listener(delay)
    try:
        ro.unravel(
            decay(), lambda key: (jnp.cos if show else jnp.sin)(np.pi / 2 * np.arange(2)), TS, ntraj=2, progress=show
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(delay)
    assert not delays and ("compiling" in capsys.readouterr().err) == show
