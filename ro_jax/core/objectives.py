"""What a `Loss` measures: the mean over trajectories of a cost, and its gradient estimator."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._numerics import xp
from .._numerics.transforms.primitives import derivative_only
from .._numerics.types import AnyArray, Scalar
from ..equation.reading.arrays import as_array
from ..results.statistics import pair_means

RUNNING = ("negative_mass", "reverse_jump_frequency", "jumps")
WITHOUT_SAVES = (*RUNNING, "sampling_cost", "entanglement")
ZERO_IF_POSITIVE = ("negative_mass", "reverse_jump_frequency", "sampling_cost")
"""Those that cannot fall any further once no rate is negative."""
NAMES = (*WITHOUT_SAVES, "variance")


class Path(eqx.Module):
    """One trajectory, as a user's objective sees it. Counts and mass are cumulative over `ts`.

    Attributes:
        ts: the save times.
        kets: shape (times, d), each up to a phase. The last axis is empty where `Diffusive` needs a bra.
        weights: shape (times,).
        expect: shape (observables, times) or a dict, without the weights.
        negative_mass: shape (times,).
        reverse_jumps: shape (times,).
        direct_jumps: shape (times,).

    Examples:
        >>> def late_mass(path):
        ...     return path.negative_mass[-1] - path.negative_mass[15]
        >>> model = ro.models.phase_covariant()
        >>> ro.learn(model.eq, model.state, model.ts, objective=late_mass, steps=0).objective
        'late_mass'
    """

    ts: Array
    kets: Array
    weights: Array
    expect: Any
    negative_mass: Array
    reverse_jumps: Array
    direct_jumps: Array


class AtSaves(NamedTuple):
    """The trajectories at the save times, which are the `rows` of a rollout's cumulative arrays."""

    rows: Int[AnyArray, " times"]
    paths: Path
    measured: Float[Array, "times rows n"]


class Rollout(NamedTuple):
    """`mass`, `jumps`, `reverse_jumps`, `activity` and `score` are cumulative, of shape (steps + 1, n).

    `activity` is the expected number of jumps. `penalty` is what training adds to keep the run valid.
    """

    mass: Array
    jumps: Array
    reverse_jumps: Array
    activity: Array
    score: Array
    span: Array
    penalty: Array
    feasible: bool | Array = True
    saved: AtSaves | None = None
    impurity: Array | None = None
    """Of a register's sites, times the step, for each step."""


Term: TypeAlias = str | Callable[[Path], Scalar]
Terms: TypeAlias = tuple[tuple[Term, float], ...]
ObjectiveLike: TypeAlias = Term | Mapping[Any, float]


class Pool(NamedTuple):
    """The trajectories of one equation: their number, and the mean over all of them, on every device."""

    size: int
    mean: Callable[[Array], Array]
    paired: bool = False


def as_terms(objective: ObjectiveLike) -> Terms:
    terms = tuple(objective.items()) if isinstance(objective, Mapping) else ((objective, 1.0),)
    for term, weight in terms or ((None, 1.0),):
        if not callable(term) and not (isinstance(term, str) and term in NAMES):
            raise ValueError(
                f"`objective` must be one of {', '.join(map(repr, NAMES))}, a function of one `Path`, "
                f"or a dict from these to weights, got {term!r}"
            )
        number = as_array(weight, "the weight of an objective")
        if number.shape or number.dtype.kind == "c":
            raise ValueError(f"the weight of an objective must be a real number, got {weight!r}")
    return tuple((term, float(weight)) for term, weight in terms)


def describe(terms: Terms) -> str:
    names = [term if isinstance(term, str) else getattr(term, "__name__", type(term).__name__) for term, _ in terms]
    return " + ".join(name if w == 1 else f"{w:g} × {name}" for name, (_, w) in zip(names, terms, strict=True))


class _Cost(NamedTuple):
    """The value of each trajectory; the cost that is trained, in parts; and the score up to each part."""

    value: Float[Array, " n"]
    parts: Float[Array, "parts n"]
    score: Float[Array, "parts n"]


def _sampling_cost(run: Rollout, pool: Pool) -> _Cost:
    """ln E[exp(4 × mass)] has the gradient of the mass, with each trajectory counted by its share of that mean.

    While the masses spread widely, one trajectory would have all of the share. So the exponent is lowered until
    exponent × spread is 1, and reaches 4 as the mass falls. `with_sampling_cost` gives the value.
    """
    mass = stop_gradient(run.mass)
    centre = pool.mean(mass[-1])
    exponent = 1 / jnp.maximum(jnp.sqrt(pool.mean((mass[-1] - centre) ** 2)), 1 / 4)
    powers = jnp.exp(exponent * (run.mass - centre))
    parts = 4 / exponent * jnp.diff(powers, axis=0) / pool.mean(stop_gradient(powers[-1]))
    return _Cost(jnp.zeros_like(mass[-1]), parts, run.score[1:])


def with_sampling_cost(terms: Terms, values: AnyArray, masses: AnyArray) -> AnyArray:
    """`values` with that term added, linearised so that their mean is its value and their spread gives its error."""
    weight = sum(weight for term, weight in terms if term == "sampling_cost")
    if not weight:
        return values
    largest = 4 * masses.max(-1, keepdims=True)
    powers = xp.exp(4 * masses - largest)
    mean = powers.mean(-1, keepdims=True)
    return values + weight * (largest + xp.log(mean) + powers / mean - 1)


def _cost(term: Term, run: Rollout, pool: Pool) -> _Cost:
    """A count is trained through its expectation given the path, which has the same mean and less noise."""
    if isinstance(term, str) and term in RUNNING:
        value, smooth = {
            "negative_mass": (run.mass, run.mass),
            "reverse_jump_frequency": (run.reverse_jumps / run.span, run.mass / run.span),
            "jumps": (run.jumps, run.activity),
        }[term]
        return _Cost(value[-1], jnp.diff(smooth, axis=0), run.score[1:])
    if term == "entanglement":
        assert run.impurity is not None
        return _Cost(run.impurity.sum(0) / run.span, run.impurity / run.span, run.score[1:])
    if term == "sampling_cost":
        return _sampling_cost(run, pool)
    assert run.saved is not None
    if isinstance(term, str):
        weighted = run.saved.measured * run.saved.paths.weights[:, None]
        weighted, members = (pair_means(weighted), 2) if pool.paired else (weighted, 1)
        # The mean does not depend on Φ, so its derivative is left out.
        squares = (
            (weighted - pool.mean(stop_gradient(weighted))) ** 2 * members * pool.size / max(pool.size - members, 1)
        )
        parts = squares.sum(1) / len(squares)
        return _Cost(parts.sum(0), parts, run.score[run.saved.rows])
    value = jax.vmap(lambda path: jnp.asarray(term(path)), in_axes=-1)(run.saved.paths)
    if value.ndim != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"an `objective` must return one real number, got {value.dtype} of shape {value.shape[1:]}")
    return _Cost(value.astype(run.mass.dtype), value[None], run.score[-1:])


def values(terms: Terms, run: Rollout, pool: Pool) -> Array:
    """The objective on each trajectory, without the sampling cost, which is not a mean."""
    return jnp.stack([weight * _cost(term, run, pool).value for term, weight in terms]).sum(0)


def surrogate(terms: Terms, run: Rollout, pool: Pool) -> Array:
    """The mean cost, whose derivative has the likelihood-ratio term.

    Each part of the cost meets only the score of the jumps before it, and has the other
    trajectories' mean as its baseline. Under the straight-through estimator the score is zero.
    """
    total = jnp.zeros(())
    for term, weight in terms:
        _, parts, score = _cost(term, run, pool)
        fixed = stop_gradient(parts)
        advantage = (fixed - pool.mean(fixed)) * pool.size / max(pool.size - 1, 1)
        total += weight * (parts + derivative_only(advantage * score)).sum(0).mean()
    return total
