"""The operators whose means a solver reports."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import HERMITIAN_TOLERANCE, non_hermiticity
from .master import stack_operators
from .reader import Reader, is_term_list
from .split import Split
from .sums import OperatorStack, OperatorSum


class Layout(eqx.Module):
    """The names of the observables, if they came in a dict, and which are Hermitian."""

    names: tuple[Any, ...] | None = eqx.field(static=True)
    hermitian: tuple[bool, ...] = eqx.field(static=True)

    def arrange(self, values: Any) -> Any:
        """Rows of `values` as the user gave the observables: an array, or a dict."""
        if self.names is None:
            return values
        rows = zip(self.names, self.hermitian, values, strict=True)
        return {name: row.real if real else row for name, real, row in rows}

    def labels(self) -> list[str]:
        return [str(name) for name in self.names or (f"observable {i}" for i in range(len(self.hermitian)))]


class Observables(eqx.Module):
    operators: OperatorSum | OperatorStack | None
    layout: Layout

    @property
    def real(self) -> bool:
        return all(self.layout.hermitian)

    @property
    def rows(self) -> int:
        """The number of real numbers that `measure` gives for a ket."""
        return len(self.layout.hermitian) * (1 if self.real else 2)

    def measure(self, psi: Split, t: Any) -> Array:
        """⟨A⟩ for each trajectory: the real parts, then the imaginary ones unless all are Hermitian."""
        if self.operators is None:
            return jnp.zeros((0, psi.re.shape[1]), psi.re.dtype)
        means = psi.dot(self.operators(t).apply(psi).map(lambda part: part.reshape(-1, *psi.re.shape)))
        return means.re if self.real else jnp.concatenate(means)

    def join(self, rows: Any) -> Any:
        """Undo the split into real and imaginary rows, along the first axis."""
        half = len(self.layout.hermitian)
        return rows if self.real else rows[:half] + 1j * rows[half:]

    def trace(self, rho: Array, t: Any) -> Array:
        if self.operators is None:
            return jnp.zeros(0)
        products = self.operators(t).apply(Split.of(rho)).join().reshape(-1, *rho.shape)
        means = jnp.trace(products, axis1=1, axis2=2)
        return means.real if self.real else means


def as_observables(observables: Any, dim: int, times: Any) -> Observables:
    """From None, one operator, a list or a dict. Hermiticity over time is judged at some of `times`."""
    names = None
    if isinstance(observables, Mapping):
        names, items = tuple(observables), list(observables.values())
    elif observables is None or (isinstance(observables, list | tuple) and not observables):
        items = []
    elif is_term_list(observables) or len(getattr(observables, "shape", ())) == 3:
        items = [observables[i] for i in range(len(observables))]
    else:
        items = [observables]
    reader = Reader()
    reader.dim = dim
    labels = range(len(items)) if names is None else map(repr, names)
    parts = [reader.operator(item, f"observables[{label}]") for label, item in zip(labels, items, strict=True)]
    layout = Layout(names, tuple(_is_hermitian(part, times) for part in parts))
    return Observables(stack_operators(parts) if parts else None, layout)


def _is_hermitian(part: Any, times: Any) -> bool:
    """False also where it cannot be told, since a complex mean loses nothing."""
    if isinstance(part, OperatorSum):
        chosen = sorted({round(i * (len(times) - 1) / 16) for i in range(17)})
        return all(_is_hermitian(part(times[i]).dense(), times) for i in chosen)
    defect = non_hermiticity(part)
    return defect is not None and defect <= HERMITIAN_TOLERANCE
