import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TS, E, G
from shapes import decay

import ro_jax as ro


@pytest.mark.slow
def test_a_short_loop_with_adam_learns():
    model = ro.models.phase_covariant(4)
    loss, phi = ro.Loss(model.eq, model.state, model.ts), ro.phi.Neural(model.eq, model.ts)
    optimizer = optax.adam(1e-2)
    state = optimizer.init(phi)

    @eqx.filter_jit
    def update(phi, state, key):
        changes, state = optimizer.update(jax.grad(loss)(phi, key), state)
        return optax.apply_updates(phi, changes), state

    for key in jax.random.split(jax.random.key(0), 200):
        phi, state = update(phi, state, key)
    assert ro.unravel(model.eq, model.state, model.ts, phi).negative_mass[-1] < 0.71 / 5


class Stay(eqx.Module):
    rate: jax.Array

    def __call__(self, eq, psi, t):
        return self.rate**2 * psi


@pytest.mark.slow
def test_its_value_and_gradient_have_their_closed_forms_and_a_second_call_compiles_nothing(compilations):
    loss = ro.Loss(decay(), E, TS, "jumps", "score", 100_000)
    jax.value_and_grad(loss)(Stay(jnp.array(0.3)), 0)
    compilations.clear()
    value, gradient = jax.value_and_grad(loss)(Stay(jnp.array(0.5)), 1)
    assert not compilations
    assert value == pytest.approx(1.25 - np.exp(-1), abs=0.01) and gradient.rate == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_function_is_followed_when_what_it_captures_changes_or_is_differentiated():
    loss = ro.Loss(decay(), G, TS, "jumps", ntraj=40_000)
    rates = [1.0]

    def phi(eq, psi, t):
        return rates[0] * psi

    assert loss(phi, 0) == pytest.approx(1, abs=0.02)
    rates[0] = 2.0
    assert loss(phi, 0) == pytest.approx(2, abs=0.03)
    assert jax.grad(lambda rate: ro.Loss(decay(), G, TS, "jumps")(lambda eq, psi, t: rate * psi, 0))(
        2.0
    ) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_basis_of_a_split_is_not_trained_and_reverse_jumps_are_counted():
    model = ro.models.driven_pauli()
    loss = ro.Loss(model.eq, model.state, model.ts, "reverse_jump_frequency")

    class Split(eqx.Module):
        size: jax.Array

        def __call__(self, eq, psi, t):
            return self.size * t

    value, gradient = jax.value_and_grad(loss)(ro.phi.FixedBasis(split=Split(jnp.zeros(()))), 0)
    assert 3 * value == pytest.approx(0.114, rel=0.03) and not gradient.basis.any() and gradient.split.size != 0


def test_an_equation_that_is_traced_is_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.grad(lambda rate: ro.Loss(decay(rate), E, TS)(ro.phi.Zero(), 0))(1.0)
