"""Jumps and drift add up to the equation, for every Φ, cut and representation. No sampling is needed to see that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOWN, E, Turned, Z, generator_of, nonlinear, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay

import ro_jax as ro


def trained(phi, rng):
    return jax.tree.map(lambda leaf: leaf + 0.1 * rng.normal(size=leaf.shape), phi)


PHIS = {
    "Orthogonal": lambda eq, rng: None,
    "Zero": lambda eq, rng: ro.phi.Zero(),
    "Counting": lambda eq, rng: ro.phi.Counting(),
    "Homodyne": lambda eq, rng: ro.phi.Homodyne({0: 0.3}),
    "function": lambda eq, rng: nonlinear,
    "Linear": lambda eq, rng: ro.phi.Linear(random_matrix(rng, eq.dim)),
    "FixedBasis": lambda eq, rng: ro.phi.FixedBasis(np.linalg.qr(random_matrix(rng, 2))[0], split),
    "Neural": lambda eq, rng: trained(ro.phi.Neural(eq, [0, 1], width=4, cut=True), rng),
    "own cut": lambda eq, rng: Turned(random_matrix(rng, min(eq.dim, 5))),
    "Local": lambda eq, rng: ro.phi.Local(),
    "LocalNeural": lambda eq, rng: trained(ro.phi.LocalNeural(eq, [0, 1], width=4, cut=True), rng),
    "blocks": lambda eq, rng: trained(ro.phi.LocalNeural(eq, [0, 1], width=4, block=2), rng),
}


def split(eq, psi, t):
    return jnp.abs(psi[0]) ** 2 - t


def assert_adds_up(eq, phi, psi, t=0.3, unit=1.0):
    R = ro.rate_operator(eq, phi, psi, t)
    P, flow = np.outer(psi, psi.conj()), np.outer(R.drift, psi.conj())
    change = R.targets.T * R.rates @ R.targets.conj() - R.rates.sum() * P + flow + flow.conj().T
    np.testing.assert_allclose(change.ravel("F"), generator_of(eq, t) @ P.ravel("F"), atol=1e-6 * unit)
    np.testing.assert_allclose(np.linalg.norm(R.targets, axis=1), 1, atol=1e-9)
    assert abs(np.vdot(psi, R.drift).real) < 1e-9 * unit and R.negative == pytest.approx(-R.rates[R.rates < 0].sum())
    return R


def whole(rng, d, unit=1.0):
    rates = unit * np.array([1, -0.6, 0.3])
    return ro.MasterEquation(unit * random_matrix(rng, d, True), [(random_matrix(rng, d), rate) for rate in rates])


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "d, name",
    [(2, name) for name in ("Orthogonal", "Zero", "Counting", "function", "FixedBasis", "Neural", "own cut")]
    + [(3, "Homodyne"), (3, "Neural"), (7, "Orthogonal"), (7, "Linear"), (7, "own cut")],
)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_identity_on_the_whole_space(d, name, seed):
    rng = np.random.default_rng(seed)
    eq, psi = whole(rng, d), random_ket(rng, d)
    R = assert_adds_up(eq, PHIS[name](eq, rng), psi)
    if name == "Orthogonal":
        np.testing.assert_allclose(R.rates * (R.targets @ psi.conj()), 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["Local", "Counting", "LocalNeural", "blocks"])
def test_the_identity_by_site(name):
    """On unequal sites, with a channel on two that are not neighbours."""
    sites = ro.Sites([2, 3, 2] if name != "blocks" else [2] * 4)
    for rng in map(np.random.default_rng, range(3)):

        def op(site, rng=rng, hermitian=False):
            return sites.op(random_matrix(rng, sites.dims[site], hermitian), site)

        H = op(0, hermitian=True) @ op(1, hermitian=True) + op(2, hermitian=True)
        eq = ro.MasterEquation(H, [(op(0), 1.0), (op(0), -0.5), (op(1), 0.7), (op(0) @ op(2), -0.3)])
        assert_adds_up(eq, PHIS[name](eq, rng), random_ket(rng, eq.dim))


@pytest.mark.unoptimised
@pytest.mark.parametrize("unit", [1e-30, 1e12])
def test_it_holds_in_any_units(unit):
    rng = np.random.default_rng(0)
    assert assert_adds_up(whole(rng, 7, unit), None, random_ket(rng, 7), unit=unit).negative > 0.01 * unit


@pytest.mark.unoptimised
def test_it_has_derivatives_and_maps_over_kets():
    def negative(rate, angle):
        return ro.rate_operator(
            ro.MasterEquation(None, [(Z, rate)]), None, [jnp.cos(angle), jnp.sin(angle)], 0
        ).negative

    angles = np.array([0.2, 0.6])
    slopes = jax.vmap(jax.grad(negative, (0, 1)), (None, 0))(-0.5, angles)
    np.testing.assert_allclose(slopes, [-(np.sin(2 * angles) ** 2), np.sin(4 * angles)], rtol=1e-4)


def test_what_is_not_one_ket_or_not_a_cut_is_refused():
    with pytest.raises(ValueError, match="one ket"):
        ro.rate_operator(decay(), None, np.eye(2) / 2, 0.0)
    with pytest.raises(ValueError, match=r"`cut` must return a matrix of shape \(2, 2\)"):
        ro.rate_operator(ro.MasterEquation(None, [(DOWN, 1.0)]), Turned(np.eye(3)), E, 0.0)
