"""Functions of time, in the forms that compiled code can evaluate."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import is_traced, namespace, nodes_of
from .arrays import plain_dense

TABLE_ROWS = 4096


class TimeFunction(eqx.Module):
    """A scalar or an array that depends on time."""

    @abc.abstractmethod
    def __call__(self, t: Any) -> Array: ...

    def sample(self, times: Any) -> Any:
        """The values at many times, along a new first axis."""
        return jax.vmap(self)(jnp.asarray(times))


class Constant(TimeFunction):
    value: Any

    def __call__(self, t: Any) -> Array:
        return jnp.asarray(self.value)


class Named(TimeFunction):
    """A user's function, with the argument it came from for error messages."""

    function: Callable[..., Any]
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)


class Traced(Named):
    """A function that JAX can trace."""

    def __call__(self, t: Any) -> Array:
        value = jnp.asarray(plain_dense(self.function(t))).reshape(self.shape)
        return value.astype(jnp.result_type(value, float))

    def sample(self, times: Any) -> Any:
        if is_traced(times) or len(times) > TABLE_ROWS or np.prod(self.shape) > 64:
            return super().sample(times)
        # JAX compiles each operation once for each shape, so all short tables are made at one length.
        values = super().sample(np.pad(times, (0, TABLE_ROWS - len(times)), mode="edge"))
        return (values if is_traced(values) else np.asarray(values))[: len(times)]


class Host(Named):
    """A function that JAX cannot trace: NumPy, `math`, an `if`, a SciPy spline or QuTiP.

    The solvers tabulate it on their step grid beforehand. A callback serves where they cannot.
    """

    def __call__(self, t: Any) -> Array:
        return jnp.asarray(self.sample(namespace(t).reshape(t, 1))[0])

    def sample(self, times: Any) -> Any:
        if is_traced(times):
            result = jax.ShapeDtypeStruct(times.shape + self.shape, jnp.result_type(times, 1j))
            return jax.pure_callback(self._in_callback, result, times, vmap_method="sequential")
        with jax.ensure_compile_time_eval():
            values = [self._evaluate(float(t)) for t in np.asarray(times)]
        return namespace(values).stack(values)

    def _in_callback(self, times: Any) -> np.ndarray:
        return np.asarray(self.sample(np.asarray(times)), np.result_type(times.dtype, np.complex64))

    def _evaluate(self, t: float) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = plain_dense(self.function(t))
        except (ZeroDivisionError, OverflowError):
            return np.full(self.shape, np.nan)
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
            raise needs_jnp(self.name) from error
        except Exception as error:
            raise ValueError(f"`{self.name}` failed at t = {t:g}: {type(error).__name__}: {error}") from error
        if value.size != np.prod(self.shape):
            raise ValueError(f"`{self.name}` must return shape {self.shape}, got {value.shape} at t = {t:g}")
        return value.reshape(self.shape)


def needs_jnp(name: str) -> TypeError:
    return TypeError(
        f"`{name}` depends on a traced value but uses NumPy, `math` or `if`, which JAX cannot trace. "
        "Write it with `jax.numpy` (`jnp`), and `jnp.where` for branches."
    )


class OnGrid(TimeFunction):
    """The values of `source` at the midpoints of a solver's steps, one row a step."""

    values: Any
    source: TimeFunction | None

    def __call__(self, t: Any) -> Array:
        assert self.source is not None
        return self.source(t)


class Pinned(TimeFunction):
    """One row of an `OnGrid`. A user's Φ that asks for another time gets it from the source."""

    value: Array
    time: Any
    source: TimeFunction | None

    def __call__(self, t: Any) -> Array:
        return self.value if self.source is None or t is self.time else self.source(t)


def map_functions(change: Callable[[TimeFunction], Any], tree: Any) -> Any:
    """Apply `change` to each outermost `TimeFunction` of a pytree."""

    def is_function(node: Any) -> bool:
        return isinstance(node, TimeFunction)

    return jax.tree.map(lambda node: change(node) if is_function(node) else node, tree, is_leaf=is_function)


def named_functions(tree: Any) -> list[Named]:
    """The user's functions in a pytree."""
    return nodes_of(tree, Named)


def pin(tree: Any, row: Any, t: Any) -> Any:
    """Select the row of every tabulated function that belongs to the time `t`."""
    return map_functions(lambda f: Pinned(f.values[row], t, f.source) if isinstance(f, OnGrid) else f, tree)
