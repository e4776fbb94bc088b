import numpy as np
import pytest
from helpers import DOWN, X, Y, Z

import ro_jax as ro
from ro_jax import models


def test_pauli_channels_follow_the_closed_form():
    eq = ro.MasterEquation(X, [(X, 0.6), (Y, 0.3), (Z, np.cos)])
    found, edge = ro.divisibility(eq, [0, 6]), np.arccos(-0.3)
    np.testing.assert_allclose(found.not_cp, [(np.pi / 2, 3 * np.pi / 2)], atol=1e-6)
    (violation,) = found.not_p
    np.testing.assert_allclose(violation[:2], (edge, 2 * np.pi - edge), atol=1e-6)
    assert violation.rate == pytest.approx(-0.7, abs=1e-4) and found.exact
    assert abs(violation.state.conj() @ X @ violation.state) == pytest.approx(1)


def test_phase_covariant_is_p_divisible_up_to_kappa_one():
    found = [ro.divisibility(models.phase_covariant(kappa).eq, [0, 3]) for kappa in (1.0, 1.02)]
    assert found[0].not_cp and not found[0].not_p
    edge = np.arccos(-1 / 1.02) / 2
    np.testing.assert_allclose(found[1].not_p[0][:2], (edge, np.pi - edge), atol=1e-5)


def test_canonical_rates_ignore_how_the_equation_is_written():
    eq = ro.MasterEquation(None, [(DOWN + 2 * np.eye(2), -0.5), (DOWN, 1.0), (np.eye(2), -3.0)])
    found = ro.divisibility(eq, [0, 1])
    assert not found.not_cp and not found.not_p and found.rates.max() == pytest.approx(0.5)


def test_the_search_finds_the_edge_for_a_qutrit():
    """Depolarising at rate 1 adds 1 to every eigenvalue of W, and dephasing by diag(1, 0, −1) adds at most its rate."""
    units = [(np.eye(9)[i].reshape(3, 3), 1.0) for i in range(9)]
    found = ro.divisibility(ro.MasterEquation(None, [*units, (np.diag([1.0, 0, -1]), lambda t: -t)]), [0, 2])
    assert found.not_cp[0][0] == pytest.approx(0.5, abs=1e-6) and not found.exact
    assert found.not_p[0].start == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.abs(found.not_p[0].state) ** 2, [0.5, 0, 0.5], atol=1e-2)
