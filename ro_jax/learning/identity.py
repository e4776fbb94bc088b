"""The identity of a training: that of its problems, with the optimiser and any objective of the user's."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._numerics.precision import epsilon
from ..planning.identifying.fingerprints import of_array, tolerance
from ..planning.identifying.identify import identity_of
from ..planning.identifying.old_signature import coarser_optimizer, with_coarser_parts
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..results.identity import Fingerprint, Identity
from .objectives import Terms
from .optimizers import Optimizer, toy_run
from .rollout import Path

_MOST_UPDATES = 2**17
"""Of the toy problem. They take a few seconds, and far more are never trained."""
_STRETCHES = 64
"""Parts of the run that are compared apart, so that a change of a schedule in one shows."""
_GRADIENT_DECADES = 3.0
"""Wide enough to meet any threshold for clipping."""
_PATHS = 8
"""Made-up trajectories, whose counts span three decades."""


def identify_training(
    plans: Sequence[Plan],
    terms: Terms,
    optimizer: Optimizer,
    parameters: PyTree,
    steps: int,
    stored: Sequence[Identity],
) -> list[Identity]:
    """One for each equation, with the coarser parts too if `stored` has no others."""
    identities = [identity_of(plan.problem) for plan in plans]
    own = {"optimizer": _of_optimizer(optimizer, parameters, steps), "objective": _of_terms(terms, plans[0].problem)}
    if stored and not identities[0].shared_with(stored[0]):
        identities = list(map(with_coarser_parts, identities, (plan.problem for plan in plans)))
        own |= coarser_optimizer(lambda count: toy_run(optimizer, parameters, count, _norm_of_change, 0), steps)
    return [Identity(identities[0].parts | own), *identities[1:]]


def _norm_of_change(before: PyTree, after: PyTree) -> Array:
    return optax.tree.norm(optax.tree.sub(after, before))


def _signed_change(before: PyTree, after: PyTree) -> Array:
    changes = jnp.concatenate([leaf.real.ravel() for leaf in jax.tree.leaves(optax.tree.sub(after, before))])
    return jnp.stack([_norm_of_change(before, after), (changes * np.cos(np.arange(changes.size) ** 2)).sum()])


def _of_optimizer(optimizer: Optimizer, parameters: PyTree, steps: int) -> Fingerprint:
    """How far and which way it moves on a toy problem, in each stretch of the run."""
    changes = toy_run(optimizer, parameters, min(steps, _MOST_UPDATES), _signed_change, _GRADIENT_DECADES)
    moves = np.array([stretch.sum(0) for stretch in np.array_split(changes, _STRETCHES)])
    # Rounding differs between machines, and an optimiser's state carries it from update to update.
    return Fingerprint.of(moves, epsilon() ** 0.5 * (moves[:, :1] + moves[:, 0].mean()))


def _of_terms(terms: Terms, problem: Problem) -> Fingerprint:
    """The weights, and the values of a user's objectives on made-up trajectories."""
    parts = [of_array([weight for _, weight in terms], tolerance())]
    for function in (term for term, _ in terms if callable(term)):
        parts.append(of_array(jax.vmap(function)(_made_up_paths(problem)), 10 * tolerance(of_function=True)))
    return Fingerprint.joined(parts)


def _made_up_paths(problem: Problem) -> Path:
    """Their counts range from none to many, so that a threshold on one is met."""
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
