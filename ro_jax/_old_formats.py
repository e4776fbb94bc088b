"""Brings files of formats 1 to 3 into the present format, as they are read. The numbers here describe those formats.

Formats 1 and 2 know a problem by a *signature*: a list of arrays, of which format 1 has the first three. It becomes the
parts "1/…" and "2/…" of an identity. `planning/identifying/old_signature.py` gives a new run the same parts.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ._numerics.types import Json

Arrays: TypeAlias = dict[str, np.ndarray]

_SIGNATURE = ("equation", "state", "observables", "parameters", "equation.integrals", "observables.later", "phi")
_JUMPS, _ADDED, _OBSERVABLES = 2, 5, 7
"""Columns of the sums of a run. Format 2 added two: the expected number of jumps, and the weight."""


def migrated(header: Json, arrays: Arrays, version: int) -> tuple[Json, Arrays]:
    if header["kind"] in ("correlation", "spectrum"):
        return header, arrays | {"truncation_error": np.full(arrays["expect"].shape, np.nan)}
    if header["kind"] == "steady state":
        return header, arrays | {"averaging.size": np.array(1.0)}
    if version == 3:
        return header, arrays
    if header["kind"] == "run":
        return header, _run(header, arrays)
    if header["kind"].endswith("checkpoint"):
        header, arrays = _checkpoint_of_format_1(header, arrays) if version == 1 else (header, arrays)
        return header, _checkpoint(header["identity"], arrays)
    header["phi"].setdefault("cut", 0)
    unknown = "mass_before", "mass_after", "sampling_cost_before", "sampling_cost_after"
    return header, dict.fromkeys(unknown, np.array(np.nan)) | arrays


def compared_within(values: object, tolerance: float) -> np.ndarray:
    """As a file holds a fingerprint. The `tolerance` is a share of the largest entry."""
    numbers = np.asarray(values, complex).flatten().view(float)
    return np.stack([numbers, np.full(len(numbers), tolerance * abs(numbers[np.isfinite(numbers)]).max(initial=0))])


def old_parts(signature: Sequence[np.ndarray], label: str, tolerance: float) -> Arrays:
    """`label` is the name of Φ and a digest. Format 1's digest of a user's code cannot be made again."""
    loose = max(100 * tolerance, 1e-7)
    pairs = zip(_SIGNATURE, signature, [tolerance] * 4 + [loose] * 3, strict=False)
    parts = {name: compared_within(values, allowed) for name, values, allowed in pairs}
    name, whole = (compared_within(list(text.encode()), 0) for text in (label.rpartition(" ")[0], label))
    first = {f"1/{part}": parts[part] for part in _SIGNATURE[:3]} | {"1/phi.name": name}
    if "phi" not in parts or not parts["phi"].size:
        first["1/phi.label"] = whole
    return first | {f"2/{part}": values for part, values in (parts | {"phi.label": whole}).items() if "phi" in parts}


def _identity(arrays: Arrays, member: str, label: str, tolerance: float) -> Arrays:
    names = (f"signature.{member}{i}" for i in range(len(_SIGNATURE)))
    signature = [arrays[name] for name in names if name in arrays]
    parts = old_parts(signature, label, tolerance) if signature else {}
    return {f"identity.{member}{name}": part for name, part in parts.items()}


def _run(header: Json, arrays: Arrays) -> Arrays:
    """Format 1 kept the plain standard error alone, and format 2 lacks the kinds of event."""

    def real_rows(values: np.ndarray) -> np.ndarray:
        return values if all(header["hermitian"]) else np.concatenate([np.real(values), np.imag(values)], axis=-2)

    record = header["provenance"]
    means = real_rows(arrays["expect"])
    jumps = arrays["direct_jumps"] + arrays["reverse_jumps"]
    scatter = {"error": real_rows(arrays["stderr"]), "lowest": means, "highest": means, "chance": jumps}
    scatter |= {"reach": np.zeros(means.shape), "grain": np.zeros(means.shape), "flips": np.zeros(jumps.shape)}
    identity = _identity(arrays, "", record["phi"], 1e-9 if record["precision"] == "double" else 3e-5)
    return {f"scatter.{name}": part for name, part in scatter.items()} | arrays | identity


def _checkpoint(settings: Json, arrays: Arrays) -> Arrays:
    rounding = float(np.finfo(settings["precision"]).eps)
    for member in range(sum(name.startswith("limits.") for name in arrays)):
        arrays |= _identity(arrays, f"{member}.", settings["phi"], 1e3 * rounding)
    if "optimizer" in arrays:
        arrays["identity.0.2/optimizer"] = compared_within(arrays["optimizer"], rounding**0.5)
    return arrays


def _checkpoint_of_format_1(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """In format 2. It has even steps, the save times after each signature, and every array of Φ in training."""
    settings = header["identity"] | {"cut": False, "trains_every_array": True}
    state = [arrays[f"state.{i}"] for i in range(sum(name.startswith("state.") for name in arrays))]
    state = _with_all_sums(*state) if header["kind"] == "sampling checkpoint" else state
    new = {"ts": arrays["signature.3"]} | {f"state.{i}": leaf for i, leaf in enumerate(state)}
    for member in range(sum(name.startswith("signature.") for name in arrays) // 4):
        new |= {f"signature.{member}.{i}": arrays[f"signature.{4 * member + i}"] for i in range(3)}
        new |= {f"changes.{member}": np.zeros(0), f"limits.{member}": np.array([settings["dt"]])}
    return header | {"identity": settings}, new


def _with_all_sums(count: np.ndarray, mean: np.ndarray, squares: np.ndarray, *rest: np.ndarray) -> list[np.ndarray]:
    """The jumps stand in for their expected number, 1 for the weight, and the means for the extremes."""
    mean = np.insert(mean, [_ADDED] * 2, np.column_stack([mean[:, _JUMPS], np.ones(len(mean))]), axis=1)
    return [count, mean, np.insert(squares, [_ADDED] * 2, 0, axis=1), *rest, *[mean[:, _OBSERVABLES:]] * 2]
