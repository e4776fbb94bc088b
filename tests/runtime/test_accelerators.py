"""What can be checked about a GPU without one."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from helpers import EXCITED, E, decay

import ro_jax as ro
from ro_jax._numerics.user_code.programs import Stamp
from ro_jax.learning.learn import Descent, updates
from ro_jax.learning.optimizers import initial_state
from ro_jax.planning.grid import Spacing
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare
from ro_jax.planning.step_size import bias_model
from ro_jax.planning.tabulation import on_grid
from ro_jax.runtime.chunks import Chunking, Numbered, compiled_chunks
from ro_jax.solvers.sampling import sample_chunk
from ro_jax.solvers.walk import Settings

KEY = np.zeros(2, np.uint32)


def lowered_for_cuda(function, *args):
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The package picks its branches by the default backend, and `jit` would recall those of a CPU."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name", ["driven_pauli", "redfield_pair"])
def test_sampling_and_a_training_step_lower_for_cuda_in_single_precision(name, as_on_a_gpu):
    with jax.enable_x64(False):
        model = getattr(ro.models, name)()
        phi, optimizer = ro.phi.Neural(model.eq, model.ts), optax.adam(1e-2)
        plan = make_plan(prepare(model.eq, model.state, model.ts, phi, model.observables))
        plan = plan._replace(problem=plan.for_steps(0.1))
        grid = plan.grid(Spacing.even(0.1))
        chunks = sample_chunk, Numbered.of(KEY, 0, 64), Chunking(64), np.asarray(1, np.int32)
        arguments = on_grid(plan.problem, grid), grid, bias_model(plan, grid), Settings(save_rho=True)
        texts = [lowered_for_cuda(compiled_chunks, *chunks, *arguments)]
        parameters, rest = eqx.partition(phi, eqx.is_array)
        loss = ro.Loss(model.eq, model.state, model.ts, gradient="score", ntraj=64)
        descent = Descent(loss.planned(loss.plans(phi), [Spacing.even(0.1)]), optimizer, rest, KEY, Stamp())
        texts.append(lowered_for_cuda(updates, descent, parameters, initial_state(optimizer, parameters), KEY))
    assert plan.problem.method.angle is not None
    for text in texts:
        assert "stablehlo.case" not in text, "a branch on a computed value makes the host wait"
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        calls = [line for line in text.splitlines() if "stablehlo.custom_call" in line]
        assert not any("callback" in line or "lapack" in line for line in calls) and "xf64>" not in text


def test_sums_stay_accurate_beyond_the_counts_of_single_precision():
    """Batches are merged in double precision on the host. The mean of 0s and 1s fixes their standard error exactly."""
    n = 2**24 + 3
    run = ro.unravel(decay(), E, [0, 0.02], observables=[EXCITED], ntraj=n, dt=0.02, precision="single")
    p = run.expect[0, 1]
    assert run.ntraj == n and run.expect[0, 0] == 1 and run.expect.dtype == np.float64
    assert run.stderr[0, 1] == pytest.approx((p * (1 - p) / (n - 1)) ** 0.5, rel=1e-4)
    assert abs(p - np.exp(-0.02)) < 4 * run.stderr[0, 1]
