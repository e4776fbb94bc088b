"""The secular, driven and paired forms of `brmesolve`."""

import jax
import numpy as np
import pytest
import qutip as qt
from helpers import DOWN, E, X, Z, generator_of, stationary

import ro_jax as ro

TIGHT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}


def from_baths(*arguments, **options):
    return ro.MasterEquation.from_baths(*arguments, lamb_shift=False, **options)


def symmetric(rng, d):
    matrix = rng.normal(size=(d, d))
    return qt.Qobj(matrix + matrix.T) / 2


def ohmic(w):
    return 0.2 * (w / -np.expm1(-w) if w else 1.0) / (1 + w**2 / 25)


@pytest.mark.parametrize("cutoff", [0.1, 1.5])
def test_the_secular_tensor_is_that_of_qutip(cutoff):
    rng = np.random.default_rng(0)
    H, L = symmetric(rng, 5), symmetric(rng, 5)
    a_ops = [(symmetric(rng, 5), ohmic), (symmetric(rng, 5), lambda w: 0.1 * np.exp(w / 3))]
    theirs = qt.bloch_redfield_tensor(H, a_ops, [L], sec_cutoff=cutoff, fock_basis=True).full()
    ours = generator_of(from_baths(H, a_ops, sec_cutoff=cutoff, channels=[(L, 1)]), 0.0)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert abs(ours - generator_of(from_baths(H, a_ops, channels=[(L, 1)]), 0.0)).max() > 0.01


@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_a_driven_system_has_the_tensor_of_each_instant(cutoff):
    rng = np.random.default_rng(1)
    H0, H1, A, B = (symmetric(rng, 3) for _ in range(4))
    H, args = [H0, [H1, lambda t, speed: np.sin(speed * t)]], {"speed": 0.7}
    a_ops = [([A, [B, lambda t: t]], ohmic), ([B, lambda t: 1], lambda t, w: 0.1 * np.exp(w / 3 - t))]
    eq = from_baths(H, a_ops, args=args, sec_cutoff=cutoff, channels=[(A, lambda t: t)])
    for t in (0.3, 2.0):
        now = [(A + t * B, ohmic), (B, qt.coefficient(lambda t, w, now=t: 0.1 * np.exp(w / 3 - now), args={"w": 0}))]
        theirs = qt.bloch_redfield_tensor(qt.QobjEvo(H, args=args)(t), now, [t**0.5 * A], cutoff, fock_basis=True)
        np.testing.assert_allclose(generator_of(eq, t), theirs.full(), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_an_anneal_follows_brmesolve(cutoff):
    x, z = ([qt.expand_operator(qt.Qobj(A), [2, 2], j) for j in range(2)] for A in (X, Z))
    H = [[-x[0] - 0.7 * x[1], lambda t, T: 1 - t / T], [z[0] * z[1] + 0.4 * z[0] + 0.15 * z[1], lambda t, T: t / T]]
    start, ts, args = qt.Qobj(np.full(4, 0.5), [[2, 2], [1]]), np.linspace(0, 9, 4), {"T": 10}
    a_ops = [(A, ohmic) for A in z]
    theirs = qt.brmesolve(H, start, ts, a_ops, e_ops=z, args=args, sec_cutoff=cutoff, options=TIGHT).expect
    with pytest.warns(ro.AccuracyWarning, match="as in `brmesolve`"):
        ours = ro.solve_master(from_baths(H, a_ops, args=args, sec_cutoff=cutoff), start, ts, z).expect
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def burst(t):
    """It lies between the few times at which a driven bath is looked at unprompted."""
    return 4000.0 if 0.40031 < t < 0.40056 else 0.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "coupling", "spectrum"),
    [
        (Z / 2, [X, lambda t: burst(t) ** 0.5], lambda w: 1.0 * (w > 0)),
        ([Z / 2, lambda t: 1], X, lambda t, w: burst(t) * (w > 0)),
        ([Z / 2, lambda t: 1 + burst(t) / 4000], X, lambda w: 4000.0 * (w > 1.5)),
    ],
    ids=["coupling", "spectrum", "levels"],
)
def test_a_short_burst_of_damping_is_found(H, coupling, spectrum):
    found = ro.solve_master(from_baths(H, [(coupling, spectrum)]), E, [0, 1], [np.diag([1, 0])]).expect
    assert found[0, 1] == pytest.approx(np.exp(-1), 1e-4)


@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_a_fermionic_bath_couples_through_a_pair(cutoff):
    a, b = qt.fdestroy(2, 0), qt.fdestroy(2, 1)
    H = a.dag() * a + 0.3 * b.dag() * b + 0.4 * (a.dag() * b + b.dag() * a) + 0.9 * a.dag() * a * b.dag() * b
    a_ops = [(a, qt.LorentzianEnvironment(0.5, 1.0, 0.1, 3.0)), (b, qt.LorentzianEnvironment(0.5, -1.0, 0.2, 3.0))]
    eq = from_baths(H, a_ops, sec_cutoff=cutoff)
    theirs = qt.bloch_redfield_tensor(H, a_ops, sec_cutoff=cutoff, fock_basis=True).full()
    np.testing.assert_allclose(generator_of(eq, 0.0), theirs, atol=1e-12)
    first, second = stationary(eq, eq.energy_currents)
    assert abs(first) > 1e-3 and first == pytest.approx(-second)


def test_a_pair_in_a_rotating_frame_is_one_hermitian_coupling():
    a = qt.destroy(3)
    pair = [[a, lambda t: np.exp(-2j * t)], [a.dag(), lambda t: np.exp(2j * t)]]
    eq = from_baths(0.3 * a.dag() * a, [(pair, lambda w: 0.1)])
    A = qt.QobjEvo(pair)(0.4)
    np.testing.assert_allclose(
        generator_of(eq, 0.4), qt.liouvillian(0.3 * a.dag() * a, [0.1**0.5 * A]).full(), atol=1e-12
    )


@pytest.mark.x64
def test_the_secular_equation_has_the_derivative_of_finite_differences():
    def tensor(p):
        H = np.diag([0.0, 1, 2.7]) + p[0] * (np.eye(3, k=1) + np.eye(3, k=-1))
        eq = ro.MasterEquation.from_baths(H, [(np.ones((3, 3)), ro.Bath([0.1], [p[1] + 1j]))], sec_cutoff=0.1)
        L, B = eq.operators(0.0), eq.rates(0.0)
        B = B if B.ndim == 2 else np.diag(B)
        return jax.numpy.einsum("ij,iab,jcd->abcd", B, L, L.conj()) + eq.hamiltonian(0.0)

    p, direction = np.array([0.3, 2.0]), np.array([1, 0.5])
    exact = (tensor(p + 1e-5 * direction) - tensor(p - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jax.jit(lambda p: jax.jvp(tensor, (p,), (direction,))[1])(p), exact, atol=1e-8)


def test_a_cold_bath_takes_the_energy_of_an_excited_qubit_at_its_rate():
    eq = from_baths(1.5 * Z, [(X, lambda w: 0.2 * (w > 0))])
    assert E @ eq.energy_currents[0] @ E == pytest.approx(3 * 0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_baths(np.diag(np.arange(65.0)), [(np.eye(65), ohmic)], sec_cutoff=0.1), "d = 64.*sec_cutoff=-1"),
        (lambda: from_baths([np.eye(17), np.cos], [(np.eye(17), ohmic)], sec_cutoff=0.1), "d = 16.*sec_cutoff=-1"),
        (lambda: from_baths(Z, [([DOWN, np.sin], ohmic)]), "must be Hermitian"),
        (lambda: from_baths(Z, [(X, ohmic)], sec_cutoff="none"), "sec_cutoff"),
        (lambda: ro.MasterEquation.from_baths([Z, np.cos], [(X, ohmic)]), "lamb_shift=False"),
    ],
)
def test_a_limit_is_stated_with_the_way_round(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
