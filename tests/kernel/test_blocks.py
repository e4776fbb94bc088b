"""The step of a long state vector: gates in blocks, noise in pairs of sites, and trajectories that stay quiet."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from assertions import assert_within
from helpers import DOWN, PLUS, UP, E, G, X, Y, Z, random_ket, random_matrix

import ro_jax as ro

pytestmark = pytest.mark.x64


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_ring_with_unequal_sites_and_diagonal_terms_between_all_is_split_to_fourth_order():
    rng, sites = np.random.default_rng(0), ro.Sites([2, 3, 2, 2, 3, 2, 2])
    dims, n = sites.dims, len(sites)
    H = sum(sites.op(random_matrix(rng, dims[j] * dims[j - 1], True), (j, (j - 1) % n)) for j in range(n))
    for i, j in ((0, 2), (0, 3), (1, 5), (2, 6), (3, 6)):
        H += sites.op(np.diag(rng.normal(size=dims[i] * dims[j])) / 2, (i, j))
    H += sum(sites.op(random_matrix(rng, dim, True), j) for j, dim in enumerate(dims))
    start = sites.product([random_ket(rng, dim) for dim in dims])
    exact = scipy.sparse.linalg.expm_multiply(-24j * H.to_sparse(), start.to_ket())

    def error(dt):
        run = ro.unravel(ro.MasterEquation(H), start, [0, 24], ntraj=2, dt=dt, save_trajectories=True)
        return np.linalg.norm(run.trajectories.kets[0, -1] - exact)

    with pytest.warns(ro.AccuracyWarning, match="the step"):
        coarse = error(0.5)
    assert coarse / error(0.125) == pytest.approx(4**4, rel=0.1)


@pytest.mark.slow
def test_rare_jumps_by_channel_with_a_negative_rate_have_the_right_means_mass_and_counts():
    """Most steps look at no reduced state, and the mass comes from the few that do."""
    sites, ts = ro.Sites([2] * 3), np.linspace(0, 4, 17)
    H = sum(sites.op(np.kron(X, X) / 4, (j, j + 1)) for j in range(2)) + sites.op(Z / 2, 0)
    pair = sites.op(np.kron(DOWN, Z), (0, 2))
    channels = [(sites.op(DOWN, 0), 0.1), (sites.op(DOWN + Z / 2, 1), 0.1), (pair, 0.05), (sites.op(UP, 2), -0.06)]
    eq, start = ro.MasterEquation(H, channels), sites.product([E, PLUS, G])
    observables = [L.dag() @ L for L, _ in channels] + [sites.string({0: X, 1: Z, 2: Y})]
    exact = ro.solve_master(eq, start, ts, observables).expect
    run = ro.unravel(eq, start, ts, ro.phi.Counting(), observables, 40_000, dt=0.125)
    assert_within(run, exact, floor=3e-4)
    assert run.stderr.max() < 0.005
    # The mass is a mean without the weights, which at first hardly differ from 1.
    assert run.negative_mass[1] == pytest.approx(0.06 * np.trapezoid(exact[3, :2], ts[:2]), rel=0.03)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_quiet_trajectories_are_the_same_one_at_a_time():
    model = ro.models.xxz(3, rate=0.05)
    problem = model.eq, model.state, [0, 4], ro.phi.Counting(), [*model.observables.values()], 32
    single, several = (ro.unravel(*problem, dt=0.1, chunk=chunk) for chunk in (1, 32))
    assert single.direct_jumps[-1] > 0.5
    np.testing.assert_allclose(single.expect, several.expect, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("phi", [ro.phi.Counting(), None])
def test_crosstalk_has_the_published_fidelities(phi):
    """Of Shen and Lidar, arXiv:2502.18929."""
    model = ro.models.crosstalk(10)
    run = ro.unravel(model.eq, model.state, model.ts, phi, model.observables, 2000)
    mean, error = (values["fidelity"][[1, 12, 25, 50]] for values in (run.expect, run.stderr))
    assert (abs(mean - [0.829215, 0.001496, 0.320271, 0.116272]) < 4 * error).all()
    assert run.dt > 50


def ghz(sites):
    copy = np.einsum("ap,pb->apb", np.eye(2), np.eye(2))
    return sites.mps([np.eye(2)[None], *[copy] * (len(sites) - 2), np.eye(2)[..., None]])


@pytest.mark.slow
def test_a_ghz_state_of_thirty_sites_loses_its_parity_and_keeps_its_entropy():
    n, ts = 30, np.array([0, 0.5, 1])
    sites = ro.Sites([2] * n)
    eq = ro.MasterEquation(None, [(sites.op(Z, j), 0.01) for j in range(n)])
    coherence, up, down = (sites.string(dict.fromkeys(range(n), A)) for A in (UP, np.outer(E, E), np.outer(G, G)))
    fidelity = (up + down + coherence + sites.string(dict.fromkeys(range(n), DOWN))) / 2
    run = ro.unravel(eq, ghz(sites), ts, ro.phi.Counting(), [fidelity, sites.entropy(11)], 9000, dt=0.5, bond=2)
    assert run.expect.dtype.kind == "f"
    assert_within(run, [(1 + np.exp(-0.02 * n * ts)) / 2, np.full(3, np.log(2))])


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("options", [{}, {"bond": 6}, {"phi": ro.phi.Zero()}], ids=["register", "chain", "whole"])
def test_strings_and_entropies_of_a_random_matrix_product_state(options):
    rng, sites = np.random.default_rng(3), ro.Sites([2, 3, 2, 2])
    shapes = [(1, 2, 3), (3, 3, 5), (5, 2, 2), (2, 2, 1)]
    tensors = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]
    ket = np.einsum("xab,bcd,def,fgy->aceg", *tensors).ravel()
    ket /= np.linalg.norm(ket)
    A, B, C = (random_matrix(rng, dim) for dim in (2, 3, 2))
    weights = scipy.linalg.svdvals(ket.reshape(6, 4)) ** 2
    string = functools.reduce(np.kron, [A, B, np.eye(2), C])
    local = np.kron(np.eye(12), Z)
    observables = [sites.op(Z, 3) - 2 * sites.string({3: C, 0: A, 1: B}), sites.entropy(2), sites.op(Z, 3)]
    kets = [random_ket(rng, dim) for dim in sites.dims]
    observables.append(sites.string({j: np.outer(own, own.conj()) for j, own in enumerate(kets)}))
    eq = ro.MasterEquation(None, [(sites.op(DOWN, 0), 1.0)])
    run = ro.unravel(eq, sites.mps(tensors), [0], observables=observables, ntraj=2, dt=1, **options)
    exact = [ket.conj() @ (local - 2 * string) @ ket, -weights @ np.log(weights), ket.conj() @ local @ ket]
    exact.append(abs(np.vdot(functools.reduce(np.kron, kets), ket)) ** 2)
    np.testing.assert_allclose(run.expect[:, 0], exact, atol=1e-12)


SITES = ro.Sites([2] * 3)
DECAY = ro.MasterEquation(None, [(SITES.op(DOWN, 0), 1.0)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SITES.string({3: Z}), "3"),
        (lambda: SITES.string({0: np.eye(3)}), r"shape \(2, 2\)"),
        (lambda: SITES.string([Z, Z]), "map sites to matrices"),
        (lambda: SITES.entropy(3), "cut"),
        (lambda: SITES.mps([np.ones((1, 2, 2))] * 3), "right bond of 2"),
        (lambda: SITES.mps([np.ones((2, 2, 2))] * 3), "left bond of 1"),
        (lambda: SITES.mps([np.zeros((1, 2, 1))] * 3).to_ket(), "norm 0"),
        (lambda: ro.MasterEquation(SITES.string({0: Z})), "only be observables"),
        (lambda: ro.unravel(DECAY, ghz(SITES), [0, 1], bond=1), "needs at least 2"),
        (lambda: ro.solve_master(DECAY, ghz(SITES), [0, 1], [SITES.entropy(1)]), "single trajectories"),
        (lambda: ro.steady_state(DECAY, ghz(SITES), [SITES.entropy(1)]), "`steady_state` cannot"),
        (lambda: ro.unravel(DECAY, ghz(SITES), [0, 1], None, [SITES.entropy(1)], memory=0.5), "`memory` cannot"),
    ],
)
def test_bad_strings_cuts_and_tensors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_an_entropy_has_no_derivative_by_time():
    def entropy(t):
        return ro.unravel(DECAY, ghz(SITES), [0, t], None, [SITES.entropy(1)], 8, dt=0.1).expect[0, 1]

    with pytest.raises(ro.DerivativeError, match="entropy"):
        jax.grad(entropy)(1.0)
