"""Saving and loading a Φ or a result. The format is described in docs/formats.md."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _archive
from .._checks import check_concrete
from .._numerics.types import Json
from ..correlations.results import Correlation, Spectrum, pack_fields, unpack_fields
from ..equation.types import PathLike
from ..learning.fit import Fit
from ..long_runs.packing import pack_steady, unpack_steady
from ..long_runs.results import Steady
from ..phi.base import Packed, PhiLike, Storable
from ..phi.counting import Counting
from ..phi.detectors import Heterodyne, Homodyne
from ..phi.diffusive import Diffusive
from ..phi.fixed_basis import FixedBasis
from ..phi.linear import Linear
from ..phi.local import Local
from ..phi.neural import Neural
from ..phi.orthogonal import Orthogonal
from ..phi.zero import Zero
from ..results.packing import pack_run, unpack_run, with_parameters
from ..results.run import Run
from ..sites.local_neural import LocalNeural
from .folder import Folder
from .study import Sweep

# Files name these classes by string, so the names must never change.
_BUILT_IN: dict[str, type[Storable]] = {
    "Zero": Zero,
    "Orthogonal": Orthogonal,
    "Linear": Linear,
    "FixedBasis": FixedBasis,
    "Neural": Neural,
    "Counting": Counting,
    "Diffusive": Diffusive,
    "Homodyne": Homodyne,
    "Heterodyne": Heterodyne,
    "Local": Local,
    "LocalNeural": LocalNeural,
}
_FIT_NUMBERS = (
    *("before", "after", "before_stderr", "after_stderr", "dt"),
    *("mass_before", "mass_after", "sampling_cost_before", "sampling_cost_after"),
    *("floor", "variance_before", "variance_after", "time_each_before", "time_each_after", "seconds"),
)
_RESULTS = {
    "run": unpack_run,
    "steady state": unpack_steady,
    "correlation": functools.partial(unpack_fields, Correlation),
    "spectrum": functools.partial(unpack_fields, Spectrum),
}


def save(path: PathLike, value: Run | Steady | Correlation | Spectrum | Fit | PhiLike) -> None:
    """Write a Φ, a `Fit` or a result of sampling, atomically, as an `.npz` archive that NumPy alone can read.

    Args:
        path: the file.
        value: what to store. A built-in Φ is stored with its architecture. Of a module of your own only the
            arrays are stored, and `load` then needs `like=`.

    Examples:
        >>> ro.save("phi.npz", ro.phi.Zero())
        >>> np.load("phi.npz").files
        ['header']
    """
    check_concrete(value, "`save` cannot go under `jit`, `vmap` or `grad`")
    if (kind := _archive.kind_of(path) or "").endswith("checkpoint"):
        raise ValueError(f"{path} holds a {kind}, which `save` does not replace. Use another path.")
    _archive.write(path, *packed(value))


def packed(value: Run | Steady | Correlation | Spectrum | Fit | PhiLike) -> tuple[str, Json, dict[str, Any]]:
    """The kind, the header and the arrays of its file."""
    if isinstance(value, Run):
        return "run", *pack_run(value)
    if isinstance(value, Correlation | Spectrum):
        return type(value).__name__.lower(), *pack_fields(value)
    if isinstance(value, Steady):
        header, arrays = pack_steady(value)
        return "steady state", header | {"parameters": value.parameters}, arrays
    header, arrays = _pack_phi(value.phi if isinstance(value, Fit) else value)
    if not isinstance(value, Fit):
        return "phi", {"phi": header}, arrays
    arrays |= {name: getattr(value, name) for name in (*_FIT_NUMBERS, "history")}
    return "fit", {"phi": header, "objective": value.objective, "parameters": value.parameters}, arrays


def load(path: PathLike, like: PhiLike | None = None) -> Any:
    """Read what `save` wrote, in this release or an earlier one; or the folder of a sweep.

    Args:
        path: the file or the folder.
        like: an instance of your own Φ module, whose arrays are replaced.

    Returns:
        The Φ, `Fit`, `Run`, `Steady`, `Correlation`, `Spectrum` or `Sweep`.

    Examples:
        >>> ro.save("phi.npz", ro.phi.Orthogonal())
        >>> ro.load("phi.npz")
        Orthogonal()
    """
    if _archive.as_path(path).is_dir():
        return Sweep.of(Folder.read(path), functools.partial(load, like=like))
    header, arrays = _archive.read(path)
    kind = header["kind"]
    if kind not in (*_RESULTS, "fit", "phi"):
        raise ValueError(f"{path} holds a {kind}. A checkpoint is resumed by passing it as `checkpoint=`.")
    try:
        if kind in _RESULTS:
            result = _RESULTS[kind](header, arrays)
            return with_parameters(result, header["parameters"]) if "parameters" in header else result
        if header["phi"]["type"] == "custom" and like is None:
            raise _NeedsTemplate(
                f"{path} holds the arrays of a {header['phi']['name']}. Pass an instance of it as `like=`."
            )
        phi = _unpack_phi(Packed(header["phi"], dict(arrays)), like)
        if kind == "phi":
            return phi
        values = {name: float(arrays[name]) for name in _FIT_NUMBERS}
        return Fit(
            phi,
            history=arrays["history"],
            objective=header["objective"],
            **values,
            parameters=header.get("parameters", {}),
        )
    except _NeedsTemplate as error:
        raise ValueError(str(error)) from None
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


class _NeedsTemplate(Exception):
    pass


def _pack_phi(phi: PhiLike) -> Packed:
    name = type(phi).__name__
    if _BUILT_IN.get(name) is type(phi) and (stored := cast(Storable, phi).packed()) is not None:
        return Packed({"type": name} | stored.header, stored.arrays)
    leaves = [leaf for leaf in jax.tree.leaves(phi) if eqx.is_array_like(leaf)]
    if not callable(phi) or not leaves:
        raise TypeError(f"`save` takes a `Run`, a `Fit`, a `Steady` or a Φ module with parameters, got {name}")
    return Packed(
        {"type": "custom", "name": name, "leaves": len(leaves)}, {f"leaf.{i}": a for i, a in enumerate(leaves)}
    )


def _unpack_phi(packed: Packed, like: PhiLike | None) -> PhiLike:
    header, arrays = packed
    if header["type"] != "custom":
        return _BUILT_IN[header["type"]].unpacked(packed)
    values, rest = eqx.partition(like, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(values)
    stored = [arrays[f"leaf.{i}"] for i in range(header["leaves"])]
    if list(map(np.shape, leaves)) != [array.shape for array in stored]:
        raise _NeedsTemplate(f"`like` must be a {header['name']} with arrays of shapes {[a.shape for a in stored]}")
    restored = [
        jnp.asarray(new) if isinstance(old, jax.Array) else new if eqx.is_array(old) else new.item()
        for old, new in zip(leaves, stored, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, restored), rest)
