"""What counts as the same run, for `merge` and for checkpoints."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from assertions import assert_within
from helpers import DOWN, EXCITED, TS, E, X, Z
from shapes import decay, population, qubit

import ro_jax as ro


def bump(t, centre):
    return 1 + 5.0 * (abs(t - centre) < 1e-4)


def driven(H):
    return qubit(H, [(DOWN, 1.0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "first, second, what",
    [
        (
            {"phi": ro.phi.Linear(scipy.sparse.csr_array(DOWN))},
            {"phi": ro.phi.Linear(scipy.sparse.csr_array(DOWN.T))},
            "phi",
        ),
        ({"phi": lambda eq, psi, t: 0.1 * psi}, {"phi": lambda eq, psi, t: 0.2 * psi}, "phi"),
        ({"eq": driven(0.5 * X)}, {"eq": driven(2 * X)}, "equation"),
        ({"eq": driven(X + Z)}, {"eq": driven(X - Z)}, "equation"),
        ({"eq": decay(parameters=[1])}, {"eq": decay(parameters=[2])}, "parameters"),
        ({"eq": decay(lambda t: bump(t, 0.5003))}, {"eq": decay(lambda t: bump(t, 0.5008))}, "equation"),
    ],
)
def test_different_problems_are_neither_merged_nor_resumed(first, second, what, tmp_path):
    def run(given, **options):
        return population(**{"eq": decay()} | given, ntraj=500, dt=0.02, **options)

    with pytest.raises(ValueError, match=f"differs in {what}"):
        ro.merge([run(first, checkpoint=tmp_path / "run"), run(second, key=1)])
    with pytest.raises(ValueError, match=f"differs in {what}"):
        run(second, checkpoint=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("options", [{}, {"bond": 2}, {"phi": ro.phi.Counting()}])
def test_swapped_rates_on_sites_are_another_problem(options, tmp_path):
    sites = ro.Sites([2, 2])

    def run(rates, key=0, path=None):
        eq = ro.MasterEquation(None, [(sites.op(DOWN, 0), rates[0]), (sites.op(DOWN.T, 0), rates[1])])
        start = sites.product([E, E])
        return ro.unravel(eq, start, TS, observables=sites.op(Z, 0), ntraj=64, key=key, checkpoint=path, **options)

    with pytest.raises(ValueError, match="differs in equation"):
        ro.merge([run((2, 0.5), path=tmp_path / "run"), run((0.5, 2), key=1)])
    with pytest.raises(ValueError, match="differs in equation"):
        run((0.5, 2), path=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.unoptimised
def test_another_training_is_not_resumed(tmp_path):
    def train(H=X, rate=0.02, clip=1.0, save=1, C=X):
        optimizer = optax.chain(optax.clip_by_global_norm(100 * clip), optax.sgd(rate))
        problem = driven(H), E, TS, ro.phi.Linear(C), lambda path: path.direct_jumps[save]
        return ro.learn(*problem, None, optimizer, 3, dt=0.1, checkpoint=tmp_path / "fit")

    np.testing.assert_array_equal(train().history, train().history)
    changes = {"H": -X, "rate": -0.02, "clip": 2.0, "save": 2, "C": Z}
    for name, what in zip(changes, ["equation", "optimizer", "optimizer", "objective", "phi"], strict=True):
        with pytest.raises(ValueError, match=f"differs in {what}"):
            train(**{name: changes[name]})


@pytest.mark.slow
@pytest.mark.unoptimised
def test_other_spellings_of_one_problem_are_merged():
    spellings = [
        (ro.MasterEquation([(X, np.cos)], [(DOWN, 1)]), lambda eq, psi, t: 0.5 * psi),
        (ro.MasterEquation(lambda t: jnp.cos(t) * X, [(2 * DOWN, 0.25)]), lambda eq, psi, t: psi / 2),
    ]
    runs = [population(eq, phi=phi, ntraj=500, key=key, dt=0.02) for key, (eq, phi) in enumerate(spellings)]
    assert ro.merge(runs).ntraj == 1000


@pytest.mark.slow
def test_a_checkpoint_resumes_on_its_own_step_when_the_target_is_tightened(tmp_path):
    options = {"ntraj": None, "checkpoint": tmp_path / "run"}
    first = population(decay(3.0), target_stderr=1e-2, **options)
    with pytest.warns(ro.AccuracyWarning, match="too coarse for this `target_stderr`"):
        second = population(decay(3.0), target_stderr=3e-4, **options)
    assert second.dt == first.dt and second.stderr.max() <= 3e-4
    assert_within(second, [np.exp(-3 * TS)])
    with pytest.raises(ValueError, match="differs in dt"):
        population(decay(3.0), dt=0.001, checkpoint=tmp_path / "run")


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, ro_jax as ro
if sys.argv[2] == "again":
    import dynamiqs
eq, phi = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)]), lambda eq, psi, t: jnp.eye(2) @ psi
print(ro.unravel(eq, [1, 0], [0, 1], phi, ntraj=int(sys.argv[3]), checkpoint=sys.argv[1] + "run").ntraj)
print(len(ro.learn(eq, [1, 0], [0, 1], ro.phi.Linear(np.eye(2)), steps=3, checkpoint=sys.argv[1] + "fit").history))
"""


@pytest.mark.slow
@pytest.mark.unoptimised
def test_importing_dynamiqs_does_not_disown_a_checkpoint(tmp_path):
    """The import changes JAX's settings, and with them the text of every jaxpr that has a product."""
    for words in (["first", "100"], ["again", "200"]):
        result = subprocess.run(
            [sys.executable, "-c", SCRIPT, str(tmp_path / "a"), *words], capture_output=True, text=True
        )
        assert result.stdout.split() == [words[1], "3"], result.stderr


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("key", [-1, 2**32 + 1])
def test_an_int_is_the_jax_key_of_that_int(double, key):
    with jax.enable_x64(double):
        runs = [ro.unravel(decay(), E, TS, observables=[EXCITED], key=given) for given in (key, jax.random.key(key))]
    np.testing.assert_array_equal(runs[0].expect, runs[1].expect)
