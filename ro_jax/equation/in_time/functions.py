"""Functions of time: those that users wrote, and the forms in which compiled code receives them."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics import xp
from ..._numerics.machine.precision import DOUBLE_EPSILON, epsilon, real_dtype
from ..._numerics.transforms.refusals import not_differentiable
from ..._numerics.transforms.tracing import is_staging, is_traced, map_nodes, padded
from ..._numerics.types import AnyArray, Index, Scalar, Tree
from ..._numerics.user_code.elementwise import all_at_once
from ..._numerics.user_code.programs import Staged
from ..reading import foreign
from ..reading.arrays import plain_dense

BLOCK = 4096
"""A function is evaluated at this many times at once, so that JAX compiles it for one length only."""
_BLOCK_ENTRIES = 2**20
"""A block holds at most this many entries, or 16 MB, so a large matrix is evaluated at fewer times."""


class TimeFunction(eqx.Module):
    """A scalar or an array that depends on time."""

    @abc.abstractmethod
    def __call__(self, t: Scalar) -> Array: ...

    def sample(self, times: Float[AnyArray, " n"]) -> Inexact[AnyArray, "n ..."]:
        """Return the values at many times, along a new first axis."""
        return jax.vmap(self.__call__)(jnp.asarray(times))

    def pinned(self, moment: "TimePoint") -> "TimeFunction":
        """Return the function that a solver uses during one step."""
        return self


class TimePoint(NamedTuple):
    """A solver's position in a run: the row of its tables, the time, and the length of the step around that time.

    `number` counts the steps, and selects their random numbers. An adaptive solver has a row for each interval of time,
    and `fraction` says how much of the interval has passed.
    """

    row: Index
    time: Scalar
    step: Scalar = 0.0
    number: Index = 0
    fraction: Scalar = 0.0


class Constant(TimeFunction):
    value: AnyArray

    def __call__(self, t: Scalar) -> Array:
        return jnp.asarray(self.value)


class TracedParts(NamedTuple):
    """The traced values that a function depends on, besides its fields. All are empty outside a transformation."""

    captured: tuple[AnyArray, ...] = ()
    """These are the values in its closure. A function on the host lists them only if it uses them in a comparison."""
    seen_edges: tuple[AnyArray, ...] = ()
    """These are the edges of each `Piecewise` that the function calls."""
    shared_edges: tuple[AnyArray, ...] = ()
    """These are the `edges=` of the equation."""


class UserFunction(TimeFunction):
    """A user's function of time. `name` is the argument that it came from, for error messages."""

    function: Callable[..., object]
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    traced: TracedParts = TracedParts()
    own_rounding: float = eqx.field(static=True, default=DOUBLE_EPSILON)
    """This is the machine epsilon of the type that it returns, which may be single precision in any call."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def block(self) -> int:
        """The number of times at which the function is evaluated at once."""
        return min(BLOCK, max(_BLOCK_ENTRIES // self.size, 1))

    @property
    @abc.abstractmethod
    def rounding(self) -> float:
        """The machine epsilon of the function's arithmetic."""

    @abc.abstractmethod
    def sample(self, times: Float[AnyArray, " n"]) -> Inexact[AnyArray, "n ..."]:
        """Return the values at many times, as a NumPy array unless they are traced."""

    def telling_times(self, ts: np.ndarray, panels_of: "PanelsOf") -> np.ndarray | None:
        """Return times that resolve all its short features, or None if no cheaper function reveals them."""
        return None


PanelsOf: TypeAlias = Callable[[UserFunction, np.ndarray], np.ndarray]
"""It maps a function and the ends of an interval to the bounds of the panels on which that is a polynomial."""


class Transparent(eqx.Module):
    """A function that the package defines itself, and that is therefore known to hide no short pulse."""


class Identified:
    """A wrapper that is compared by identity, for an object that `jit` cannot hash or compare, such as a `QobjEvo`."""

    def __init__(self, value: object) -> None:
        self.value = value


def hashable(function: Callable[..., object]) -> Callable[..., object]:
    """Return the function with `Identified` around each leaf that `jit` cannot hash or compare."""

    def wrapped(leaf: object) -> object:
        plain = eqx.is_array_like(leaf) or (isinstance(leaf, Hashable) and foreign.library_of(leaf) is None)
        return leaf if plain else Identified(leaf)

    return jax.tree.map(wrapped, function)


def unwrapped(tree: Tree) -> Tree:
    """Return the pytree with each `Identified` replaced by its object. This is the inverse of `hashable`."""
    return map_nodes(lambda held: held.value, tree, Identified)


class Traceable(UserFunction):
    """A function that JAX can trace."""

    @property
    def rounding(self) -> float:
        return max(epsilon(), self.own_rounding)

    def __call__(self, t: Scalar) -> Array:
        value = jnp.asarray(plain_dense(unwrapped(self.function)(t))).reshape(self.shape)
        return value.astype(jnp.result_type(value.dtype, real_dtype()))

    def as_program(self) -> Staged:
        """Return the function as a traced program, with the values that it captures at this moment."""
        if isinstance(self.function, Staged):
            return self.function
        return Staged.of(self, jax.ShapeDtypeStruct((), real_dtype()))

    def staged(self) -> "Traceable":
        """Return a copy that holds the traced program in place of the user's function."""
        return dataclasses.replace(self, function=self.as_program())

    def sample(self, times: AnyArray) -> AnyArray:
        if is_traced(times):
            return jax.vmap(self.__call__)(times)
        # JAX compiles each operation once for each shape, so all values are made in blocks of one length.
        blocks = padded(times, -(-len(times) // self.block) * self.block).reshape(-1, self.block)
        # Under `jit`, what captures no traced value is evaluated at once. Folding constants would do that too, but
        # it also takes the branch in which `eqx.error_if` raises, as in the operators of dynamiqs.
        escapes_jit = is_staging() and not is_traced(self.function, self.as_program())
        with jax.core.eval_context() if escapes_jit else contextlib.nullcontext():  # pyright: ignore[reportAttributeAccessIssue]
            first = jax.vmap(self.__call__)(jnp.asarray(blocks[0]))
            if not is_traced(first):
                rest = [np.asarray(jax.vmap(self.__call__)(jnp.asarray(block))) for block in blocks[1:]]
                return np.concatenate([np.asarray(first), *rest])[: len(times)]
        values = first if len(blocks) == 1 else jax.vmap(self.__call__)(jnp.asarray(blocks.ravel()))
        return values[: len(times)]


class Host(UserFunction):
    """A function that JAX cannot trace, because it uses NumPy, `math`, an `if`, a SciPy spline or QuTiP.

    The solvers evaluate it beforehand. At a traced time, as in `ro.step`, it is called through a callback.
    """

    @property
    def rounding(self) -> float:
        return self.own_rounding

    def __call__(self, t: Scalar) -> Array:
        return jnp.asarray(self.sample(xp.reshape(t, 1))[0])

    def sample(self, times: AnyArray) -> AnyArray:
        if is_traced(times):
            result = jax.ShapeDtypeStruct(times.shape + self.shape, jnp.result_type(times, 1j))
            message = f"`{self.name}` is not written with `jax.numpy`, so it has no derivative by time."
            times = not_differentiable(jnp.asarray(times), message)
            return jax.pure_callback(self._in_callback, result, times, vmap_method="sequential")
        times = np.asarray(times, float)
        with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext(), np.errstate(all="ignore"):
            many = len(times) > 64 and not self.shape
            values = all_at_once(self.function, times, self._one_by_one) if many else None
            values = self._one_by_one(times.tolist()) if values is None else values
        if is_traced(values):
            return values
        return values.astype(complex) if np.imag(values).any() else np.real(values).astype(float)

    def _in_callback(self, times: AnyArray) -> np.ndarray:
        return np.asarray(self.sample(np.asarray(times)), np.result_type(times.dtype, np.complex64))

    def _one_by_one(self, times: list[float]) -> AnyArray:
        """Return the values from one call per time. Scalars first skip the checks, which is five times faster."""
        if not self.shape:
            with contextlib.suppress(Exception):  # `_evaluate` finds the time and the cause.
                return np.fromiter(map(self.function, times), complex, len(times))
        values = [self._evaluate(t) for t in times]
        return xp.stack(values)

    def _evaluate(self, t: float) -> AnyArray:
        """Return the checked value at one time, which is NaN at a pole or outside the function's domain."""
        try:
            value = plain_dense(self.function(t))
        except (ZeroDivisionError, OverflowError):
            return np.full(self.shape, np.nan)
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
            raise untraceable_error(self.name) from error
        except Exception as error:
            if isinstance(error, ValueError) and str(error).startswith(("math domain error", "expected a ")):
                return np.full(self.shape, np.nan)
            raise ValueError(f"`{self.name}` failed at t = {t:g}: {type(error).__name__}: {error}") from error
        if value.size != self.size:
            raise ValueError(f"`{self.name}` must return shape {self.shape}, got {value.shape} at t = {t:g}")
        return value.reshape(self.shape)


def untraceable_error(name: str) -> TypeError:
    """Return the error for a function that uses a traced value in code that JAX cannot trace."""
    return TypeError(
        f"`{name}` depends on a traced value but uses NumPy, `math` or `if`, which JAX cannot trace. "
        "Write it with `jax.numpy` (`jnp`), and `jnp.where` for branches."
    )


class Table(TimeFunction):
    """A function's values at each step or save time. `source` is kept for a Φ that asks for other times."""

    values: AnyArray
    source: TimeFunction | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def __call__(self, t: Scalar) -> Array:
        assert self.source is not None
        return self.source(t)

    def pinned(self, moment: TimePoint) -> TimeFunction:
        return Pinned(self.values[moment.row], moment.time, self.source)


class Pinned(TimeFunction):
    """A function's value during one step. A Φ that asks for any other time gets the value from `source`."""

    value: AnyArray
    time: Scalar
    source: TimeFunction | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __call__(self, t: Scalar) -> Array:
        return jnp.asarray(self.value) if self.source is None or t is self.time else self.source(t)


def pin(tree: Tree, moment: TimePoint) -> Tree:
    """Return the pytree with each function of time replaced by the one that the step at `moment` uses."""
    return map_nodes(lambda function: function.pinned(moment), tree, TimeFunction)
