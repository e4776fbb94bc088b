"""Operators, random matrices, and exact answers that share no code with the package."""

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg

import ro_jax as ro

X = np.array([[0.0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1])
DOWN = np.array([[0.0, 0], [1, 0]])
UP = DOWN.T
EXCITED = UP @ DOWN
E, G = np.eye(2)
PLUS = np.ones(2) / 2**0.5
TS = np.linspace(0, 1, 4)


def nonlinear(eq, psi, t):
    """An arbitrary Φ that depends on the state and on time."""
    return 0.4 * jnp.roll(psi, 1) * jnp.abs(psi[0]) ** 2 * (1 + 0.5j * t) + 0.3 * psi


class Turned(ro.phi.Phi):
    """A Φ with a cut of its own."""

    turn: np.ndarray

    def __call__(self, eq, psi, t):
        return nonlinear(eq, psi, t)

    def cut(self, eq, psi, t, size):
        return self.turn + jnp.abs(psi[0]) ** 2 * jnp.eye(len(self.turn))


def liouvillian(H, operators, rates):
    """On column-stacked matrices."""
    one, rates = np.eye(len(H)), np.asarray(rates)
    total = -1j * (np.kron(one, H) - np.kron(H.T, one))
    for (i, j), rate in np.ndenumerate(rates if rates.ndim == 2 else np.diag(rates)):
        if rate:
            product = operators[j].conj().T @ operators[i]
            total += rate * (
                np.kron(operators[j].conj(), operators[i]) - (np.kron(one, product) + np.kron(product.T, one)) / 2
            )
    return total


def generator_of(eq, t):
    return liouvillian(*(np.asarray(part(t)) for part in (eq.hamiltonian, eq.operators, eq.rates)))


def oracle(generator, state, ts):
    """ρ(t) by SciPy, from a function that gives the superoperator."""
    state = np.asarray(state, complex)
    rho = np.outer(state, state.conj()) if state.ndim == 1 else state
    solution = scipy.integrate.solve_ivp(
        lambda t, y: generator(t) @ y, (ts[0], ts[-1]), rho.ravel("F"), "DOP853", ts, rtol=1e-8, atol=1e-10
    )
    return solution.y.T.reshape(-1, *rho.shape).swapaxes(1, 2)


def means(rho, observables):
    return np.real_if_close(np.einsum("aij,tji->at", np.array(observables), rho), 1e8)


def random_matrix(rng, d, hermitian=False):
    matrix = (rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))) / np.sqrt(2 * d)
    return (matrix + matrix.conj().T) / 2 if hermitian else matrix


def random_ket(rng, d):
    ket = rng.normal(size=d) + 1j * rng.normal(size=d)
    return ket / np.linalg.norm(ket)


def stationary(eq, observables):
    (rho,) = scipy.linalg.null_space(generator_of(eq, 0.0), 1e-10).T
    rho = rho.reshape(eq.dim, eq.dim).T
    return np.array([np.trace(A @ rho) / np.trace(rho) for A in observables]).real


def differences(function, x, step=1e-4):
    """The derivatives by the entries of x, along the last axis."""
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], axis=-1)


def progress_of(checkpoint):
    """The trajectories or updates that a checkpoint holds, from the array that docs/formats.md names."""
    with np.load(checkpoint) as arrays:
        return int(arrays["sums.count" if "sums.count" in arrays else "training.updates"])
