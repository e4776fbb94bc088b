"""Site operators against Kronecker products, and what is refused on a register."""

import functools

import jax
import numpy as np
import pytest
import qutip as qt
from helpers import DOWN, E, X, Z, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro


def on(matrices, dims):
    return functools.reduce(np.kron, [matrices.get(site, np.eye(dim)) for site, dim in enumerate(dims)])


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.integers(2, 3), min_size=3, max_size=4))
def test_the_algebra_is_that_of_kronecker_products(seed, dims):
    rng, sites = np.random.default_rng(seed), ro.Sites(dims)
    i, j, k = rng.permutation(len(dims))[:3].tolist()
    a, b, c, e = (random_matrix(rng, dims[site]) for site in (i, j, k, j))
    ours = (sites.op(np.kron(a, b), (i, j)) + 2) @ (sites.op(c, k) - 0.5j * sites.op(e, j)).dag()
    right = (on({k: c}, dims) - 0.5j * on({j: e}, dims)).conj().T
    np.testing.assert_allclose(ours.to_sparse().toarray(), on({i: a, j: b}, dims) @ right + 2 * right, atol=1e-12)
    kets = [random_ket(rng, dim) for dim in dims]
    np.testing.assert_allclose(sites.product(kets).to_ket(), functools.reduce(np.kron, kets))


def test_time_dependence_goes_wherever_it_does_for_a_matrix():
    sites = ro.Sites([2, 2])
    H = [sites.op(Z, 0), (sites.op(np.kron(X, X), (0, 1)), np.cos), lambda t: t * sites.op(X, 1)]
    expected = np.kron(Z, np.eye(2)) + np.cos(0.4) * np.kron(X, X) + 0.4 * np.kron(np.eye(2), X)
    np.testing.assert_allclose(ro.MasterEquation(H).hamiltonian(0.4), expected)


def unravel(model, **options):
    return ro.unravel(model.eq, model.state, model.ts, **options)


def three_at_once():
    sites = ro.Sites([2] * 4)
    eq = ro.MasterEquation(sites.op(np.kron(X, np.kron(X, X)), (0, 1, 2)), [(sites.op(DOWN, 0), 1)])
    return ro.models.Model(eq, sites.product([E] * 4), [0, 1])


def sloped(kappa):
    return unravel(ro.models.register(3, kappa=kappa), bond=2, dt=0.1).negative_mass[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unravel(three_at_once(), bond=2), r"a term of `H` acts on the sites \[0, 1, 2\]"),
        (lambda: unravel(ro.models.register(60)), "state vector of 60 sites.*GiB"),
        (lambda: unravel(ro.models.register(60), bond=10**5), "bond = 100000 on 60 sites.*GiB"),
        (lambda: unravel(ro.models.register(3), bond=2, phi=ro.phi.Zero()), "`bond` cannot take `Zero`"),
        (lambda: unravel(ro.models.register(3), bond=2, negative_rates="reverse"), "`bond` cannot be used"),
        (lambda: unravel(ro.models.qutrit(), phi=ro.phi.Local()), "needs to know the sites"),
        (lambda: ro.Sites([2, 3]).op(X, 1), r"must have shape \(3, 3\)"),
        (lambda: ro.Sites([2, 2]).op(X, 0) + ro.Sites([2, 3]).op(X, 0), "different `Sites`"),
        (lambda: ro.Sites([2, 2]).product([E]), "one ket for each"),
        (lambda: ro.MasterEquation(ro.Sites([2, 2]).op(DOWN, 0)), "must be Hermitian"),
        pytest.param(lambda: jax.grad(sloped)(2.0), "has no derivative", marks=pytest.mark.slow),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_sites_come_from_the_dims_of_a_qobj():
    assert ro.Sites(qt.tensor(qt.qeye(2), qt.destroy(3))).dims == (2, 3)


def test_a_refusal_follows_the_memory_that_is_there(monkeypatch):
    monkeypatch.setenv("RO_JAX_MEMORY", "0.0625")
    with pytest.raises(ValueError, match=r"20 sites.* limit is 0.0625 GiB"):
        unravel(ro.models.xxz(20))
