"""What can be checked about a GPU without one."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import EXCITED, E
from shapes import decay

import ro_jax as ro


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The package picks its branches by the default backend, and `jit` would recall those of a CPU."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::ro_jax.AccuracyWarning")
@pytest.mark.parametrize("name", ["driven_pauli", "redfield_pair"])
def test_sampling_and_training_suit_a_gpu_in_single_precision(name, as_on_a_gpu, tmp_path):
    """The loss is lowered for CUDA. The programs of a run are those that JAX writes out as it compiles them."""
    model = getattr(ro.models, name)()
    problem, phi = (model.eq, model.state, model.ts), ro.phi.Neural(model.eq, model.ts)
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        ro.unravel(*problem, phi, model.observables, 64, dt=0.1, save_rho=True, precision="single")
    finally:
        jax.config.update("jax_dump_ir_to", "")
    sampling = max((path.read_text() for path in tmp_path.glob("*compile.mlir")), key=len)

    parameters, rest = eqx.partition(phi, eqx.is_array)
    leaves, structure = jax.tree.flatten(parameters)
    loss = ro.Loss(*problem, gradient="score", ntraj=64, dt=0.1)
    gradient = jax.grad(lambda leaves: loss(eqx.combine(jax.tree.unflatten(structure, leaves), rest), 0))
    training = jax.export.export(jax.jit(gradient), platforms=["cuda"])(leaves).mlir_module()

    for text in (sampling, training):
        assert "stablehlo.case" not in text, "a branch on a computed value makes the host wait"
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        calls = [line for line in text.splitlines() if "stablehlo.custom_call" in line]
        assert not any("callback" in line for line in calls) and "xf64>" not in text
        # Above a qubit, H is diagonalised once before the steps.
        assert sum("lapack" in line or "cusolver" in line for line in calls) <= (model.eq.dim > 2)


def test_sums_stay_accurate_beyond_the_counts_of_single_precision():
    """Batches are merged in double precision on the host. The mean of 0s and 1s fixes their standard error exactly."""
    n = 2**24 + 3
    run = ro.unravel(decay(), E, [0, 0.02], observables=[EXCITED], ntraj=n, dt=0.02, precision="single")
    p = run.expect[0, 1]
    assert run.ntraj == n and run.expect[0, 0] == 1 and run.expect.dtype == np.float64
    assert run.stderr[0, 1] == pytest.approx((p * (1 - p) / (n - 1)) ** 0.5, rel=1e-4)
    assert abs(p - np.exp(-0.02)) < 4 * run.stderr[0, 1]
