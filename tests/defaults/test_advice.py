"""A warning is given wherever its values are known, and a refusal names its cause and a step that works."""

import time

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOWN, EXCITED, E, G, X, Z

import ro_jax as ro


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.x64
@pytest.mark.parametrize("transformed", [lambda f: f, jax.grad, jax.jit], ids=["plain", "grad", "jit"])
def test_a_drive_that_is_too_fast_for_its_bath_is_warned_of(transformed):
    def population(amplitude):
        H = [Z, (X, lambda t: amplitude * jnp.sin(3 * t))]
        eq = ro.MasterEquation.from_baths(H, [(Z, ro.Bath([0.02], [0.1 + 0.3j]))])
        return ro.solve_master(eq, G, [0, 3], EXCITED).expect[0, 1]

    with pytest.warns(ro.AccuracyWarning, match="changes within the correlation time"):
        transformed(population)(1.0)
        jax.effects_barrier()


@pytest.mark.parametrize("wrapped", [dq.timecallable, lambda f: f], ids=["timecallable", "plain"])
def test_a_function_that_builds_an_operator_of_dynamiqs(wrapped):
    eq = ro.MasterEquation(wrapped(lambda t: jnp.cos(t) * dq.sigmax()))
    assert ro.solve_master(eq, G, [0, 1], EXCITED).expect[0, 1] == pytest.approx(np.sin(np.sin(1)) ** 2, abs=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.x64
def test_such_a_function_under_jit_and_grad():
    def population(amplitude):
        fixed, moving = (dq.timecallable(lambda t, a=a: a * jnp.cos(t) * dq.sigmax()) for a in (0.5, amplitude))
        return ro.solve_master(ro.MasterEquation(fixed + moving), G, [0, 1], EXCITED).expect[0, 1]

    assert jax.jit(jax.grad(population))(0.5) == pytest.approx(np.sin(2 * np.sin(1)) * np.sin(1), abs=1e-6)


def test_a_pulse_of_amplitude_zero_is_not_warned_of_and_one_that_may_hide_is_named_rightly():
    amplitudes = np.zeros(3)
    eq = ro.MasterEquation([Z, (X, lambda t: amplitudes @ jnp.sin(np.arange(3) * t) / 2)], [(DOWN, 1.0)])
    assert ro.solve_master(eq, E, [0, 1], EXCITED).expect[0, 1] == pytest.approx(np.exp(-1))
    H, baths = [Z, X, (X, lambda t: 0 * np.sin(t))], [(X, ro.Bath([0.01], [1.0]))]
    with pytest.warns(ro.AccuracyWarning, match=r"`the coefficient of H\[2\]` was zero.*pass any `edges=`"):
        ro.solve_master(ro.MasterEquation.from_baths(H, baths), E, [0, 1])
    ro.solve_master(ro.MasterEquation(H, edges=[0]), E, [0, 1])


def test_the_search_for_a_pulse_does_not_depend_on_the_clock(monkeypatch):
    """On this clock, each reading comes an hour after the last."""
    hours = iter(range(0, 10**9, 3600))
    monkeypatch.setattr(time, "monotonic", lambda: next(hours))
    eq = ro.MasterEquation([(X, lambda t: np.pi / 4e-6 if 0.3 < t < 0.300002 else 0.0)])
    assert ro.solve_master(eq, G, [0, 1], EXCITED).expect[0, 1] == pytest.approx(1, abs=1e-6)


def test_a_rate_matrix_with_a_bond_is_told_what_works():
    sites = ro.Sites([2] * 3)
    eq = ro.MasterEquation.from_rate_matrix(None, [sites.op(DOWN, j) for j in range(3)], np.eye(3) + 0.1)
    problem = eq, sites.product([E] * 3), [0, 0.1], sites.op(Z, 0)
    with pytest.raises(ValueError, match="Leave out `bond`"):
        ro.solve_master(*problem, bond=4)
    assert ro.solve_master(*problem).expect[0, 1] == pytest.approx(2 * np.exp(-0.11) - 1, abs=1e-3)


def test_entanglement_on_plain_matrices_blames_the_objective():
    with pytest.raises(ValueError, match='the objective "entanglement" needs to know the sites'):
        ro.learn(ro.MasterEquation(np.eye(4), [(np.kron(Z, X), 1.0)]), np.eye(4)[0], [0, 1], objective="entanglement")


def test_double_precision_is_not_advised_to_one_who_has_it():
    eq = ro.MasterEquation(3e14 * Z, [(DOWN, 1.0)])
    with pytest.raises(ro.IntegrationError, match="rotating frame") as caught:
        ro.solve_master(eq, E, [0, 1])
    assert "use double" not in str(caught.value) and "ingle" not in str(caught.value)
    with pytest.raises(ro.IntegrationError, match="use double precision"):
        ro.solve_master(eq, E, [0, 1e-9], precision="single")


@pytest.mark.slow
@pytest.mark.unoptimised
def test_compare_says_why_a_row_is_empty():
    model = ro.models.ringing(9)
    table = ro.compare(model.eq, model.state, [0, 4], model.observables, seconds=1e-3, dt=0.5)
    assert np.isnan(table.rows["solve_master, bond 4"].time) and "solve_master, bond 4: it took" in repr(table)
