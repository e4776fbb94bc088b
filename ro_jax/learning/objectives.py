"""What a `Loss` measures: the mean over trajectories of a cost, and its gradient estimator."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._numerics import xp
from .._numerics.types import AnyArray, Scalar
from ..equation.reading.arrays import as_array
from ..results.error_bars import pair_means

RUNNING = ("negative_mass", "reverse_jump_frequency", "jumps")
WITHOUT_SAVES = (*RUNNING, "sampling_cost", "entanglement")
ZERO_IF_POSITIVE = ("negative_mass", "reverse_jump_frequency", "sampling_cost")
"""The objectives that cannot fall any further once no rate is negative."""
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
    """The trajectories at the save times, which are the `rows` of a `History`'s cumulative arrays."""

    rows: Int[AnyArray, " times"]
    paths: Path
    measured: Float[Array, "times rows n"]


class History(NamedTuple):
    """The trajectories after every step. The first five fields are cumulative, of shape (steps + 1, n)."""

    mass: Array
    jumps: Array
    reverse_jumps: Array
    expected_jumps: Array
    score: Array
    span: AnyArray
    """The length of the run."""
    saved: AtSaves | None = None
    impurity: Array | None = None
    """The mean impurity of a register's sites in each step, times the length of that step."""


Term: TypeAlias = str | Callable[[Path], Scalar]
Terms: TypeAlias = tuple[tuple[Term, float], ...]
ObjectiveLike: TypeAlias = Term | Mapping[Any, float]


class Pool(NamedTuple):
    """The trajectories of one equation on all devices: their number, and a function that averages over them."""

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
    """One term of the objective: its value on each trajectory, the parts that are trained, and the score up to each."""

    value: Float[Array, " n"]
    parts: Float[Array, "parts n"]
    score: Float[Array, "parts n"]


def _sampling_cost(run: History, pool: Pool) -> _Cost:
    """Return the cost that trains ln E[exp(4 × mass)].

    Its gradient is that of the mass, with each trajectory weighted by its share of that mean. While the masses spread
    widely, one trajectory would have all of the share. So the exponent is lowered until exponent × spread is 1, and
    reaches 4 as the mass falls. `with_sampling_cost` gives the value.
    """
    mass = stop_gradient(run.mass)
    centre = pool.mean(mass[-1])
    exponent = 1 / jnp.maximum(jnp.sqrt(pool.mean((mass[-1] - centre) ** 2)), 1 / 4)
    powers = jnp.exp(exponent * (run.mass - centre))
    parts = 4 / exponent * jnp.diff(powers, axis=0) / pool.mean(stop_gradient(powers[-1]))
    return _Cost(jnp.zeros_like(mass[-1]), parts, run.score[1:])


def with_sampling_cost(terms: Terms, values: AnyArray, masses: AnyArray) -> AnyArray:
    """Return `values` plus the "sampling_cost" term, if the objective has one.

    The term is linearised, so that the mean of the result is its value and the spread gives its error.
    """
    weight = sum(weight for term, weight in terms if term == "sampling_cost")
    if not weight:
        return values
    largest = 4 * masses.max(-1, keepdims=True)
    powers = xp.exp(4 * masses - largest)
    mean = powers.mean(-1, keepdims=True)
    return values + weight * (largest + xp.log(mean) + powers / mean - 1)


def _cost(term: Term, run: History, pool: Pool) -> _Cost:
    """Return the cost of one term of the objective.

    A count is trained through its expectation given the path, which has the same mean and less noise.
    """
    if isinstance(term, str) and term in RUNNING:
        value, smooth = {
            "negative_mass": (run.mass, run.mass),
            "reverse_jump_frequency": (run.reverse_jumps / run.span, run.mass / run.span),
            "jumps": (run.jumps, run.expected_jumps),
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


def values(terms: Terms, run: History, pool: Pool) -> Array:
    """Return the objective on each trajectory, without the sampling cost, which is not a mean."""
    return jnp.stack([weight * _cost(term, run, pool).value for term, weight in terms]).sum(0)


def costs_and_scores(terms: Terms, run: History, pool: Pool) -> tuple[Float[Array, "parts n"], Float[Array, "parts n"]]:
    """Return the parts of the cost that is trained, and for each the score of the jumps before it.

    Later jumps cannot change a part, so their score would add only noise. Under the straight-through estimator every
    score is zero.
    """
    costs = [(weight, _cost(term, run, pool)) for term, weight in terms]
    parts = [(weight * cost.parts).astype(run.mass.dtype) for weight, cost in costs]
    return jnp.concatenate(parts), jnp.concatenate([cost.score for _, cost in costs])
