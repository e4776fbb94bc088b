"""Finds what a user's function of time depends on implicitly: traced values, and the edges of tables that it calls."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.machine.precision import real_dtype
from ..._numerics.transforms.tracing import is_traced, nodes_of
from ..._numerics.types import AnyArray, Scalar
from ..._numerics.user_code.programs import Staged
from ..._numerics.user_code.switches import has_switch
from ..in_time.tables import Piecewise, seen_edges
from .arrays import plain_dense


@contextlib.contextmanager
def recording_edges() -> Iterator[list[AnyArray]]:
    """Yield a list that receives the edges of each `Piecewise` that is called within the block."""
    edges: list[AnyArray] = []
    token = seen_edges.set(edges)
    try:
        yield edges
    finally:
        seen_edges.reset(token)


def trace_function(function: Callable[..., object]) -> tuple[Any, tuple[AnyArray, ...], list[AnyArray]]:
    """Return the shape and type of a function's value, the traced values that it captures, and its edges."""
    with recording_edges() as edges:
        closed = jax.make_jaxpr(lambda t: jnp.asarray(plain_dense(function(t))))(jax.ShapeDtypeStruct((), real_dtype()))
    captured = tuple(filter(is_traced, closed.consts))
    fields = jax.tree.leaves(function)
    concrete = [group for group in edges if not is_traced(group)]
    in_fields = [group for group in edges if is_traced(group) and any(group is leaf for leaf in fields)]
    hidden = _traced_edges(function) if len(concrete) + len(in_fields) < len(edges) else []
    return closed.out_avals[0], captured, concrete + in_fields + hidden


def _traced_edges(function: Callable[..., object]) -> list[AnyArray]:
    """Return a function's traced edges. They must be outputs of a trace, since it may build a `Piecewise` inside."""

    @jax.jit
    def edges_at(t: Scalar) -> list[AnyArray]:
        with recording_edges() as edges:
            function(t)
        return list({id(group): group for group in edges if is_traced(group)}.values())

    try:
        return edges_at(0.0)
    except jax.errors.UnexpectedTracerError:  # They lie in an inner loop, and count as undeclared.
        return []


def traced_edges_outside_fields(edges: list[AnyArray], function: Callable[..., object]) -> tuple[AnyArray, ...]:
    """Return the traced edges that are in none of the function's fields.

    Those in a field are read from there when they are needed, since a transformation may replace them.
    """
    fields = [piece.edges for piece in nodes_of(function, Piecewise)]
    return tuple(group for group in edges if is_traced(group) and not any(group is own for own in fields))


def compared_values(function: Callable[..., object], times: Iterable[float]) -> tuple[AnyArray, ...]:
    """Return the traced values that a function on the host uses, if it compares any of them, and otherwise none.

    Such a function raises no error under `jax.grad`, where `if t < T` works with a traced T.
    """

    def attempt(_: Scalar) -> jax.Array:
        for t in times:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The trace keeps what came before.
                function(t)
        return jnp.zeros(())

    staged = Staged.of(attempt, 0.0)
    marked = list(map(is_traced, staged.captured))
    return tuple(filter(is_traced, staged.captured)) if any(marked) and has_switch(staged, marked) else ()
