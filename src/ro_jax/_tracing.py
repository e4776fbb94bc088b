"""Small tools for code that runs both eagerly and under JAX's transformations."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def precision() -> str:
    return "double" if real_dtype() == np.float64 else "single"


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def nodes_of(tree: Any, kind: type) -> list[Any]:
    """The outermost nodes of one type in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def frozen(tree: Any) -> Any:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is abstract. Under a bare `jax.grad` it is known."""
    value = frozen(value)
    return None if is_traced(value) else np.asarray(value)


def namespace(*trees: Any) -> Any:
    """NumPy, which works in double precision and compiles nothing, unless a value is traced."""
    return jnp if is_traced(*trees) else np


# Not a `custom_jvp`: its constant result is unbatched under `vmap` while its tangent is batched,
# and JAX 0.12 cannot transpose that.
_variation = Primitive("ro_jax_variation")
_variation.def_impl(jnp.zeros_like)
_variation.def_abstract_eval(lambda shape: shape)
ad.primitive_jvps[_variation] = lambda primals, tangents: (_variation.bind(*primals), tangents[0])
batching.defvectorized(_variation)
mlir.register_lowering(_variation, mlir.lower_fun(jnp.zeros_like, multiple_results=False))


def variation(x: Array) -> Array:
    """Zero, with the derivative of `x`. It costs nothing where no derivative is taken."""
    return _variation.bind(x)


def divide(a: Any, b: Any) -> Array:
    """a / b, but 0 with a finite derivative where b is too small to be squared."""
    xp = jnp if any(isinstance(x, jax.Array) for x in (a, b)) else np
    usable = ~(xp.abs(b) <= np.finfo(real_dtype()).tiny ** 0.5)
    return xp.where(usable, a / xp.where(usable, b, 1), 0)  # pyright: ignore[reportReturnType]


def root(x: Array) -> Array:
    """The square root, with derivative 0 at and below 0."""
    usable = ~(x <= 0)
    return jnp.where(usable, jnp.sqrt(jnp.where(usable, x, 1)), 0)


@jax.jit
def _nothing() -> Array:
    return jnp.zeros(())


def is_staging() -> bool:
    """Whether the caller is inside `jit`, where even a call with concrete arguments gives a tracer."""
    return is_traced(_nothing())


def fingerprint(function: Callable[..., Any], *args: Any) -> str | None:
    """A digest of what `function` computes now, or None if it captures a traced value.

    `jit` knows a Python function by identity alone, so it would reuse stale code after a global or
    captured value has changed. Passing this digest as a static argument prevents that.
    """
    closed = jax.make_jaxpr(lambda *a: function(*a))(*args)
    if is_traced(closed.consts):
        return None
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(closed.jaxpr)).encode())
    for constant in closed.consts:
        is_key = jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()
