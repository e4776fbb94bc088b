"""`experiments/witness.py` runs every model, and more Φ."""

import numpy as np
import pytest
from helpers import DOWN, E, G, nonlinear

import ro_jax as ro
from ro_jax import models


@pytest.mark.slow
@pytest.mark.parametrize("phi", [None, ro.phi.Zero(), nonlinear])
def test_it_finds_when_overshoot_and_revival_turn_unphysical(phi):
    overshoot, revival = models.overshoot(), models.revival()
    report = ro.witness(overshoot.eq, overshoot.state, [0, 3], phi, ntraj=50_000)
    assert report.verdict == "unphysical" and report.time == pytest.approx(2, abs=0.05)
    assert abs(report.direction[1]) > 0.99 and report.evidence < -report.tolerance
    if phi is None:
        report = ro.witness(revival.eq, revival.state, [0, 4])
        assert report.verdict == "unphysical" and report.time == pytest.approx(np.pi, abs=0.05)
        assert ro.witness(revival.eq, revival.state, [0, np.pi]).verdict == "physical"


def test_it_flags_the_unphysical_start_of_the_redfield_pair():
    model = models.redfield_pair()
    rates, vectors = np.linalg.eigh(model.eq.rates(0.0))
    channel = vectors[0, 0] * np.kron(DOWN, np.eye(2)) + vectors[1, 0] * np.kron(np.eye(2), DOWN)
    report = ro.witness(model.eq, channel.conj().T @ np.kron(G, G), [0, 2.5])
    assert rates[0] == pytest.approx(-0.5178, abs=1e-4)
    assert (
        report.verdict == "unphysical" and report.time < 0.02 and report.lowest.min() == pytest.approx(-0.063, abs=1e-3)
    )
    assert ro.witness(model.eq, np.kron(E, G), [0, 2.5]).verdict == "physical"


@pytest.mark.slow
def test_few_trajectories_never_convict_a_physical_equation():
    model = models.phase_covariant()
    reports = [
        ro.witness(model.eq, model.state, [0, 3], ro.phi.Orthogonal(), ntraj=n, key=n) for n in (1, 2, 5, 30, 200, 1000)
    ]
    assert {report.verdict for report in reports} == {"inconclusive"}
    assert min(report.lowest.min() for report in reports) < -0.1 and "larger `ntraj`" in reports[-1].reason
