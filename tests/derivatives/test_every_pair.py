"""Every input that can be traced against every output, on every backend and in both modes.

The reference is SciPy's integration of the same problem, and finite differences of that.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from assertions import assert_unbiased
from helpers import DOWN, EXCITED, UP, X, Y, Z, differences

import ro_jax as ro

pytestmark = pytest.mark.x64

POINT = {
    "entry of H": 0.6,
    "amplitude": 0.9,
    "sample": 0.7,
    "knot": 0.55,
    "jump operator": 0.3,
    "signed rate": 0.15,
    "angle of the start": 0.4,
    "observable": 0.5,
    "phi": 0.2,
    "rate of zero": 0.0,
    "population of zero": 0.0,
    "edge of a Piecewise": 0.7,
    "declared edge": 0.3,
    "first time": 0.1,
    "last time": 1.2,
}
AT = np.array(list(POINT.values()))
PAIR = ro.Sites([2, 2])
HOP = np.diag([0, 0.8], 1)
SPACES = {
    "qubit": (lambda A: A, 0 * Z, np.eye(2)),
    "state vector": (lambda A: np.eye(3, 2) @ A @ np.eye(2, 3), HOP + HOP.T, np.eye(3, 2)),
    "register": (lambda A: np.kron(A, np.eye(2)), 0.8 * np.kron(X, X), np.eye(4)[:, ::2]),
}
WITHOUT_DERIVATIVE = (
    "stderr",
    "negative_mass",
    "negative_mass_stderr",
    "direct_jumps",
    "reverse_jumps",
    "ess",
    "step_error",
)


def library(space, x):
    """The arguments of a solver, but for Φ."""
    p = dict(zip(POINT, x, strict=True))
    op, coupling, embed = SPACES[space]
    if space == "register":
        op, coupling = (lambda A: PAIR.op(A, 0)), 0.8 * PAIR.op(X, 0) @ PAIR.op(X, 1)
    T, edge = p["edge of a Piecewise"], p["declared edge"]
    table = ro.Tabulated([0, p["knot"], 2], jnp.array([0, p["sample"], 0.2]), "linear")
    H = [coupling, op(p["entry of H"] * Z), (op(X), ro.Piecewise([0, T], [p["amplitude"] / T])), (op(Y), table)]
    channels = [
        (op(DOWN + p["jump operator"] * Z), lambda t: jnp.where(t > edge, 0.6, 0)),
        (op(Z), lambda t: p["signed rate"] * jnp.cos(3 * t)),
        (op(UP), p["rate of zero"]),
    ]
    angle, share = p["angle of the start"], p["population of zero"]
    state = [(embed @ jnp.array([jnp.sin(angle), jnp.cos(angle)]), 1 - share), (embed[:, 0], share)]
    ts = [p["first time"], 0.5, p["last time"]]
    return ro.MasterEquation(H, channels, edges=[edge]), state, ts, [[op(Z), (op(X), lambda t: p["observable"] * t)]]


def independent(space, x):
    p = dict(zip(POINT, x, strict=True))
    op, coupling, embed = SPACES[space]
    T, edge = p["edge of a Piecewise"], p["declared edge"]

    def change(t, flat, middle):
        rho = flat.reshape(coupling.shape)
        drives = p["amplitude"] / T * (middle < T) * X + np.interp(t, [0, p["knot"], 2], [0, p["sample"], 0.2]) * Y
        H = coupling + op(p["entry of H"] * Z + drives)
        total = -1j * (H @ rho - rho @ H)
        rates = 0.6 * (middle > edge), p["signed rate"] * np.cos(3 * t), p["rate of zero"]
        for L, rate in zip(map(op, (DOWN + p["jump operator"] * Z, Z, UP)), rates, strict=True):
            total += rate * (L @ rho @ L.T - (L.T @ L @ rho + rho @ L.T @ L) / 2)
        return total.ravel()

    ket, share = embed @ [np.sin(p["angle of the start"]), np.cos(p["angle of the start"])], p["population of zero"]
    ts = [p["first time"], 0.5, p["last time"]]
    rhos = {ts[0]: (1 - share) * np.outer(ket, ket) + share * np.outer(embed[:, 0], embed[:, 0]) + 0j}
    for a, b in itertools.pairwise(sorted([*ts, T, edge, p["knot"]])):
        options = {"args": [(a + b) / 2], "rtol": 1e-13, "atol": 1e-13}
        solution = scipy.integrate.solve_ivp(change, (a, b), rhos[a].ravel(), "DOP853", **options)
        rhos[b] = solution.y[:, -1].reshape(coupling.shape)
    means = [np.trace(op(Z + p["observable"] * t * X) @ rhos[t]).real for t in ts]
    return np.array([*means, rhos[ts[-1]][0, 0].real, ts[-1]])


@functools.cache
def exact(space):
    return differences(functools.partial(independent, space), AT)


def means_of(result):
    return jnp.concatenate([result.expect[0].real, result.rho[-1, 0, :1].real, result.ts[-1:]])


def master(x):
    return means_of(ro.solve_master(*library("qubit", x)))


@pytest.mark.slow
@pytest.mark.unoptimised
def test_solve_master_to_second_order():
    """The Hessian is forward over reverse, so its first derivatives are those of reverse mode.

    It is applied to directions in which every input changes, so an error in any of its entries shows.
    """
    weights = np.array([0.3, 0.5, 1, 0.7, 0.2])
    both = jax.jit(lambda direction: jax.jvp(jax.grad(lambda x: weights @ master(x)), (AT,), (direction,)))
    slopes = functools.partial(differences, lambda x: weights @ independent("qubit", x), step=2e-4)
    for direction in np.random.default_rng(0).choice([-1.0, 1], (3, len(AT))):
        first, second = both(direction)
        np.testing.assert_allclose(first, weights @ exact("qubit"), atol=1e-6)
        expected = (slopes(AT + 1e-4 * direction) - slopes(AT - 1e-4 * direction)) / 2e-4
        np.testing.assert_allclose(second, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_solve_master_in_forward_mode():
    np.testing.assert_allclose(jax.jacfwd(master)(AT), exact("qubit"), atol=1e-6)


def trajectories(space, x, key, ntraj):
    eq, state, ts, observables = library(space, x)
    phi = None if space == "register" else ro.phi.Linear(x[list(POINT).index("phi")] * SPACES[space][0](UP))
    run = ro.unravel(eq, state, ts, phi, observables, ntraj, key, dt=0.04, save_rho=True)
    return means_of(run), run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "ntraj", "keys"), [("qubit", 4096, 36), ("state vector", 512, 120), ("register", 512, 72)]
)
def test_trajectories_in_both_modes(space, ntraj, keys):
    """Reverse mode is sampled until four standard errors are 3% of the largest derivative. Forward mode must then
    equal it for one key, along a direction in which every input changes, and give NaN for what has no derivative.
    """
    weights = np.array([[0, 0, 1, 0, 0], [1, 1, 0, 1, 1]] if space == "qubit" else [[0.3, 0.3, 1, 0.3, 0.3]])
    reverse = jax.jit(jax.jacrev(lambda x, key: weights @ trajectories(space, x, key, ntraj)[0]))
    samples = np.array([reverse(AT, key) for key in range(keys)])
    for found, expected in zip(samples.swapaxes(0, 1), weights @ exact(space), strict=True):
        # The step leaves a bias of a few times 1e-4.
        assert_unbiased(found, expected, floor=1e-3, bias=0.03)

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def forward(direction, key):
        return jax.jvp(lambda x: trajectories(space, x, key, ntraj), (AT,), (direction,))[1]

    direction = np.cos(np.arange(len(AT)))
    change, run = forward(direction, 0)
    np.testing.assert_allclose(weights @ change, samples[0] @ direction, atol=1e-8)
    for name in WITHOUT_DERIVATIVE:
        assert np.isnan(getattr(run, name)).all(), name


def decayed(rate, **options):
    eq = ro.MasterEquation(None, [(DOWN, rate), (Z, -0.2 * rate)])
    options = {"phi": ro.phi.Counting(), "save_trajectories": True, "save_jumps": 9} | options
    return ro.unravel(eq, [1, 0], [0, 1], observables=[EXCITED], ntraj=2**16, dt=0.05, **options)


@pytest.mark.slow
def test_each_output_of_a_run_has_its_derivative_or_refuses():
    def outputs(rate):
        run = decayed(rate)
        kept, records = run.trajectories, run.jump_records
        return {
            "expect": run.expect[0, 1],
            "weighted": (kept.weights[:, 1] * kept.expect[:, 0, 1]).mean(),
            "direct_jumps": run.direct_jumps[1],
            "reverse_jumps": run.reverse_jumps[1],
            "negative_mass": run.negative_mass[1],
            "ess": jnp.log(run.ess[1]),
            "stderr": run.stderr[0, 1],
            "negative_mass_stderr": run.negative_mass_stderr[1],
            "step_error": run.step_error,
            "count": records.count.mean(),
            "times": jnp.nansum(records.times),
        }, run

    values, pull, run = jax.vjp(outputs, 1.0, has_aux=True)
    assert run.status == "ok" and run.jump_records.count.dtype.kind == "i" and run.stderr[0, 1] > 0
    right = {"expect": -1 / np.e, "weighted": -1 / np.e, "direct_jumps": 1 / np.e}
    right |= {"reverse_jumps": 0.2, "negative_mass": 0.2, "ess": -0.8}
    for name in values:
        cotangent = {other: jnp.asarray(1.0 * (other == name)) for other in values}
        if name in right:
            assert pull(cotangent)[0] == pytest.approx(right[name], abs=0.012), name
        else:
            with pytest.raises(ro.DerivativeError, match="no derivative"):
                pull(cotangent)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_infinite_ensemble_follows_a_rate_and_refuses_a_time_and_a_rate_of_zero():
    def population(x):
        eq = ro.MasterEquation(None, [(DOWN, x[0]), (UP, x[1])] if len(x) == 2 else [(DOWN, x[0])])
        ts = [0, x[2] if len(x) == 3 else 1]
        return ro.unravel(eq, [1, 0], ts, ro.phi.Zero(), [EXCITED], np.inf, dt=0.01, negative_rates="reverse").expect[
            0, 1
        ]

    assert jax.grad(population)(jnp.ones(1)) == pytest.approx(-1 / np.e, abs=1e-4)
    with pytest.raises(ro.DerivativeError, match="zero"):
        jax.grad(population)(jnp.array([1.0, 0]))
    with pytest.raises(ro.DerivativeError, match="a save time or an edge"):
        jax.grad(population)(jnp.ones(3))
