"""Reads the objects of QuTiP and dynamiqs. Neither package is imported unless it is in use."""

import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..._numerics.transforms.tracing import is_traced
from ..._numerics.types import AnyArray, Scalar


def is_a(value: object, module: str, name: str) -> bool:
    """Return whether a value is an instance of a module's class, without importing the module."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_superoperator(value: Any) -> bool:
    return (is_a(value, "qutip", "Qobj") or is_a(value, "qutip", "QobjEvo")) and value.issuper


def is_tensor_with_basis(value: Any) -> bool:
    """Return whether a value is the pair (tensor, eigenbasis) from QuTiP's `bloch_redfield_tensor`."""
    if not isinstance(value, tuple) or len(value) != 2 or not is_superoperator(value[0]):
        return False
    return is_a(value[1], "qutip", "Qobj") and not value[1].issuper


def is_bath(value: object) -> bool:
    """Return whether a value is a QuTiP environment, or one of its methods."""
    owner = getattr(value, "__self__", value)
    return any(is_a(owner, "qutip", name) for name in ("BosonicEnvironment", "FermionicEnvironment"))


def kind_of_environment(value: Any) -> str | None:
    """Return a name for the most accurate description that a QuTiP environment has, or None for any other value."""
    kinds = {
        "FermionicEnvironment": "fermionic",
        "ExponentialBosonicEnvironment": "exponentials",
        "DrudeLorentzEnvironment": "drude_lorentz",
        "BosonicEnvironment": "correlation" if getattr(value, "tMax", None) else "spectrum",
    }
    kind = next((kind for name, kind in kinds.items() if is_a(value, "qutip", name)), None)
    # `brmesolve` asks for the power spectrum, which a user's own formula may change whatever the parameters say.
    formulas = (getattr(value, name, None) for name in ("power_spectrum", "spectral_density", "correlation_function"))
    is_own = any(not getattr(formula, "__module__", "").startswith("qutip.") for formula in formulas)
    return "own" if is_own and kind not in (None, "fermionic") else kind


def is_built_in_environment(value: object) -> bool:
    """Return whether all of an environment's formulas are QuTiP's own, and none is a user's."""
    return library_of(value) == "qutip" and not type(value).__name__.startswith("_")


def functions_of_environment(value: object) -> tuple[object, object]:
    """Return the power spectrum and the spectral density that an environment was made from.

    Either may be None. One that was given as a table is a SciPy spline.
    """
    return getattr(value, "_ps", None), getattr(value, "_sd", None)


def kind_of_coefficient(value: object) -> str | None:
    """Return the name of a QuTiP coefficient's class, or None for any other value."""
    return type(value).__name__ if is_a(value, "qutip", "Coefficient") else None


def structure_of(value: Any) -> tuple[int, ...] | None:
    """Return the dimensions of the subsystems that a QuTiP or dynamiqs object declares, or None for any other value."""
    if is_a(value, "qutip", "Qobj") or is_a(value, "qutip", "QobjEvo"):
        return tuple(map(int, value.dims[0][0] if value.issuper else value.dims[0]))
    if is_a(value, "dynamiqs", "QArray") or is_a(value, "dynamiqs", "TimeQArray"):
        return tuple(map(int, value.dims))
    return None


def library_of(value: object) -> str | None:
    """Return "qutip" or "dynamiqs" if the value belongs to that library, and otherwise None."""
    package = type(value).__module__.partition(".")[0]
    return package if package in ("qutip", "dynamiqs") else None


def as_peer_state(state: AnyArray, library: str | None, structure: tuple[int, ...]) -> object:
    """Return a ket or a density matrix as the object that the solvers of `library` pass to a callback."""
    if library is None:
        return state
    matrix = state.reshape(len(state), -1)
    if library == "dynamiqs":
        return sys.modules[library].asqarray(matrix, dims=structure)
    columns = list(structure) if state.ndim == 2 else [1] * len(structure)
    return sys.modules[library].Qobj(matrix, dims=[list(structure), columns])


def is_evolving(value: object) -> bool:
    """Return whether a value is a time-dependent operator of QuTiP or dynamiqs."""
    return is_a(value, "qutip", "QobjEvo") or is_a(value, "dynamiqs", "TimeQArray")


def diagonals(value: Any) -> tuple[AnyArray, np.ndarray, np.ndarray] | None:
    """Return the values, rows and columns of one sparse dynamiqs operator, or None for any other value."""
    if not is_a(value, "dynamiqs", "QArray") or value.ndim != 2 or value.layout is not sys.modules["dynamiqs"].dia:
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
    """Return the array inside a `Qobj` or a `QArray`, which may be sparse. Any other value is returned unchanged."""
    if is_a(value, "qutip", "Qobj"):
        return value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.full()
    if is_a(value, "dynamiqs", "QArray"):
        entries = diagonals(value)
        if entries is None or is_traced(entries):
            return value.to_jax()
        return scipy.sparse.csr_array((entries[0], entries[1:]), shape=value.shape)
    return value


def from_string(text: str, args: Mapping[str, object], name: str) -> Callable[..., object]:
    """Return the function that QuTiP compiles from a string coefficient, such as "cos(w * t)"."""
    try:
        return importlib.import_module("qutip").coefficient(text, args=args)
    except ImportError as error:
        raise TypeError(f"`{name}` is a string, which needs QuTiP. Install it, or pass a function of t.") from error
    except Exception as error:
        raise ValueError(f"`{name}` is the string {text!r}, which QuTiP cannot read: {error}") from error


def with_args(value: Any, args: Mapping[str, object]) -> Any:
    """Return a QuTiP coefficient or `QobjEvo` with its `args` replaced, as QuTiP's solvers do."""
    if args and is_a(value, "qutip", "Coefficient"):
        return value.replace_arguments(args)
    if args and is_a(value, "qutip", "QobjEvo"):
        value = value.copy()
        value.arguments(args)
    return value


def is_self_contained(function: object) -> bool:
    """Return whether a function is a callable of QuTiP or dynamiqs that already holds its arguments."""
    return is_a(function, "qutip", "Coefficient") or is_evolving(function)


def _simple_coefficients(value: Any) -> list[Any]:
    """Return the QuTiP coefficients that make up a `QobjEvo`, or a sum or product of coefficients."""
    if is_a(value, "qutip", "QobjEvo"):
        value = tuple(part[1] for part in value.to_list() if isinstance(part, list))
    if isinstance(value, tuple):
        return [simple for part in value for simple in _simple_coefficients(part)]
    if not is_a(value, "qutip", "Coefficient"):
        return []
    composite = type(value).__name__ in ("SumCoefficient", "MulCoefficient", "ConjCoefficient", "NormCoefficient")
    return _simple_coefficients(value.__reduce__()[1:]) if composite else [value]


def jumps_of(coefficient: object) -> list[np.ndarray]:
    """Return the edges of QuTiP's step interpolations (`order=0`), including those inside sums and products."""
    parts = _simple_coefficients(coefficient)
    tables = [part.__reduce__()[1][:2] for part in parts if type(part).__name__ == "InterCoefficient"]
    return [np.array(times) for times, polynomials in tables if len(polynomials) == 1]


def refuse_feedback(value: object, name: str) -> None:
    """Raise an error if a QuTiP function, or a dict of `args`, has a feedback argument.

    Outside QuTiP's solvers, such an argument would silently keep its placeholder value.
    """
    holders = [value] if isinstance(value, Mapping) else [part.args or {} for part in _simple_coefficients(value)]
    found = {
        key: repr(item)
        for holder in holders
        for key, item in holder.items()
        if is_a(item, "qutip.core.cy.qobjevo", "_Feedback")
    }
    for registry in ("_feedback_functions", "_solver_only_feedback"):
        found |= getattr(value, registry, {})
    for key, kind in found.items():
        raise ValueError(
            f"`{name}` has QuTiP's {kind} as its argument {key!r}. Such feedback makes a coefficient depend on the "
            "state or on past jumps, and a master equation's coefficients are functions of time alone."
        )


class _Envelope(eqx.Module):
    """The prefactor of one dynamiqs term, which is zero outside the time windows of the sums that hold the term."""

    term: Any
    windows: tuple[tuple[Scalar | None, Scalar | None], ...]

    def __call__(self, t: Scalar) -> Array:
        value = jnp.ones(()) if self.term is None else self.term.prefactor(t)
        for start, end in self.windows:
            value = value if start is None else jnp.where(t >= start, value, 0)
            value = value if end is None else jnp.where(t < end, value, 0)
        return value


def moving_edges_of(function: Any) -> list[AnyArray]:
    """Return the traced edges of one term of a dynamiqs operator."""
    term, windows = (function.term, function.windows) if isinstance(function, _Envelope) else (function, ())
    groups: list[Any] = [end for window in windows for end in window]
    if is_a(term, "dynamiqs", "TimeQArray") and is_traced(term):
        groups += [term.times, term.tstart, term.tend] if hasattr(term, "times") else [term.discontinuity_ts]
    return [group for group in groups if is_traced(group) and group.size]


def _dynamiqs_terms(
    value: Any, windows: tuple[tuple[Scalar | None, Scalar | None], ...]
) -> list[tuple[object, object]]:
    clipped = value.tstart is not None or value.tend is not None
    if hasattr(value, "timeqarrays"):
        windows += ((value.tstart, value.tend),) if clipped else ()
        return [term for part in value.timeqarrays for term in _dynamiqs_terms(part, windows)]
    if not hasattr(value, "qarray"):
        return [(value, _Envelope(None, windows) if windows else 1.0)]
    if type(value).__name__.startswith("Constant") and not clipped and not windows:
        return [(value.qarray, 1.0)]
    return [(value.qarray, _Envelope(value, windows))]


def terms_of(value: Any, name: str) -> tuple[list[tuple[object, object]], list[AnyArray]]:
    """Return a time-dependent operator's terms, as pairs (operator or function, coefficient), and its edges."""
    if is_a(value, "dynamiqs", "TimeQArray"):
        if len(value.shape) != 2:
            raise ValueError(f"`{name}` must be one operator, got shape {value.shape}. Use `jax.vmap` for a batch.")
        edges = value.discontinuity_ts
        return _dynamiqs_terms(value, ()), [edges] if edges is not None and edges.size else []
    parts = [(part, 1.0) if is_a(part, "qutip", "Qobj") else tuple(part) for part in value.to_list()]
    if all(is_a(operator, "qutip", "Qobj") for operator, _ in parts):
        return parts, []  # pyright: ignore[reportReturnType]
    return [(value, 1.0)], [edges for _, coefficient in parts for edges in jumps_of(coefficient)]
