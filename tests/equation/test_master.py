import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
from helpers import DOWN, EXCITED, E, X, Y, Z, generator_of, liouvillian, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay

import ro_jax as ro

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    "H, channels, error, words",
    [
        (DOWN, [], ValueError, "`H` must be Hermitian"),
        (1e-12 * DOWN, [], ValueError, "`H` must be Hermitian"),
        (np.ones((2, 3)), [], ValueError, r"`H` must be a square matrix, got shape \(2, 3\)"),
        ([[0, np.nan], [np.nan, 0]], [], ValueError, "`H` must be finite"),
        ([[0, 1], [1]], [], TypeError, "`H` must be a regular array"),
        ([X, (np.eye(3), np.cos)], [], ValueError, r"`H\[1\]` must have shape \(2, 2\)"),
        ([X, (Z, np.ones(5))], [], ValueError, "ro.Tabulated"),
        (X, [(np.eye(3), 1)], ValueError, r"channels\[0\]` must have shape \(2, 2\).*got \(3, 3\)"),
        (X, [(DOWN, 1 + 0.5j)], ValueError, r"rate of channels\[0\]` must be real"),
        (X, [(DOWN, 1), (Z, np.nan)], ValueError, r"rate of channels\[1\]` must be finite"),
        (X, [(0.5, DOWN)], TypeError, "the rate comes first"),
        (X, [(np.cos, DOWN)], TypeError, "the rate comes first"),
        (X, [DOWN], TypeError, "must be a pair"),
        (X, [(DOWN, None)], TypeError, "must hold numbers"),
        (X, [(DOWN, lambda t, w: w)], TypeError, "get w from `args=`"),
        (X, [(DOWN, lambda t: jnp.ones(2))], ValueError, "must return one number"),
        (None, [], ValueError, "dimension is unknown"),
    ],
)
def test_a_bad_equation_is_refused_by_name(H, channels, error, words):
    with pytest.raises(error, match=words):
        ro.MasterEquation(H, channels)


@pytest.mark.parametrize(
    "eq, words",
    [
        (lambda: ro.MasterEquation([X, (DOWN, np.sin)]), "`H` must be Hermitian, but at t"),
        (lambda: decay(lambda t: np.exp(1j * t)), r"rate of channels\[0\]` must be real"),
        (
            lambda: ro.MasterEquation.from_rate_matrix(None, [X, Z], lambda t: np.eye(2) + t * DOWN),
            "`B` must be Hermitian",
        ),
        (lambda: ro.MasterEquation.from_liouvillian(lambda t: -t * np.eye(4)), "must preserve the trace"),
        (lambda: decay(ro.Tabulated([0, 0.5], [1, 1])), "covers t = 0 to 0.5"),
    ],
)
def test_a_fault_that_depends_on_time_is_found_before_the_run(eq, words):
    with pytest.raises(ValueError, match=words):
        ro.unravel(eq(), E, [0, 1])


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"state": [0, 0]}, ValueError, "`state` must be a ket of norm 1, got norm 0"),
        ({"state": [2, 0]}, ValueError, "norm 2"),
        ({"state": [np.nan, 0]}, ValueError, "`state` must be finite"),
        ({"state": [1, 0, 0]}, ValueError, r"`state` must be a ket of shape \(2,\)"),
        ({"state": np.diag([0.5, 0.3])}, ValueError, "trace 0.8"),
        ({"state": X}, ValueError, "trace 0"),
        ({"state": np.diag([1.5, -0.5])}, ValueError, "eigenvalue -0.5"),
        ({"state": EXCITED + DOWN}, ValueError, "`state` must be Hermitian"),
        ({"ts": [0, 2, 1]}, ValueError, "`ts` must be sorted"),
        ({"ts": []}, ValueError, "`ts` must be a non-empty"),
        ({"ts": [0, np.nan]}, ValueError, "`ts` must be finite"),
        ({"observables": [np.eye(3)]}, ValueError, r"`observables\[0\]` must have shape"),
        ({"ntraj": 2.5}, ValueError, "`ntraj` must be a whole number"),
        ({"ntraj": 0}, ValueError, "`ntraj`"),
        ({"dt": -1}, ValueError, "`dt` must be positive"),
        ({"key": 0.5}, TypeError, "`key`"),
        ({"negative_rates": "clip"}, ValueError, "`negative_rates` must be one of"),
        ({"phi": ro.phi.Zero}, TypeError, "Pass an instance"),
        ({"phi": lambda eq, psi, t: psi[:1]}, ValueError, r"`phi` must return a vector of shape \(2,\)"),
        ({"phi": lambda eq, psi, t: np.tanh(t) * psi}, TypeError, "jax.numpy"),
        ({"phi": ro.phi.Linear(np.eye(3))}, ValueError, "for dimension 3"),
        (
            {"ntraj": 1e9, "save_trajectories": True, "ts": range(9999)},
            ValueError,
            r"would need \S+ GiB, and the limit is",
        ),
        ({"dt": 1e-12}, ValueError, r"1e\+12 steps.*limit is 1e\+09"),
        ({"negative_rates": "reverse", "time_limit": 1}, ValueError, "`time_limit` cannot be used"),
        ({"replicas": 5}, ValueError, "`replicas` cannot be used"),
        ({"target_stderr": 0.1}, ValueError, "needs at least one of `observables`"),
    ],
)
def test_a_bad_argument_is_refused_by_name(options, error, words):
    with pytest.raises(error, match=words):
        ro.unravel(**{"eq": decay(), "state": E, "ts": [0, 1]} | options)


def test_every_spelling_of_an_operator_gives_the_same_generator():
    expected = liouvillian(X + np.cos(0.3) * Y, [DOWN], [1.0])
    spellings = [
        ([X, (Y, np.cos)], [(DOWN, 1)]),
        ([[[0, 1], [1, 0]], [Y, jnp.cos]], [(((0, 0), (1, 0)), 1 + 0j)]),
        (lambda t: X + np.cos(t) * Y, ((jnp.asarray(DOWN), np.array([1.0])),)),
        (
            [lambda t: jnp.cos(t) * Y, scipy.sparse.csr_array(X)],
            zip([scipy.sparse.coo_matrix(DOWN)], [lambda t: 1], strict=True),
        ),
        ([(X, 0.5), (X, 0.5), (Y, lambda t, args: np.cos(args["w"] * t))], [(lambda t: DOWN, lambda t, w: w)]),
    ]
    for H, channels in spellings:
        np.testing.assert_allclose(
            generator_of(ro.MasterEquation(H, channels, args={"w": 1.0}), 0.3), expected, atol=1e-14
        )


@settings(max_examples=8)
@given(seeds, st.sampled_from([2, 3]))
def test_a_rebuilt_generator_equals_the_given_one(seed, d):
    rng = np.random.default_rng(seed)
    H, operators, B = (
        random_matrix(rng, d, True),
        [random_matrix(rng, d) for _ in range(3)],
        random_matrix(rng, 3, True),
    )
    given = liouvillian(H, operators, B)
    for eq, factor in [
        (ro.MasterEquation.from_rate_matrix(H, operators, B), 1),
        (ro.MasterEquation.from_rate_matrix(2 * H, operators, lambda t: t * B), 2),
        (ro.MasterEquation.from_liouvillian(given), 1),
        (ro.MasterEquation.from_liouvillian(lambda t: t * given), 2),
    ]:
        np.testing.assert_allclose(generator_of(eq, 2.0), factor * given, atol=1e-13)


def test_what_is_not_a_generator_is_refused():
    good = liouvillian(X, [DOWN], [1.0])
    with pytest.raises(ValueError, match="does not preserve the trace"):
        ro.MasterEquation.from_liouvillian(good - 0.01 * np.eye(4))
    with pytest.raises(ValueError, match="does not preserve Hermiticity"):
        ro.MasterEquation.from_liouvillian(1j * good)
    with pytest.raises(ValueError, match="`B` must be Hermitian"):
        ro.MasterEquation.from_rate_matrix(None, [X, Z], [[1, 1], [0, 1]])


def test_local_places_an_operator_on_its_sites():
    A, one = np.arange(9.0).reshape(3, 3), np.eye(2)
    np.testing.assert_array_equal(ro.local(A, 1, [2, 3, 2]).toarray(), np.kron(np.kron(one, A), one))
    np.testing.assert_array_equal(
        ro.local(np.kron(DOWN, Y), [2, 0], [2, 3, 2]).toarray(), np.kron(np.kron(Y, np.eye(3)), DOWN)
    )
    with pytest.raises(ValueError, match=r"must have shape \(3, 3\)"):
        ro.local(X, 1, [2, 3])


def test_sparse_input_is_never_made_dense():
    """At d = 2¹⁴ one dense operator has 2²⁸ entries, and sampling must not hold one either."""
    model = ro.models.chain(14)
    assert sum(leaf.size for leaf in jax.tree.leaves(model.eq) if hasattr(leaf, "size")) < 300 * model.eq.dim
    driven = ro.MasterEquation([(ro.local(X, 0, [2] * 14), np.cos)], [(ro.local(DOWN, 3, [2] * 14), 1.0)])
    for eq in (model.eq, driven):
        text = jax.jit(lambda psi, eq=eq: ro.step(eq, None, psi, 0.0, 0.01, 0)).lower(model.state).as_text()
        assert "tensor<16384x" in text and "16384x16384" not in text


@pytest.mark.x64
@pytest.mark.parametrize("count", [3, 4, 20])
def test_tabulated_is_scipys_spline(count):
    rng = np.random.default_rng(count)
    times, values = np.sort(rng.uniform(0, 3, count)), rng.normal(size=count)
    inside, table = np.linspace(times[0], times[-1], 50), ro.Tabulated(times, values)
    np.testing.assert_allclose(table(inside), scipy.interpolate.CubicSpline(times, values)(inside), atol=1e-9)
    with pytest.raises(ValueError, match="covers"):
        table(4.0)


def test_linear_and_piecewise_tables():
    assert ro.Tabulated([0, 2], [1, 3], "linear")(0.5) == 1.5
    np.testing.assert_array_equal(ro.Piecewise([0, 1, 2], [5, 7])(np.array([-1, 0, 0.9, 1, 2])), [0, 5, 5, 7, 0])
    with pytest.raises(ValueError, match="must have length 2"):
        ro.Piecewise([0, 1, 2], [5, 7, 9])
