"""A change of any one input changes the identity of a problem, and another spelling of it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.sparse
from helpers import DOWN, EXCITED, TS, UP, E, X, Z, liouvillian, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro
from ro_jax._numerics.machine.precision import computing, precision
from ro_jax.planning.identifying.identify import identity_of
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare
from ro_jax.planning.scanning.scanned import scan_equation
from ro_jax.results.identity import Identity

SEEDS = st.integers(0, 10**6)


def identity(eq, state=E, ts=TS, phi=None, observables=None, bond=None):
    with computing(precision()):
        problem = prepare(eq, state, ts, phi, observables, bond=bond)
        return identity_of(problem.with_settings(eq=scan_equation(problem.eq, problem.ts)))


differences = Identity.differences


def one(t):
    """With NumPy, so that it runs on the host."""
    return 1.0 + 0 * np.cos(t)


SPELLINGS = {
    "dense": lambda H, L, g: ro.MasterEquation(H, list(zip(L, g, strict=True))),
    "sparse": lambda H, L, g: ro.MasterEquation(
        scipy.sparse.csr_array(H), list(zip(map(scipy.sparse.csr_array, L), g, strict=True))
    ),
    "qutip": lambda H, L, g: ro.MasterEquation(qutip.Qobj(H), list(zip(map(qutip.Qobj, L), g, strict=True))),
    "gauge": lambda H, L, g: ro.MasterEquation(
        H + 1e7 * abs(H).max() * np.eye(len(H)), [(2j * L[1], g[1] / 4), (L[0], g[0])]
    ),
    "rate matrix": lambda H, L, g: ro.MasterEquation.from_rate_matrix(H, L, np.diag(g)),
    "liouvillian": lambda H, L, g: ro.MasterEquation.from_liouvillian(liouvillian(H, L, g)),
    "evolving liouvillian": lambda H, L, g: ro.MasterEquation.from_liouvillian([(liouvillian(H, L, g), one)]),
    "functions": lambda H, L, g: ro.MasterEquation(
        lambda t: jnp.exp(0 * t) * H, [((L[0], one), g[0]), (L[1], lambda t: g[1] * one(t))]
    ),
}


def changes_of(H, L, g, rng):
    d = len(H)
    entry = np.zeros((d, d), complex)
    entry[rng.integers(1, d), 0] = 1e-3 * rng.choice([1, 1j])
    level = 1e-3 * np.diag(np.eye(d)[rng.integers(d)])
    yield from ((other, L, g) for other in (-H, H.T, H + entry + entry.conj().T, H + level))
    yield from ((H, [other, L[1]], g) for other in (L[0].conj().T, L[0] + entry, L[0] + 1e-3 * np.eye(d)))
    yield from ((H, L, other) for other in (g[::-1], g * [1, -1], g * [1.001, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=3)
@given(seed=SEEDS, d=st.sampled_from([2, 3, 5]), unit=st.sampled_from([1e-9, 1.0, 1e9]))
def test_an_equation_on_the_whole_space(spelling, double, seed, d, unit):
    rng = np.random.default_rng(seed)
    parts = (
        random_matrix(rng, d, True),
        [random_matrix(rng, d) for _ in range(2)],
        np.array([1, rng.uniform(-0.8, -0.2)]),
    )

    def spelled(name, H, L, g):
        return identity(SPELLINGS[name](unit * H, L, unit * g), np.eye(d)[0], TS / unit)

    with jax.enable_x64(double):
        reference = spelled("dense", *parts)
        assert not differences(reference, spelled(spelling, *parts))
        for changed in changes_of(*parts, rng):
            assert differences(reference, spelled(spelling, *changed)) == ["equation"]


@pytest.mark.parametrize("count, bond", [(3, None), (40, 2)])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_a_register(count, bond, seed):
    rng = np.random.default_rng(seed)
    sites, site = ro.Sites([2] * count), int(rng.integers(count - 1))
    kets = [random_ket(rng, 2) for _ in range(count)]
    coupling = sum(sites.op(Z, i) @ sites.op(Z, i + 1) for i in range(count - 1))

    def register(field=0.3, at=site, rates=(1.0, 0.2), noisy=site, first=kets[0], seen=site, spell=lambda H: H):
        channels = [(sites.op(DOWN, noisy), rates[0]), (sites.op(UP, noisy), rates[1])]
        eq = ro.MasterEquation(spell(coupling + field * sites.op(X, at)), channels)
        return identity(eq, sites.product([first, *kets[1:]]), TS, None, [sites.op(Z, seen)], bond)

    reference = register()
    assert not differences(reference, register(spell=lambda H: [(H, one)], first=1j * kets[0]))
    for change in ({"field": -0.3}, {"at": site + 1}, {"rates": (0.2, 1.0)}, {"noisy": site + 1}):
        assert differences(reference, register(**change)) == ["equation"]
    assert differences(reference, register(first=kets[0].conj())) == ["state"]
    assert differences(reference, register(seen=site + 1)) == ["observables"]


@settings(max_examples=5)
@given(seed=SEEDS, d=st.sampled_from([2, 3, 70]))
def test_the_start_and_the_observables(seed, d):
    rng = np.random.default_rng(seed)
    eq, A = ro.MasterEquation(random_matrix(rng, d, True)), random_matrix(rng, d, True)
    a, b = random_ket(rng, d), random_ket(rng, d)
    reference = identity(eq, [(a, 0.3), (b, 0.7)], observables=[1e9 * A, A])
    rho = 0.3 * np.outer(a, a.conj()) + 0.7 * np.outer(b, b.conj())
    assert not differences(reference, identity(eq, rho, observables=[scipy.sparse.csr_array(1e9 * A), [(A, one)]]))
    for state in ([(a, 0.301), (b, 0.699)], rho.T, a):
        assert differences(reference, identity(eq, state, observables=[1e9 * A, A])) == ["state"]
    for second in (-A, A.T, A + 1e-3 * np.eye(d), [(A, lambda t: 1.0 + (0.5 < t < 0.9))]):
        assert differences(reference, identity(eq, rho, observables=[1e9 * A, second])) == ["observables"]


def pulse(phase, xp=np):
    return lambda t: xp.exp(-(((t - 0.41) / 0.002) ** 2)) * xp.cos(6000 * t + phase)


def coin(p):
    return lambda key: jnp.where(jax.random.bernoulli(key, p), jnp.array([1.0, 0]), jnp.array([0, 1.0]))


def in_bath(*numbers):
    return ro.MasterEquation.from_baths(Z + X, [(X, ro.Bath.drude_lorentz(*numbers))])


def weak_noise(rate):
    return ro.MasterEquation(1e6 * Z, [(DOWN, rate)])


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "what, make, values",
    [
        ("equation", lambda phase: {"eq": ro.MasterEquation([Z, (X, pulse(phase))])}, (0, np.pi)),
        ("equation", lambda sign: {"eq": ro.MasterEquation([X, (Z, lambda t: sign * np.sin(50 * t))])}, (1, -1)),
        ("equation", lambda T: {"eq": in_bath(0.1, 1, T)}, (1, 1.001)),
        ("equation", lambda rate: {"eq": weak_noise(rate)}, (1e-3, 1.001e-3)),
        ("state", lambda p: {"state": coin(p)}, (0.3, 0.31)),
        ("phi", lambda angle: {"phi": ro.phi.FixedBasis(np.linalg.eigh(Z + angle * X)[1])}, (0.3, 0.301)),
        ("phi", lambda end: {"phi": ro.phi.Neural(weak_noise(1.0), [0, end])}, (1, 2)),
        ("phi", lambda late: {"phi": lambda eq, psi, t: (1 + late * (t > 0.9)) * psi}, (0, 1)),
    ],
)
def test_relatives(what, make, values, double):
    with jax.enable_x64(double):
        first, again, second = (identity(**{"eq": weak_noise(1.0)} | make(value)) for value in (values[0], *values))
    assert not differences(first, again) and differences(first, second) == [what]


@pytest.mark.parametrize("double", [True, False])
def test_a_pulse_is_the_same_in_numpy_and_in_jax(double):
    with jax.enable_x64(double):
        spelled = [identity(ro.MasterEquation([Z, (X, pulse(1.0, xp))])) for xp in (np, jnp)]
    assert not differences(*spelled)


def test_the_order_of_channels_counts_only_where_it_is_recorded():
    channels = [(DOWN, 1.0), (UP, 0.5)]
    for phi, expected in ((None, []), (ro.phi.Counting(), ["equation"])):
        both = [identity(ro.MasterEquation(X, order), phi=phi) for order in (channels, channels[::-1])]
        assert differences(*both) == expected


def test_taking_an_identity_compiles_nothing(compilations):
    plan = make_plan(prepare(ro.MasterEquation([Z, (X, np.cos)], [(DOWN, 1.0)]), E, TS, None, [EXCITED]))
    compilations.clear()
    assert identity_of(plan.problem).parts and not compilations
