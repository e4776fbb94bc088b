import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DOWN, EXCITED, TS, UP, E, X, Z
from shapes import decay

import ro_jax as ro


@pytest.mark.slow
@pytest.mark.parametrize(
    "gradient, theta",
    [("straight_through", math.pi / 4), pytest.param("score", 3 * math.pi / 8, marks=pytest.mark.slow)],
)
def test_the_defaults_find_a_positive_unraveling(gradient, theta):
    model = ro.models.phase_covariant(4, theta)
    fit = ro.learn(model.eq, model.state, model.ts, gradient=gradient)
    assert fit.before == pytest.approx(0.71 if gradient == "straight_through" else 0.35, rel=0.05)
    assert fit.after <= 1e-3
    if gradient == "straight_through":
        run = ro.unravel(model.eq, model.state, [0, 1, 2, 3], fit.phi, [X], 30_000)
        assert run.negative_mass[-1] <= 1e-3
        assert (np.abs(run.expect[0, 1:] - [0.081334, 0.300448, 0.148643]) < 4 * run.stderr[0, 1:]).all()


@pytest.mark.slow
def test_a_learned_split_cuts_the_reverse_jumps_and_keeps_the_populations():
    model = ro.models.driven_pauli()
    fit = ro.learn(model.eq, model.state, model.ts, ro.phi.FixedBasis(), "reverse_jump_frequency")
    assert 3 * fit.before == pytest.approx(0.114, abs=1e-3) and 3 * fit.after <= 0.01
    run = ro.unravel(model.eq, model.state, [0, 3], fit.phi, [X], math.inf, negative_rates="reverse")
    assert run.reverse_jumps[-1] <= 0.01 and run.expect[0, -1] == pytest.approx(0.003797, abs=1e-4)


class Push(eqx.Module):
    """Adds jumps from ψ to itself, at the rate |z − (1 + 2i)|²."""

    z: jax.Array

    def __call__(self, eq, psi, t):
        return jnp.abs(self.z - (1 + 2j)) ** 2 * psi


def late_jumps(path):
    return path.direct_jumps[-1] - path.direct_jumps[1] + 0 * path.expect["e"][-1]


@pytest.mark.slow
def test_a_complex_parameter_descends_under_a_sum_of_objectives():
    """Every objective here has a closed form for decay, and Φ adds |z − 1 − 2i|² jumps a unit of time."""
    objective = {"jumps": 1.0, "variance": 2.0, late_jumps: 0.5, "reverse_jump_frequency": 1.0}
    options = {"observables": {"e": EXCITED}, "optimizer": optax.sgd(0.3), "steps": 40, "dt": 0.05}
    fit = ro.learn(decay(), E, TS, Push(jnp.array(0.5 + 1.5j)), objective, "score", **options)
    p = np.exp(-TS)
    least = 1 - p[-1] + 2 * np.mean(p * (1 - p)) + 0.5 * (p[1] - p[-1])
    assert abs(fit.phi.z - (1 + 2j)) < 0.1
    assert abs(fit.before - least - 0.5 * (1 + 0.5 * 2 / 3)) < 4 * fit.before_stderr
    assert abs(fit.after - least) < 4 * fit.after_stderr < 0.05


@pytest.mark.slow
def test_one_phi_for_a_family_and_random_starts_and_never_a_worse_one():
    family, ts = [ro.models.phase_covariant(kappa).eq for kappa in (2, 3)], [0, 1.5]
    start = ro.phi.Neural(family, ts, width=8)
    # The optimiser's sign is an array, so climbing and descending share a compilation.
    optimizer = optax.chain(optax.scale_by_adam(), optax.inject_hyperparams(optax.scale)(-0.02))

    def fit(rate):
        def init(parameters):
            state = optimizer.init(parameters)
            state[1].hyperparams["step_size"] = jnp.asarray(rate)
            return state

        holder.init = init
        return ro.learn(family, ro.haar(2), ts, start, optimizer=holder, steps=60, ntraj=64)

    holder = type("Optimizer", (), {"update": staticmethod(optimizer.update)})()
    good, bad = fit(-0.02), fit(0.02)
    assert good.after < good.before / 2
    assert bad.history[-10:].mean() > bad.before and bad.after == bad.before
    assert eqx.tree_equal(bad.phi, start)
    with pytest.raises(ValueError, match="conditioned on 1 `parameters`"):
        ro.unravel(decay(), E, ts, good.phi)


@pytest.mark.slow
def test_a_noisy_optimiser_resumes_and_another_is_refused(tmp_path):
    def fit(optimizer):
        return ro.learn(
            decay(), E, TS, Push(jnp.array(0.5 + 1.5j)), "jumps", "score", optimizer, 20, checkpoint=tmp_path / "a"
        )

    first = fit(optax.noisy_sgd(0.3, eta=1e-4, key=0))
    assert abs(first.phi.z - (1 + 2j)) < 0.1
    assert fit(optax.noisy_sgd(0.3, eta=1e-4, key=0)).phi.z == first.phi.z
    with pytest.raises(ValueError, match="differs in optimizer"):
        fit(optax.noisy_sgd(0.2, eta=1e-4, key=0))


@pytest.mark.slow
def test_updates_lower_the_mass_above_a_qubit():
    model = ro.models.qutrit()
    fit = ro.learn(model.eq, model.state, model.ts, steps=150)
    assert fit.before == pytest.approx(0.18, rel=0.05) and fit.after < 0.09


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"objective": "speed"}, ValueError, "`objective` must be one of"),
        ({"objective": "variance"}, ValueError, "needs `observables`"),
        ({"objective": lambda path: path.weights}, ValueError, "one real number"),
        ({"gradient": "exact"}, ValueError, "`gradient`"),
        ({"phi": ro.phi.Orthogonal()}, ValueError, "nothing to learn"),
        ({"optimizer": optax.adam}, TypeError, "`optimizer` must be"),
        ({"optimizer": optax.lookahead(optax.adam(1e-2), 5, 0.5)}, TypeError, "slow and a fast copy"),
        ({"eq": decay(50), "dt": 0.1}, ro.IntegrationError, "too coarse"),
        ({"ts": [0]}, ValueError, "span some time"),
        ({"eq": [decay(), ro.MasterEquation(Z, [(UP, 1), (DOWN, 1)])]}, ValueError, "differ only in their numbers"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        ro.learn(**{"eq": decay(), "state": E, "ts": TS} | options)


def test_a_family_whose_large_functions_differ_is_refused():
    """They are too large to tabulate, so training could only use the first one for all."""

    def equation(size):
        return ro.MasterEquation(lambda t: size * t * jnp.eye(32), [(np.eye(32, k=1), 1.0)])

    with pytest.raises(ValueError, match="differ only in their numbers"):
        ro.learn([equation(1.0), equation(2.0)], np.eye(32)[0], [0, 1], dt=0.003, steps=0)
