import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import PLUS, Z

import ro_jax as ro
from ro_jax import models

pytestmark = pytest.mark.slow


def floor_of(model, phi=None):
    return ro.floor(model.eq, model.state, model.ts, phi, ntraj=1000)


def test_the_floor_of_revival():
    floor = floor_of(models.revival())
    assert floor.verdict == "none exists" and floor.mass <= (1 - np.exp(-4)) / 4 <= floor.upper < floor.mass + 3e-4
    assert floor.achieved == pytest.approx(1, abs=1e-3) and floor.exact and "search" not in repr(floor)
    np.testing.assert_allclose(floor.intervals, [[np.pi / 2, np.pi]], atol=0.02)


def test_the_other_verdicts():
    verdicts = [floor_of(models.phase_covariant(kappa)).verdict for kappa in (0.9, 4)]
    assert verdicts == ["positive unraveling found", "open"]
    unphysical = floor_of(models.overshoot())
    assert unphysical.mass == np.inf and "leaves the physical states" in repr(unphysical)
    with pytest.raises(ValueError, match="up to 8 levels"):
        floor_of(models.kerr(9))
    with pytest.raises(ValueError, match="`Diffusive` makes none"):
        floor_of(models.revival(), ro.phi.Diffusive())


def fading(t):
    return 0.7 * np.cos(t)


@pytest.mark.parametrize("d", [3, 4])
def test_a_qubit_hidden_by_a_unitary(d):
    U = scipy.stats.unitary_group.rvs(d, random_state=d)
    eq = ro.MasterEquation(None, [(U @ np.pad(Z, (0, d - 2)) @ U.conj().T, fading)])
    floor = floor_of(models.Model(eq, U @ np.pad(PLUS, (0, d - 2)), [0, np.pi]))
    assert [floor.mass, floor.upper] == pytest.approx([(1 - np.exp(-2.8)) / 4] * 2, rel=0.005)
    assert not floor.exact and "rests on a search" in repr(floor)


def test_redfield_pair_and_the_ensemble_that_attains_its_floor():
    """The floor is ∫ p dp over the times at which the excited population p rises."""
    model = models.redfield_pair()
    floor = floor_of(model)
    p = ro.solve_master(model.eq, model.state, np.linspace(0, 2.5, 2501), [np.diag([1, 1, 1, 0])]).expect[0]
    assert floor.mass == pytest.approx(np.maximum(np.diff(p**2 / 2), 0).sum(), rel=0.01)
    i = floor.rate.argmax()
    t, best = floor.ts[i], floor.ensembles[i]
    rho = ro.solve_master(model.eq, model.state, [0, t]).rho[1]
    np.testing.assert_allclose(best.kets.T * best.probabilities @ best.kets.conj(), rho, atol=1e-6)
    rates = [ro.rate_operator(model.eq, None, ket, t).negative for ket in best.kets]
    assert best.probabilities @ rates == pytest.approx(best.upper, rel=1e-5)


def test_by_site_the_floors_of_independent_qubits_add_up():
    """Here ρ has full rank."""
    sites = ro.Sites([2, 2])
    eq = ro.MasterEquation(None, [(sites.op(Z, j), fading) for j in range(2)])
    floor = floor_of(models.Model(eq, sites.product([PLUS] * 2), [0, np.pi]))
    assert floor.by_site and [floor.mass, floor.upper] == pytest.approx([(1 - np.exp(-2.8)) / 2] * 2, rel=0.02)


@pytest.mark.parametrize("end", [3, 30, 100])
def test_both_bounds_hold_in_a_long_run(end):
    """With the coherence c, the best ensemble has the same c in each member, so the floor is ∫ c² γ⁻ dt."""
    eq = ro.MasterEquation(None, [(Z, lambda t: 0.5 * (1 + 1.3 * np.cos(8 * t)))])
    t = np.linspace(0, min(end, 30), 10**6)
    c = np.exp(-t - 1.3 * np.sin(8 * t) / 8)
    exact = np.trapezoid(c**2 * np.maximum(-0.5 * (1 + 1.3 * np.cos(8 * t)), 0), t)
    floor = ro.floor(eq, PLUS, [0, end], ro.phi.Zero(), ntraj=2)
    assert floor.mass <= exact <= floor.upper < 1.002 * floor.mass and floor.verdict == "none exists"


def test_a_linear_programme_that_fails_is_an_error(monkeypatch):
    monkeypatch.setattr(
        scipy.optimize, "linprog", lambda *_, **__: scipy.optimize.OptimizeResult(success=False, message="stuck")
    )
    with pytest.raises(ro.UnravelingError, match="linear programme of the floor failed: stuck"):
        floor_of(models.revival())
