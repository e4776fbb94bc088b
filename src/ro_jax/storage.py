"""Saving and loading a Φ, a `Fit` or a `Run`. The format is described in docs/formats.md."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from . import _archive
from ._tracing import is_traced
from .equation.observables import Layout
from .equation.operators import Sparse
from .errors import Status
from .learning.fit import Fit
from .phi import FixedBasis, Linear, Neural, Orthogonal, Zero
from .phi._fixed_basis import NeuralSplit
from .phi._network import HARMONICS, Network
from .phi._neural import network_ends
from .solvers.result import Ensemble, JumpRecords, Run, Trajectories

_Arrays = dict[str, Any]
_RUN_ARRAYS = (
    *("ts", "_expect", "_stderr", "negative_mass", "negative_mass_stderr", "reverse_jumps", "direct_jumps", "ess"),
    *("dt", "step_error", "failure_time"),
)
_RUN_GROUPS = {"trajectories": Trajectories, "jump_records": JumpRecords, "ensemble": Ensemble}
_FIT_NUMBERS = ("before", "after", "before_stderr", "after_stderr", "dt")


def save(path: Any, value: Any) -> None:
    """Write a Φ, a `Fit` or a `Run` to `path`, atomically, as an `.npz` archive that NumPy alone can read.

    A built-in Φ is stored with its architecture. Of a module of your own only the arrays are
    stored, and `load` then needs `like=`.
    """
    if is_traced(value):
        raise TypeError("`save` cannot go under `jit`, `vmap` or `grad`")
    if isinstance(value, Run):
        _archive.write(path, "run", *_pack_run(value))
    elif isinstance(value, Fit):
        header, arrays = _pack_phi(value.phi)
        arrays |= {name: getattr(value, name) for name in (*_FIT_NUMBERS, "history")}
        _archive.write(path, "fit", {"phi": header, "objective": value.objective}, arrays)
    else:
        header, arrays = _pack_phi(value)
        _archive.write(path, "phi", {"phi": header}, arrays)


def load(path: Any, like: Any = None) -> Any:
    """Read what `save` wrote. `like` is an instance of your own Φ module, whose arrays are replaced."""
    header, arrays = _archive.read(path)
    kind = header["kind"]
    if kind not in ("run", "fit", "phi"):
        raise ValueError(f"{path} holds a {kind}. A checkpoint is resumed by passing it as `checkpoint=`.")
    try:
        if kind == "run":
            return _unpack_run(header, arrays)
        if header["phi"]["type"] == "custom" and like is None:
            raise _NeedsTemplate(
                f"{path} holds the arrays of a {header['phi']['name']}. Pass an instance of it as `like=`."
            )
        phi = _unpack_phi(header["phi"], arrays, like)
        if kind == "phi":
            return phi
        numbers = {name: float(arrays[name]) for name in _FIT_NUMBERS}
        return Fit(phi, history=arrays["history"], objective=header["objective"], **numbers)
    except _NeedsTemplate as error:
        raise ValueError(str(error)) from None
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


class _NeedsTemplate(Exception):
    pass


def _pack_network(network: Network) -> tuple[dict[str, Any], _Arrays]:
    arrays = {f"weights.{i}": w for i, w in enumerate(network.weights)} | {
        f"biases.{i}": b for i, b in enumerate(network.biases)
    }
    return {
        "layers": len(network.weights),
        "span": network.span,
        "centres": network.centres,
        "spreads": network.spreads,
    }, arrays


def _unpack_network(header: dict[str, Any], arrays: _Arrays, features: int, outputs: int) -> Network:
    weights, biases = ([arrays[f"{name}.{i}"] for i in range(header["layers"])] for name in ("weights", "biases"))
    sizes = [features + 1 + 2 * HARMONICS + len(header["centres"]), *map(len, biases[:-1]), outputs]
    expected = [shape for a, b in zip(sizes, sizes[1:], strict=False) for shape in ((b, a), (b,))]
    if [array.shape for pair in zip(weights, biases, strict=True) for array in pair] != expected:
        raise ValueError("the layers do not fit together")
    settings = (tuple(map(float, header[name])) for name in ("span", "centres", "spreads"))
    return Network(tuple(map(jnp.asarray, weights)), tuple(map(jnp.asarray, biases)), *settings)


def _pack_phi(phi: Any) -> tuple[dict[str, Any], _Arrays]:
    header = {"type": type(phi).__name__}
    if type(phi) in (Zero, Orthogonal):
        return header, {}
    if type(phi) is Neural:
        network, arrays = _pack_network(phi._network)
        return header | {"dim": phi.dim, "scales": phi._scales, "network": network}, arrays
    if type(phi) is FixedBasis and (phi.split is None or type(phi.split) is NeuralSplit):
        if phi.split is None:
            return header, {"basis": phi.basis}
        network, arrays = _pack_network(phi.split.network)
        return header | {"rate": phi.split.rate, "network": network}, arrays | {"basis": phi.basis}
    if type(phi) is Linear and phi._operator.is_constant:
        C = phi._operator.terms[0]
        arrays = (
            {"values": C.values, "rows": C.rows, "columns": C.columns}
            if isinstance(C, Sparse)
            else {"matrix": phi.matrix()}
        )
        return header | {"dim": phi.dim}, arrays
    leaves = [leaf for leaf in jax.tree.leaves(phi) if eqx.is_array_like(leaf)]
    if not callable(phi) or not leaves:
        raise TypeError(f"`save` takes a `Run`, a `Fit` or a Φ module with parameters, got {type(phi).__name__}")
    return {"type": "custom", "name": type(phi).__name__, "leaves": len(leaves)}, {
        f"leaf.{i}": a for i, a in enumerate(leaves)
    }


def _unpack_phi(header: dict[str, Any], arrays: _Arrays, like: Any) -> Any:
    kind = header["type"]
    if kind == "Neural":
        dim, m = int(header["dim"]), len(header["scales"])
        network = _unpack_network(header["network"], arrays, *network_ends(dim, m))
        return Neural._from_parts(network, dim, tuple(map(float, header["scales"])))
    if kind == "FixedBasis":
        if "network" not in header:
            return FixedBasis(arrays["basis"])
        return FixedBasis(
            arrays["basis"], NeuralSplit(_unpack_network(header["network"], arrays, 3, 1), float(header["rate"]))
        )
    if kind == "Linear":
        if "matrix" in arrays:
            return Linear(arrays["matrix"])
        return Linear(
            scipy.sparse.coo_array((arrays["values"], (arrays["rows"], arrays["columns"])), (header["dim"],) * 2)
        )
    if kind != "custom":
        return {"Zero": Zero, "Orthogonal": Orthogonal}[kind]()
    numbers, rest = eqx.partition(like, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(numbers)
    stored = [arrays[f"leaf.{i}"] for i in range(header["leaves"])]
    if list(map(np.shape, leaves)) != [array.shape for array in stored]:
        raise _NeedsTemplate(f"`like` must be a {header['name']} with arrays of shapes {[a.shape for a in stored]}")
    restored = [jnp.asarray(new) if eqx.is_array(old) else new.item() for old, new in zip(leaves, stored, strict=True)]
    return eqx.combine(jax.tree.unflatten(structure, restored), rest)


def _pack_run(run: Run) -> tuple[dict[str, Any], _Arrays]:
    names = run._layout.names
    if names is not None and not all(isinstance(name, str | int) for name in names):
        raise TypeError("to be saved, the keys of `observables` must be strings or integers")
    arrays = {name.lstrip("_"): getattr(run, name) for name in _RUN_ARRAYS}
    arrays["status"] = np.array(run.status, object).astype(str)
    arrays |= {} if run.rho is None else {"rho": run.rho}
    arrays |= {f"signature.{i}": part for i, part in enumerate(run._signature or ())}
    for name, kind in _RUN_GROUPS.items():
        if (group := getattr(run, name)) is not None:
            arrays |= {f"{name}.{field.name}": getattr(group, field.name) for field in dataclasses.fields(kind)}
    ntraj = None if run.ntraj == np.inf else run.ntraj
    return {"ntraj": ntraj, "names": names, "hermitian": run._layout.hermitian, "provenance": run.provenance}, arrays


def _unpack_run(header: dict[str, Any], arrays: _Arrays) -> Run:
    fields: dict[str, Any] = {name: arrays[name.lstrip("_")][()] for name in _RUN_ARRAYS}
    for name, kind in _RUN_GROUPS.items():
        keys = [f"{name}.{field.name}" for field in dataclasses.fields(kind)]
        fields[name] = kind(*(arrays[key] for key in keys)) if keys[0] in arrays else None
    if fields["_expect"].shape[-2:] != (len(header["hermitian"]), fields["ts"].shape[-1]):
        raise ValueError("the means do not match the observables and times")
    return Run(
        **fields,
        rho=arrays.get("rho"),
        ntraj=np.inf if header["ntraj"] is None else header["ntraj"],
        _code=np.vectorize(lambda text: Status(text).code)(arrays["status"])[()],
        _signature=tuple(arrays[f"signature.{i}"] for i in range(3)) if "signature.0" in arrays else None,
        _layout=Layout(None if header["names"] is None else tuple(header["names"]), tuple(header["hermitian"])),
        _provenance=json.dumps(header["provenance"]),
    )
