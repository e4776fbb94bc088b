"""A density matrix in MPS form, and terms on distant sites in both solvers with `bond`."""

import itertools

import numpy as np
import pytest
import random_chains
from assertions import assert_resolves_the_rates
from branches import sum_over_branches
from helpers import DOWN, EXCITED, PLUS, TS, E, G, X, Y, Z, generator_of, means, oracle, random_ket, random_matrix

import ro_jax as ro


def distant(n, kind, strength=1.0):
    """A ring, or a chain with 1/r³ between all, with one channel on its two ends."""
    sites, hopping = ro.Sites([2] * n), (np.kron(X, X) + np.kron(Y, Y)).real / 4
    pairs = [(j, (j + 1) % n) for j in range(n)] if kind == "ring" else itertools.combinations(range(n), 2)
    H = [sites.op(hopping / (1 if kind == "ring" else (j - i) ** 3), (i, j)) for i, j in pairs]
    channels = [(sites.op(DOWN, j), 0.5 * strength) for j in range(n)]
    channels += [(sites.op(DOWN, 0) + sites.op(DOWN, n - 1), 0.3 * strength)]
    observables = [sites.op(Z, 0), sites.op(X, n - 1), sites.op(np.kron(X, Y), (1, n - 1))]
    return (
        ro.MasterEquation(H, channels),
        sites.product([PLUS, *[(E, G)[j % 2] for j in range(n - 1)]]),
        TS,
        observables,
    )


@pytest.mark.slow
def test_unequal_sites_signed_rates_drives_mixtures_and_strings_to_second_order():
    rng, sites = np.random.default_rng(0), ro.Sites([2, 3, 2])
    H = [sites.op(random_matrix(rng, 6, True), (0, 1)), (sites.op(random_matrix(rng, 4, True), (2, 0)), np.sin)]
    channels = [
        (sites.op(random_matrix(rng, 3), 1), lambda t: np.cos(3 * t)),
        (sites.op(random_matrix(rng, 6), (1, 2)), 0.7),
    ]
    eq = ro.MasterEquation(H, channels)
    shapes = (1, 2, 2), (2, 3, 2), (2, 2, 1)
    starts = (
        sites.mps([random_ket(rng, np.prod(shape)).reshape(shape) for shape in shapes]),
        sites.product([E, [0, 0, 1], PLUS]),
    )
    rho = sum(p * np.outer(start.to_ket(), start.to_ket().conj()) for start, p in zip(starts, (0.6, 0.4), strict=True))
    A, B, ground = random_matrix(rng, 3), random_matrix(rng, 4, True), np.diag([0, 0, 1])
    observables = [
        sites.op(A, 1),
        sites.op(B, (0, 2)),
        sites.string({0: X, 2: Y}),
        sites.string({0: EXCITED, 1: ground, 2: EXCITED}),
    ]
    dense = [ro.local(A, 1, sites.dims), ro.local(B, [0, 2], sites.dims), ro.local(np.kron(X, Y), [0, 2], sites.dims)]
    dense = [matrix.toarray() for matrix in dense] + [np.kron(np.kron(EXCITED, ground), EXCITED)]
    exact = means(oracle(lambda t: generator_of(eq, t), rho, TS), dense)
    coarse, fine, default = (
        ro.solve_master(eq, list(zip(starts, (0.6, 0.4), strict=True)), TS, observables, bond=9, dt=dt)
        for dt in (1 / 6, 1 / 12, None)
    )
    errors = [abs(solution.expect - exact).max() for solution in (coarse, fine, default)]
    assert 3.6 < errors[0] / errors[1] < 4.4 and errors[2] < 2.5e-4
    assert fine.step_error.max() == pytest.approx(errors[1], rel=0.3) and fine.truncation_error.max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "all pairs"])
def test_distant_terms_at_full_bond_and_a_truncation_error_that_covers(kind):
    problem = distant(5, kind)
    exact = ro.solve_master(*problem).expect
    np.testing.assert_allclose(ro.solve_master(*problem, bond=16).expect, exact, atol=2.5e-4)
    with pytest.warns(ro.AccuracyWarning, match="truncation"):
        truncated = ro.solve_master(*problem, bond=8)
    errors = abs(truncated.expect - exact).max(1)
    assert errors.max() > 1e-3 and (errors < truncated.truncation_error.max(1)).all()


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("kind, phi", [("ring", ro.phi.Counting()), ("all pairs", None)])
def test_a_step_of_trajectories_with_distant_terms(kind, phi):
    """From an entangled start, every term shows in the first step."""
    rng, sites = np.random.default_rng(0), ro.Sites([2] * 4)
    shapes = (1, 2, 2), (2, 2, 4), (4, 2, 2), (2, 2, 1)
    start = sites.mps([random_ket(rng, np.prod(shape)).reshape(shape) for shape in shapes])
    observables = [sites.op(random_matrix(rng, 4, True), pair) for pair in itertools.combinations(range(4), 2)]
    observables.append(sum(sites.op(Z, j) for j in range(4)))
    stepper = ro.Stepper(distant(4, kind)[0], phi, bond=4)

    def exact(strength):
        return ro.solve_master(distant(4, kind, strength)[0], start, [0, 0.06], observables).expect[:, 1]

    assert_resolves_the_rates(*sum_over_branches(stepper, start, observables, 0, 0.06, 2**14), exact, floor=1e-4)


@pytest.mark.slow
def test_a_hundred_sites_meet_the_closed_form():
    model = ro.models.register(100)
    x = ro.solve_master(model.eq, model.state, model.ts, model.observables, bond=4).expect["x"]
    np.testing.assert_allclose(x[10::10], [0.109359, 0.102316, 0.027229], atol=3e-4)


@pytest.mark.slow
def test_a_grid_meets_the_whole_density_matrix():
    model = ro.models.ising_grid(3, 3)
    found = ro.solve_master(model.eq, model.state, model.ts, model.observables, bond=32).expect
    np.testing.assert_allclose(
        [found["x"][10::10], found["z"][10::10]],
        [[0.098674, 0.104353, 0.054099], [-0.197218, -0.178022, -0.223832]],
        atol=3e-4,
    )


@pytest.mark.slow
def test_an_entangling_chain_is_warned_of():
    model = ro.models.ringing(16)
    with pytest.warns(ro.AccuracyWarning, match="truncation to bond = 32"):
        ro.solve_master(model.eq, model.state, model.ts[:5], model.observables, bond=32)


@pytest.mark.parametrize("legs, bond, times", [(1, 2, 101), pytest.param(2, 8, 3, marks=pytest.mark.slow)])
def test_a_bond_that_freezes_a_domain_wall_says_so(legs, bond, times):
    problem = random_chains.hopping(np.random.default_rng(1), np.linspace(0, 0.5, times), 16, legs)
    with pytest.warns(ro.AccuracyWarning, match="truncation"):
        found = ro.solve_master(*problem[:4], bond=bond)
    errors = abs(found.expect - problem.exact)
    assert errors[0, -1] > 0.005 and (errors <= found.truncation_error + found.step_error + 1e-12).all()
    assert found.truncation_error[0, -1] < 13 * errors[0, -1]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["a chain of 6 sites", "a ladder of 2 × 3"])
def test_the_estimates_cover_on_random_problems(family):
    for seed in (1, 6, 11, 16, 21, 26):
        errors, estimates, _ = random_chains.errors_and_estimates(family, seed)
        assert (errors <= 2 * estimates).all()


def test_a_part_that_every_bond_loses_is_warned_of():
    """The excited half of a cat state decays through a mixture whose purity is 2⁻¹⁰⁰."""
    sites, copy = ro.Sites([2] * 100), np.einsum("ap,pb->apb", np.eye(2), np.eye(2))
    eq = ro.MasterEquation(None, [(sites.op(DOWN, j), 1.0) for j in range(100)])
    with pytest.warns(ro.AccuracyWarning, match="truncation to bond = 4"):
        ro.solve_master(
            eq, sites.mps([np.eye(2)[None], *[copy] * 98, np.eye(2)[..., None]]), TS, sites.op(Z, 50), bond=4
        )
    mixture = [(sites.product([ket] * 100), 0.5) for ket in (E, G)]
    np.testing.assert_allclose(
        ro.solve_master(eq, mixture, TS, sites.op(Z, 50), bond=4).expect[0], np.exp(-TS) - 1, atol=1e-9
    )


def test_what_it_cannot_do_is_refused_by_name():
    eq, state, ts, observables = distant(4, "ring")
    sites = ro.Sites([2] * 4)
    collective = ro.MasterEquation(None, [(sum(sites.op(DOWN, j) for j in range(4)), 1.0)])
    for message, equation, options in [
        (r"`channels\[0\]` acts on the sites \[0, 1, 2, 3\]", collective, {"bond": 4}),
        ("`save_rho` cannot", eq, {"bond": 4, "save_rho": True}),
        ("`dt` is for `bond`", eq, {"dt": 0.1}),
    ]:
        with pytest.raises(ValueError, match=message):
            ro.solve_master(equation, state, ts, observables, **options)
