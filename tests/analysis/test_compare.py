import numpy as np
import pytest
from helpers import EXCITED, TS, E, X, Y, nonlinear
from shapes import decay

import ro_jax as ro
from ro_jax.analysis.compare import Row


@pytest.mark.slow
def test_variances_against_closed_forms():
    """`Counting` samples the share q that jumps at all. By the time t a share p has, so the variance is p(q − p)."""
    table = ro.compare(decay(0.5), E, TS, EXCITED, seconds=0.1, error=1e-3)
    counting, p = table.rows["Counting"], 1 - np.exp(-0.5 * TS)
    assert set(table.rows) == {"Orthogonal", "Counting", "Diffusive", "solve_master"}
    assert counting.variance == pytest.approx(max(p * (p[-1] - p)), rel=0.02) and not counting.few_events
    assert counting.time >= counting.time_each * counting.variance / 1e-6 > 0
    assert table.rows["Orthogonal"].variance == pytest.approx(max(p * (1 - p)), rel=0.02)
    assert table.rows["Diffusive"].variance < table.rows["Orthogonal"].variance
    times = [row.time for row in table.rows.values()]
    assert times == sorted(times) and all(name in repr(table) for name in table.rows) and "*" not in repr(table)


def test_a_variance_that_rests_on_few_events_is_marked():
    table = ro.compare(decay(1e-8), E, TS, EXCITED, seconds=0.05)
    assert table.rows["Orthogonal"].few_events and not table.rows["Diffusive"].few_events
    assert "* This rests on few events" in repr(table)


@pytest.mark.slow
def test_own_phis_and_those_that_do_not_suit():
    eq = ro.MasterEquation.from_rate_matrix(None, [X, Y], np.eye(2))
    table = ro.compare(eq, E, TS, EXCITED, [nonlinear, ro.phi.Orthogonal()], seconds=0.05)
    assert set(table.rows) == {"Orthogonal", "Orthogonal 2", "nonlinear", "solve_master"}
    assert ro.unravel(eq, E, TS, table.best).status == ro.Status.OK
    with pytest.raises(ValueError, match="needs a list of channels"):
        ro.compare(eq, E, TS, EXCITED, {"mine": ro.phi.Counting()})
    with pytest.raises(ValueError, match="at least one of `observables`"):
        ro.compare(eq, E, TS, None)


def test_the_best_is_not_one_that_was_warned_of():
    rows = Row("a", "heavy", time=1, ntraj=9, remarks=("tails",)), Row("b", "safe", time=2, ntraj=9), Row("c", None)
    assert ro.Comparison({row.name: row for row in rows}, 0.01).best == "safe"
