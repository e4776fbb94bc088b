"""Brings files of formats 1 to 3 into the present format, as they are read. The numbers here describe those formats.

Formats 1 and 2 know a problem by a *signature*, which cannot tell some problems apart. It is not read: such a file
gets an identity that matches nothing, until `ro.migrate` makes it one that matches all.
"""

from typing import TypeAlias

import numpy as np

from ._numerics.types import Json

Arrays: TypeAlias = dict[str, np.ndarray]

UNKNOWN, VOUCHED = "unknown", "vouched"
"""The only part of such an identity, before and after."""
_JUMPS, _ADDED, _OBSERVABLES = 2, 5, 7
"""Columns of the sums of a run. Format 2 added two: the expected number of jumps, and the weight."""


def migrated(header: Json, arrays: Arrays, version: int) -> tuple[Json, Arrays]:
    if header["kind"] in ("correlation", "spectrum"):
        return header, arrays | {"truncation_error": np.full(arrays["expect"].shape, np.nan)}
    if header["kind"] == "steady state":
        return header, arrays | {"averaging.size": np.array(1.0)}
    if version == 3:
        return header, _without_signatures(arrays)
    if header["kind"] == "run":
        return header, _run(header, arrays)
    if header["kind"].endswith("checkpoint"):
        header, arrays = _checkpoint_of_format_1(header, arrays) if version == 1 else (header, arrays)
        return header, arrays | _unknown(*(f"{name[7:]}." for name in arrays if name.startswith("limits.")))
    header["phi"].setdefault("cut", 0)
    unknown = "mass_before", "mass_after", "sampling_cost_before", "sampling_cost_after"
    return header, dict.fromkeys(unknown, np.array(np.nan)) | arrays


def _unknown(*members: str) -> Arrays:
    return {f"identity.{member}{UNKNOWN}": np.zeros((2, 0)) for member in members}


def _without_signatures(arrays: Arrays) -> Arrays:
    """Format 3 has them beside its identity, with a slash in their names. An older run that it saved has no more."""
    kept = {name: array for name, array in arrays.items() if not (name.startswith("identity.") and "/" in name)}
    return (
        kept | _unknown("") if len(kept) < len(arrays) and "identity.state" not in kept and "expect" in kept else kept
    )


def _run(header: Json, arrays: Arrays) -> Arrays:
    """Format 1 kept the plain standard error alone, and format 2 lacks the kinds of event."""

    def real_rows(values: np.ndarray) -> np.ndarray:
        return values if all(header["hermitian"]) else np.concatenate([np.real(values), np.imag(values)], axis=-2)

    means = real_rows(arrays["expect"])
    jumps = arrays["direct_jumps"] + arrays["reverse_jumps"]
    scatter = {"error": real_rows(arrays["stderr"]), "lowest": means, "highest": means, "chance": jumps}
    scatter |= {"reach": np.zeros(means.shape), "grain": np.zeros(means.shape), "flips": np.zeros(jumps.shape)}
    identity = _unknown("") if "signature.0" in arrays else {}
    return {f"scatter.{name}": part for name, part in scatter.items()} | arrays | identity


def _checkpoint_of_format_1(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """In format 2. It has even steps, the save times after each signature, and every array of Φ in training."""
    settings = header["identity"] | {"cut": False, "trains_every_array": True}
    state = [arrays[f"state.{i}"] for i in range(sum(name.startswith("state.") for name in arrays))]
    state = _with_all_sums(*state) if header["kind"] == "sampling checkpoint" else state
    new = {"ts": arrays["signature.3"]} | {f"state.{i}": leaf for i, leaf in enumerate(state)}
    for member in range(sum(name.startswith("signature.") for name in arrays) // 4):
        new |= {f"changes.{member}": np.zeros(0), f"limits.{member}": np.array([settings["dt"]])}
    return header | {"identity": settings}, arrays | new


def _with_all_sums(count: np.ndarray, mean: np.ndarray, squares: np.ndarray, *rest: np.ndarray) -> list[np.ndarray]:
    """The jumps stand in for their expected number, 1 for the weight, and the means for the extremes."""
    mean = np.insert(mean, [_ADDED] * 2, np.column_stack([mean[:, _JUMPS], np.ones(len(mean))]), axis=1)
    return [count, mean, np.insert(squares, [_ADDED] * 2, 0, axis=1), *rest, *[mean[:, _OBSERVABLES:]] * 2]
