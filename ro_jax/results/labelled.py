"""Results as arrays with named dimensions. xarray is needed only for the last step."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._numerics.types import Json

if TYPE_CHECKING:
    import xarray

Dimensions = tuple[str, ...]
INSTALL_EXTRA = 'Install ro_jax with its extra: pip install ".[xarray]"'


class Variable(NamedTuple):
    dims: Dimensions
    values: np.ndarray


def tidied(number: float) -> float:
    """Return 0.3 for 0.30000000000000004, so that a coordinate can be selected as typed. π/8 stays as it is."""
    short = float(f"{number:.12g}")
    return short if abs(short - number) <= 4 * math.ulp(number) else number


class Labelled(NamedTuple):
    """The arrays of a result, with named dimensions and coordinates. The first variable is the main one."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: Json

    @staticmethod
    def of(coordinates: Mapping[str, Any], groups: Mapping[Dimensions, Mapping[str, Any]]) -> "Labelled":
        """Build it from variables that are grouped by their dimensions. Variables that are None are left out."""
        variables = {
            name: Variable(dims, np.asarray(values))
            for dims, group in groups.items()
            for name, values in group.items()
            if values is not None
        }
        if any(values.ndim != len(dims) for dims, values in variables.values()):
            raise ValueError(
                "this result is a batch from `vmap`. Pick one with `jax.tree.map(lambda a: a[i], result)`."
            )
        return Labelled(variables, {dim: Variable((dim,), np.asarray(at)) for dim, at in coordinates.items()}, {})

    def to_xarray(self) -> "xarray.Dataset":
        try:
            import xarray
        except ImportError as error:
            raise ImportError(f"this needs xarray. {INSTALL_EXTRA}") from error

        def plain(values: np.ndarray) -> np.ndarray:
            return np.vectorize(tidied, otypes=[float])(values) if values.dtype.kind == "f" else values

        coordinates = {name: (dims, plain(values)) for name, (dims, values) in self.coordinates.items()}
        variables = {name: tuple(variable) for name, variable in self.variables.items()}
        return xarray.Dataset(variables, coordinates, self.attributes)


class HasLabels:
    def _labelled(self) -> Labelled:
        raise NotImplementedError

    def to_xarray(self) -> "xarray.Dataset":
        """Return the arrays as a dataset with named dimensions, each under the name of its attribute.

        It needs the extra `xarray`.
        """
        return self._labelled().to_xarray()


def stacked(parts: Mapping[tuple[int, ...], Labelled], axes: Mapping[str, int]) -> Labelled:
    """Return the parts stacked at their places on a grid. Missing values and places are NaN or an empty string.

    Observables are matched by name. Where the times differ, they become a coordinate along `time_index`.
    """
    found: dict[str, dict[tuple[int, ...], Variable]] = {}
    for place, part in parts.items():
        for name, variable in (part.variables | part.coordinates).items():
            found.setdefault(name, {})[place] = variable
    labelled = dict.fromkeys(name for part in parts.values() for name in part.coordinates)
    shared, renamed, rows = {}, {}, {}
    for dim in labelled:
        each = {place: variable.values for place, variable in found[dim].items()}
        first = next(iter(each.values()))
        if all(np.array_equal(values, first) for values in each.values()):
            shared[dim] = Variable((dim,), first)
        elif dim == "observable":
            union = {name: row for row, name in enumerate(dict.fromkeys(np.concatenate(list(each.values())).tolist()))}
            shared[dim] = Variable((dim,), np.array(list(union)))
            rows = {place: [union[name] for name in names.tolist()] for place, names in each.items()}
        else:
            renamed[dim] = f"{dim}_index"

    def filled(each: Mapping[tuple[int, ...], Variable]) -> Variable:
        dims = next(iter(each.values())).dims
        largest = map(max, zip(*(values.shape for _, values in each.values()), strict=True))
        shape = [len(shared[dim].values) if dim in shared else size for dim, size in zip(dims, largest, strict=True)]
        whole = _blank([*axes.values(), *shape], [values.dtype for _, values in each.values()])
        for place, (_, values) in each.items():
            sizes = zip(dims, values.shape, strict=True)
            whole[place + (...,)][
                tuple(rows[place] if rows and dim == "observable" else slice(n) for dim, n in sizes)
            ] = values
        return Variable((*axes, *(renamed.get(dim, dim) for dim in dims)), whole)

    variables = {name: filled(each) for name, each in found.items() if name not in labelled}
    return Labelled(variables, shared | {dim: filled(found[dim]) for dim in renamed}, {})


def _blank(shape: Sequence[int], types: Sequence[np.dtype]) -> np.ndarray:
    if types[0].kind == "U":
        return np.full(shape, "", np.result_type(*set(types)))
    return np.full(shape, complex(np.nan, np.nan) if any(dtype.kind == "c" for dtype in types) else np.nan)
