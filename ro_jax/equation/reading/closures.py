"""What a user's function of time holds without saying so: traced values, and the edges of tables that it calls."""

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
def noting_edges() -> Iterator[list[AnyArray]]:
    edges: list[AnyArray] = []
    token = seen_edges.set(edges)
    try:
        yield edges
    finally:
        seen_edges.reset(token)


def traced_once(function: Callable[..., object]) -> tuple[Any, tuple[AnyArray, ...], list[AnyArray]]:
    """The shape and type of its value, the traced values that it captures, and its edges."""
    with noting_edges() as edges:
        closed = jax.make_jaxpr(lambda t: jnp.asarray(plain_dense(function(t))))(jax.ShapeDtypeStruct((), real_dtype()))
    captured = tuple(filter(is_traced, closed.consts))
    fields = jax.tree.leaves(function)
    concrete = [group for group in edges if not is_traced(group)]
    in_fields = [group for group in edges if is_traced(group) and any(group is leaf for leaf in fields)]
    hidden = _traced_edges(function) if len(concrete) + len(in_fields) < len(edges) else []
    return closed.out_avals[0], captured, concrete + in_fields + hidden


def _traced_edges(function: Callable[..., object]) -> list[AnyArray]:
    """A `Piecewise` may be built inside the function, so its edges have to be results of a trace."""

    @jax.jit
    def edges_at(t: Scalar) -> list[AnyArray]:
        with noting_edges() as edges:
            function(t)
        return list({id(group): group for group in edges if is_traced(group)}.values())

    try:
        return edges_at(0.0)
    except jax.errors.UnexpectedTracerError:  # They lie in an inner loop, and count as undeclared.
        return []


def not_in_fields(edges: list[AnyArray], function: Callable[..., object]) -> tuple[AnyArray, ...]:
    """The traced ones. Those in a field are read from there, since a transformation may replace them."""
    fields = [piece.edges for piece in nodes_of(function, Piecewise)]
    return tuple(group for group in edges if is_traced(group) and not any(group is own for own in fields))


def compared_values(function: Callable[..., object], times: Iterable[float]) -> tuple[AnyArray, ...]:
    """The traced values that a function on the host uses, if it compares any. Under `jax.grad`, `if t < T` runs."""

    def attempt(_: Scalar) -> jax.Array:
        for t in times:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The trace keeps what came before.
                function(t)
        return jnp.zeros(())

    staged = Staged.of(attempt, 0.0)
    marked = list(map(is_traced, staged.captured))
    return tuple(filter(is_traced, staged.captured)) if any(marked) and has_switch(staged, marked) else ()
