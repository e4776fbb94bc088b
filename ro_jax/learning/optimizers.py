"""The default optimiser, and what learning needs to know about any other."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import nodes_of
from .._numerics.types import AnyArray, Scalar, Tree
from .._numerics.user_code.programs import Stamp

Optimizer: TypeAlias = optax.GradientTransformation


class DefaultOptimizer(eqx.Module):
    """Muon or Adam with a schedule. Its settings are arrays, so changing the number of updates needs no compilation.

    Muon takes a network to far smaller masses than Adam, but assumes that every matrix is a layer's weights.
    """

    peak: AnyArray
    steps: AnyArray
    layered: bool = eqx.field(static=True)

    def _rate(self, count: Any) -> Any:
        """Return the learning rate after `count` updates.

        It rises from a tenth of the peak over the first twentieth of the updates, then decays as a cosine to a
        fiftieth.
        """
        warm = self.steps // 20
        falling = (1 + jnp.cos(np.pi * jnp.minimum((count - warm) / (self.steps + 1 - warm), 1))) / 2
        share = jnp.where(count < warm, 0.1 + 0.9 * count / jnp.maximum(warm, 1), 0.02 + 0.98 * falling)
        return (self.peak * share).astype(real_dtype())

    def _rule(self) -> optax.GradientTransformation:
        muon = functools.partial(optax.contrib.muon, beta=0.9, consistent_rms=0.3, adam_b2=0.99)
        rule = muon(self._rate) if self.layered else optax.adam(self._rate, b2=0.99)
        return optax.chain(optax.clip_by_global_norm(1.0), rule)

    def init(self, parameters: PyTree) -> PyTree:
        return self._rule().init(parameters)

    def update(self, gradient: PyTree, state: PyTree, parameters: PyTree = None) -> tuple[PyTree, PyTree]:
        return self._rule().update(gradient, state, parameters)


def default_optimizer(learning_rate: float, steps: int, *, layered: bool) -> Optimizer:
    return cast(
        Optimizer, DefaultOptimizer(np.asarray(learning_rate, real_dtype()), np.asarray(steps, np.int32), layered)
    )


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _with_plain_keys(state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def initial_state(optimizer: Optimizer, parameters: PyTree) -> PyTree:
    """Return the optimiser's initial state, with any random keys as plain arrays that the host and a file can hold."""
    return _with_plain_keys(optimizer.init(parameters))


def apply(
    optimizer: Optimizer,
    parameters: PyTree,
    state: PyTree,
    gradient: PyTree,
    loss: Array,
    loss_of: Callable[[PyTree], Array],
) -> tuple[PyTree, PyTree]:
    """Return the parameters and the state after one update. `loss` and `loss_of` are for line searches."""

    def typed(fresh: Array, leaf: Array) -> Array:
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(fresh)) if _is_key(fresh) else leaf

    state = jax.tree.map(typed, optimizer.init(parameters), state)
    changes, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, parameters, value=loss, grad=gradient, value_fn=loss_of
    )
    return optax.apply_updates(parameters, changes), _with_plain_keys(state)


def _toy_update(
    optimizer: Optimizer, parameters: PyTree, state: PyTree, count: Scalar, size: Scalar
) -> tuple[PyTree, PyTree]:
    """Return the parameters and the state after one update on a linear loss, whose slopes depend only on `count`."""

    def loss_of(trial: PyTree) -> Array:
        parts = [
            (jnp.cos(count + np.arange(leaf.size) ** 1.5) * leaf.real.ravel()).sum() for leaf in jax.tree.leaves(trial)
        ]
        return jnp.stack(parts).sum() * size

    loss, gradient = jax.value_and_grad(loss_of)(parameters)
    new = apply(optimizer, parameters, state, gradient, loss, loss_of)
    return jax.tree.map(lambda leaf, old: jnp.asarray(leaf, jnp.result_type(old)), new, (parameters, state))


def checked_stamp(optimizer: Optimizer, parameters: PyTree) -> Stamp:
    """Check a user's optimiser and return its stamp, as its schedule may read values that changed since compilation."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax optimiser such as optax.adam(1e-2), got {optimizer!r}")
    state = initial_state(optimizer, parameters)
    if nodes_of(state, optax.LookaheadState):
        raise TypeError(
            "`optimizer` is `optax.lookahead`, which keeps a slow and a fast copy of the parameters, and `learn` "
            "keeps one. Pass the fast optimiser alone, or write your own loop with `ro.Loss`."
        )
    try:
        return Stamp.of(functools.partial(_toy_update, optimizer), parameters, state, 0.0, 1.0)
    except Exception as error:
        raise TypeError(f"`optimizer` cannot update Φ from its parameters, loss and gradient: {error!r}") from error


def toy_run(optimizer: Optimizer, parameters: PyTree, steps: int) -> np.ndarray:
    """Return how far and which way each update moves on a toy problem.

    The gradients span six decades, so that they trigger any clipping.
    """

    def update(carry: tuple[PyTree, PyTree], count: Array) -> tuple[tuple[PyTree, PyTree], Array]:
        new = _toy_update(optimizer, *carry, count, 10 ** (3.0 * jnp.sin(0.7 * count)))
        change = optax.tree.sub(new[0], carry[0])
        flat = jnp.concatenate([leaf.real.ravel() for leaf in jax.tree.leaves(change)])
        return new, jnp.stack([optax.tree.norm(change), (flat * np.cos(np.arange(flat.size) ** 2)).sum()])

    small = jax.tree.map(lambda leaf: jnp.ones([min(side, 3) for side in leaf.shape], leaf.dtype), parameters)
    counts = jnp.arange(steps, dtype=real_dtype())
    try:
        return np.asarray(jax.lax.scan(update, (small, initial_state(optimizer, small)), counts)[1], float)
    except (TypeError, ValueError):  # It was built for the shapes of these parameters.
        return np.asarray(jax.lax.scan(update, (parameters, initial_state(optimizer, parameters)), counts)[1], float)
