"""Parts of planning that a whole call would take far longer to reach."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import G, X, Z
from shapes import cavity

import ro_jax as ro
from ro_jax.baths.levels import Levels
from ro_jax.long_runs.relaxation import Goal, relaxation
from ro_jax.planning.motion import jump_guard
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare
from ro_jax.planning.scanning.scanned import scan_equation


@pytest.mark.slow
@pytest.mark.x64
def test_a_second_derivative_needs_a_kink_to_be_declared_once():
    def curvature(edges):
        def guarded(T):
            eq = ro.MasterEquation([(X, lambda t: jnp.where(t < T, jnp.sin(np.pi * t / T), 0))], edges=edges(T))
            return T**2 + jump_guard(make_plan(prepare(eq, G, [0, 1])).problem)

        return jax.hessian(guarded)(0.7)

    assert curvature(lambda T: [T]) == pytest.approx(2)
    with pytest.raises(ro.DerivativeError, match="kink"):
        curvature(lambda T: None)
    with pytest.raises(ro.DerivativeError, match="coincide"):
        curvature(lambda T: [T, 1.4 - T])


def ohmic(w):
    return 0.2 * (w / -np.expm1(-w) if w else 1.0) / (1 + w**2 / 25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("double", "spectrum", "cutoff"),
    [(False, ohmic, -1), (True, ohmic, 0.1), (True, lambda w: 0.1, -1)],
    ids=["single precision", "no shift", "no negative channel"],
)
def test_a_driven_bath_is_diagonalised_at_few_times(double, spectrum, cutoff, monkeypatch):
    """Rounding must not be taken for a feature in time."""
    calls, levels_of = itertools.count(), Levels.of

    def counted(*args):
        if next(calls) > 3000:
            pytest.fail("the scan does not end")
        return levels_of(*args)

    monkeypatch.setattr(Levels, "of", counted)
    with jax.enable_x64(double):
        H = [Z / 2, [X, lambda t: math.cos(t / 3)]]
        eq = ro.MasterEquation.from_baths(H, [(Z, spectrum)], lamb_shift=False, sec_cutoff=cutoff)
        scan_equation(eq, np.array([0.0, 5]))
    assert next(calls) > 100


@pytest.mark.slow
@pytest.mark.parametrize("levels", [20, 33, 60])
def test_a_mode_that_is_five_hundred_times_slower_is_found_at_any_cutoff(levels):
    """Sampling through such a burn-in would take minutes."""
    eq, start, observables = cavity(levels, 2e-3)
    plan = make_plan(prepare(eq, start, [0, 1], None, observables))
    curve = relaxation(plan, None, Goal(1e-3 / (levels - 1), 1e4, None))
    exact = np.log((1.44 - 0.288) / 1e-3) / 2e-3
    assert 0.98 * exact < curve.time_to(1e-3 / (levels - 1)) < 1.3 * exact
