"""The identity of a training: that of its problems, with the optimiser and any objective of the user's."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._numerics.machine.precision import SINGLE_EPSILON, epsilon
from ..planning.identifying.fingerprints import of_array, tolerance
from ..planning.identifying.identify import identity_of
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..results.identity import Fingerprint, Identity
from .objectives import Path, Terms
from .optimizers import DefaultOptimizer, Optimizer, toy_run

_MOST_UPDATES = 2**17
"""The most updates that are run on the toy problem. They take a few seconds, and no training has far more."""
_STRETCHES = 64
"""The training is compared in this many parts, so that a change of a schedule within one of them is detected."""
_PATHS = 8
"""The number of synthetic trajectories. Their jump counts span three decades."""


def identify_training(
    plans: Sequence[Plan],
    terms: Terms,
    optimizer: Optimizer,
    parameters: PyTree,
    steps: int,
) -> list[Identity]:
    """Return an identity for each equation. The first also covers the optimiser and the objective."""
    identities = [identity_of(plan.problem) for plan in plans]
    own = {"optimizer": _of_optimizer(optimizer, parameters, steps), "objective": _of_terms(terms, plans[0].problem)}
    return [Identity(identities[0].parts | own), *identities[1:]]


def _of_optimizer(optimizer: Optimizer, parameters: PyTree, steps: int) -> Fingerprint:
    """Return a fingerprint of how far and which way the optimiser moves on a toy problem, in each part of the run."""
    changes = toy_run(optimizer, parameters, min(steps, _MOST_UPDATES))
    moves = np.array([stretch.sum(0) for stretch in np.array_split(changes, _STRETCHES)])
    # Rounding differs between machines, and an optimiser's state carries it from update to update.
    # Checkpoints hold fingerprints of a default schedule that optax evaluated in single precision.
    rounding = max(epsilon() ** 0.5, 32 * SINGLE_EPSILON * isinstance(optimizer, DefaultOptimizer))
    return Fingerprint.of(moves, rounding * (moves[:, :1] + moves[:, 0].mean()))


def _of_terms(terms: Terms, problem: Problem) -> Fingerprint:
    """Return a fingerprint of the terms' weights, and of the values of a user's objectives on synthetic paths."""
    parts = [of_array([weight for _, weight in terms], tolerance())]
    for function in (term for term, _ in terms if callable(term)):
        parts.append(of_array(jax.vmap(function)(_made_up_paths(problem)), 10 * tolerance(of_function=True)))
    return Fingerprint.joined(parts)


def _made_up_paths(problem: Problem) -> Path:
    """Return synthetic trajectories whose jump counts range from none to many, so that they cross any threshold."""
    rng = np.random.RandomState(4)  # Its stream never changes.
    times = len(problem.ts)
    layout = problem.observables.layout
    kets = rng.standard_normal((_PATHS, times, 2 * problem.eq.dim)).view(complex)
    rows = rng.standard_normal((problem.observables.rows, _PATHS, times))
    means = np.logspace(-1, 2, _PATHS)[:, None] / times
    reverse, direct = rng.poisson(means, (2, _PATHS, times)).cumsum(2).astype(float)
    expect = layout.arrange(layout.join(rows))
    fields = {
        "ts": np.tile(problem.ts, (_PATHS, 1)),
        "kets": kets / np.linalg.norm(kets, axis=2, keepdims=True),
        "weights": rng.standard_normal((_PATHS, times)),
        "expect": expect if layout.names is not None else expect.swapaxes(0, 1),
        "negative_mass": rng.exponential(means / 10, (_PATHS, times)).cumsum(1),
        "reverse_jumps": reverse,
        "direct_jumps": direct,
    }
    return Path(**jax.tree.map(jnp.asarray, fields))
