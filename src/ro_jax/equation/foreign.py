"""What ro_jax knows of QuTiP's and dynamiqs' objects. Neither package is imported unless one is in use."""

import importlib
import sys
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._tracing import is_traced


def _is(value: Any, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_superoperator(value: Any) -> bool:
    return (_is(value, "qutip", "Qobj") or _is(value, "qutip", "QobjEvo")) and value.issuper


def is_tensor_with_basis(value: Any) -> bool:
    if not isinstance(value, tuple) or len(value) != 2 or not is_superoperator(value[0]):
        return False
    return _is(value[1], "qutip", "Qobj") and not value[1].issuper


def is_evolving(value: Any) -> bool:
    return _is(value, "qutip", "QobjEvo") or _is(value, "dynamiqs", "TimeQArray")


def diagonals(value: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """Values, rows and columns of one sparse dynamiqs operator; None for anything else."""
    if not _is(value, "dynamiqs", "QArray") or value.ndim != 2 or value.layout is not sys.modules["dynamiqs"].dia:
        return None
    storage = value if hasattr(value, "diags") else getattr(value, "data", None)
    if storage is None or not hasattr(storage, "diags"):
        return None
    # As in SciPy, a diagonal is indexed by column.
    columns = np.broadcast_to(np.arange(value.shape[1]), storage.diags.shape)
    rows = columns - np.array(storage.offsets, int)[:, None]
    inside = (rows >= 0) & (rows < value.shape[0])
    values = storage.diags if is_traced(storage.diags) else np.asarray(storage.diags)
    return values[inside], rows[inside], columns[inside]


def unwrap(value: Any) -> Any:
    """The array inside a `Qobj` or a `QArray`, sparse if it is; anything else unchanged."""
    if _is(value, "qutip", "Qobj"):
        return value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.full()
    if _is(value, "dynamiqs", "QArray"):
        entries = diagonals(value)
        if entries is None or is_traced(entries):
            return value.to_jax()
        return scipy.sparse.csr_array((entries[0], entries[1:]), shape=value.shape)
    return value


def from_string(text: str, args: dict[str, Any], name: str) -> Any:
    """A QuTiP string coefficient, such as "cos(w * t)", compiled by QuTiP itself."""
    try:
        return importlib.import_module("qutip").coefficient(text, args=args)
    except ImportError as error:
        raise TypeError(f"`{name}` is a string, which needs QuTiP. Install it, or pass a function of t.") from error
    except Exception as error:
        raise ValueError(f"`{name}` is the string {text!r}, which QuTiP cannot read: {error}") from error


def with_args(value: Any, args: dict[str, Any]) -> Any:
    """A QuTiP coefficient or `QobjEvo` with `args` replaced, as QuTiP's solvers do."""
    if args and _is(value, "qutip", "Coefficient"):
        return value.replace_arguments(args)
    if args and _is(value, "qutip", "QobjEvo"):
        value = value.copy()
        value.arguments(args)
    return value


def is_self_contained(function: Any) -> bool:
    """Whether this is a callable of QuTiP's or dynamiqs' that already holds its arguments."""
    return _is(function, "qutip", "Coefficient") or is_evolving(function)


def jumps_of(coefficient: Any) -> list[np.ndarray]:
    """The edges of QuTiP's step interpolation (`order=0`), also inside sums and products."""
    if not _is(coefficient, "qutip", "Coefficient"):
        return []
    kind = type(coefficient).__name__
    if kind == "InterCoefficient":
        times, polynomials = coefficient.__reduce__()[1][:2]
        return [np.array(times)] if len(polynomials) == 1 else []
    if kind not in ("SumCoefficient", "MulCoefficient", "ConjCoefficient", "NormCoefficient"):
        return []
    pending, edges = list(coefficient.__reduce__()[1:]), []
    while pending:
        part = pending.pop()
        if isinstance(part, tuple):
            pending.extend(part)
        else:
            edges += jumps_of(part)
    return edges


class _Envelope(eqx.Module):
    """The prefactor of one dynamiqs term, cut to the windows of the sums that hold it."""

    term: Any
    windows: tuple[tuple[Any, Any], ...]

    def __call__(self, t: Any) -> Array:
        value = jnp.ones(()) if self.term is None else self.term.prefactor(t)
        for start, end in self.windows:
            value = value if start is None else jnp.where(t >= start, value, 0)
            value = value if end is None else jnp.where(t < end, value, 0)
        return value


def _dynamiqs_terms(value: Any, windows: tuple[tuple[Any, Any], ...]) -> list[tuple[Any, Any]]:
    clipped = value.tstart is not None or value.tend is not None
    if hasattr(value, "timeqarrays"):
        windows += ((value.tstart, value.tend),) if clipped else ()
        return [term for part in value.timeqarrays for term in _dynamiqs_terms(part, windows)]
    if not hasattr(value, "qarray"):
        return [(value, _Envelope(None, windows) if windows else 1.0)]
    if type(value).__name__.startswith("Constant") and not clipped and not windows:
        return [(value.qarray, 1.0)]
    return [(value.qarray, _Envelope(value, windows))]


def terms_of(value: Any, name: str) -> tuple[list[tuple[Any, Any]], list[Any]]:
    """A time-dependent operator as (operator or function, coefficient) pairs, and its edges."""
    if _is(value, "dynamiqs", "TimeQArray"):
        if len(value.shape) != 2:
            raise ValueError(f"`{name}` must be one operator, got shape {value.shape}. Use `jax.vmap` for a batch.")
        edges = value.discontinuity_ts
        return _dynamiqs_terms(value, ()), [edges] if edges is not None and edges.size else []
    parts = [(part, 1.0) if _is(part, "qutip", "Qobj") else tuple(part) for part in value.to_list()]
    if all(_is(operator, "qutip", "Qobj") for operator, _ in parts):
        return parts, []  # pyright: ignore[reportReturnType]
    return [(value, 1.0)], [edges for _, coefficient in parts for edges in jumps_of(coefficient)]
