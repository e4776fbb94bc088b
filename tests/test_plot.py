from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ro_jax as ro

STORED = Path(__file__).parent / "stored_files" / "format_1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_means_draws_each_part_with_a_band_of_two_standard_errors():
    run, ax = ro.load(STORED / "run.npz"), plt.subplots()[1]
    assert ro.plot.means(run, ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["excited", "Re minus", "Im minus"]
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 1, 1].max() == pytest.approx(run.expect["excited"][-1] + 2 * run.stderr["excited"][-1])
    assert "ntraj=1000" in repr(run)


def test_rates_shades_the_intervals():
    ax = ro.plot.rates(ro.models.phase_covariant().eq, [0, 3])
    assert [patch.get_label() for patch in ax.patches] == ["not CP-divisible", "not P-divisible"]
    np.testing.assert_allclose([patch.get_x() for patch in ax.patches], [np.pi / 4, np.arccos(-1 / 4) / 2], atol=1e-5)


def test_bloch_populations_and_learning():
    run, ensemble, fit = (ro.load(STORED / f"{name}.npz") for name in ("run", "ensemble", "fit"))
    assert "W < 0 at t = 1" in ro.plot.bloch(run, ro.models.phase_covariant().eq).get_title()
    np.testing.assert_array_equal(ro.plot.populations(ensemble).lines[1].get_ydata(), ensemble.ensemble.populations[1])
    np.testing.assert_array_equal(ro.plot.learning(fit).lines[0].get_ydata(), fit.history)
    with pytest.raises(ValueError, match='negative_rates="reverse"'):
        ro.plot.populations(run)
    with pytest.raises(ValueError, match="save_trajectories"):
        ro.plot.bloch(ensemble)


def test_mass_draws_each_run():
    run = ro.load(STORED / "run.npz")
    np.testing.assert_array_equal(ro.plot.mass({"W": run}).lines[0].get_ydata(), run.negative_mass)
    with pytest.raises(TypeError, match="runs"):
        ro.plot.mass(run)


def test_mass_shades_up_to_the_floor():
    model = ro.models.revival()
    floor = ro.floor(model.eq, model.state, model.ts)
    shade = ro.plot.mass({}, floor=floor).collections[0].get_paths()[0].vertices
    assert shade[:, 1].max() == pytest.approx((1 - np.exp(-4)) / 4, rel=1e-3)


@pytest.mark.slow
def test_the_map_counts_the_trajectories_where_w_is_negative():
    """Pure dephasing leaves a state on the equator, where W has the sign of the rate."""
    eq = ro.MasterEquation(None, [(np.diag([1, -1]), lambda t: 0.1 * (1 - t))])
    axes = ro.plot.sphere_map(eq, [0.5**0.5] * 2, [0.5, 1.5], ro.phi.Zero())
    assert [ax.get_title().split(": ")[1] for ax in axes[0]] == ["0% in the red", "100% in the red"]
    with pytest.raises(ValueError, match="qubit"):
        ro.plot.sphere_map(ro.models.qutrit().eq, [1, 0, 0], [1], None)
