"""What can be checked about a GPU without one."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from helpers import EXCITED, E, decay

import ro_jax as ro
from ro_jax.learning.schedule import make_schedule
from ro_jax.learning.training import Recipe, update
from ro_jax.solvers.grid import make_grid, on_grid
from ro_jax.solvers.problem import prepare
from ro_jax.solvers.sampling import Batch, Settings, sample
from ro_jax.solvers.statistics import Moments

KEY = np.zeros(2, np.uint32)


def lowered_for_cuda(function, *args):
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize("name", ["driven_pauli", "redfield_pair"])
def test_sampling_and_a_training_step_lower_for_cuda_in_single_precision(name):
    with jax.enable_x64(False):
        model = getattr(ro.models, name)()
        phi, optimizer = ro.phi.Neural(model.eq, model.ts), optax.adam(1e-2)
        problem = prepare(model.eq, model.state, model.ts, phi, model.observables)
        grid, batch = make_grid(problem, 0.1), Batch(KEY, np.uint32(0), np.uint32(64), np.zeros(()), np.zeros(()))
        texts = [
            lowered_for_cuda(
                sample, on_grid(problem, grid), grid, batch, Settings(64, 1, False, True, "score", None), np.int32(1)
            )
        ]
        parameters, rest = eqx.partition(phi, eqx.is_array)
        recipe = Recipe((("negative_mass", 1.0),), "score", 64, 1, 1, None, None)
        context = rest, make_schedule([problem], 0.1, 2), KEY, np.uint32(0), np.ones(()), recipe
        texts.append(lowered_for_cuda(update, optimizer, parameters, optimizer.init(parameters), *context))
    for text in texts:
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        calls = [line for line in text.splitlines() if "stablehlo.custom_call" in line]
        assert not any("callback" in line or "lapack" in line for line in calls) and "xf64>" not in text


def test_sums_stay_accurate_over_a_hundred_million_samples():
    """Single-precision batches are merged in double precision on the host."""
    total, means = Moments(0.0, 0.0, 0.0), np.float32(1000) + np.resize(np.float32([-0.5, 0.5]), 10**4)
    for mean in means.astype(float):
        total = total.merge(Moments(1e4, mean, 0.0))
    assert total.mean == pytest.approx(1000, abs=1e-9) and total.standard_error() == pytest.approx(0.5e-4, rel=1e-6)
    with jax.enable_x64(False):
        run = ro.unravel(decay(), E, [0, 0.02], observables=[EXCITED], ntraj=2**24 + 3, dt=0.02)
    assert run.ntraj == 2**24 + 3 and run.expect[0, 0] == 1
    assert abs(run.expect[0, 1] - np.exp(-0.02)) < 4 * run.stderr[0, 1]
