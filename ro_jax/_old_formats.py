"""Converts a file of an earlier format into the present one, as it is read. Nothing else knows of those formats.

Each function takes a file one format further. The names and the numbers in here describe the old formats, and so must
not be shared with the rest of the package, whose own may change.
"""

import contextlib
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ._numerics.types import Json

Arrays: TypeAlias = dict[str, np.ndarray]
File: TypeAlias = tuple[Json, Arrays]

_COLUMNS = "negative_mass", "reverse_jumps", "jumps", "squared_weight", "step_bias", "expected_jumps", "weight"
"""The first columns of the sums in a sampling checkpoint of formats 2 to 4. The observables follow them."""
_FAILURE = "failure.code", "failure.time", "failure.value"


def converted(header: Json, arrays: Arrays, version: int) -> File:
    for convert in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        header, arrays = convert(header, arrays)
    return header, arrays


def _from_format_1(header: Json, arrays: Arrays) -> File:
    if header["kind"] == "run":
        return header, _plain_scatter(header, arrays) | arrays
    if header["kind"].endswith("checkpoint"):
        return _checkpoint_from_format_1(header, arrays)
    header["phi"].setdefault("cut", 0)
    return header, _missing("mass_before", "mass_after", "sampling_cost_before", "sampling_cost_after") | arrays


def _missing(*names: str) -> Arrays:
    return dict.fromkeys(names, np.array(np.nan))


def _real_rows(header: Json, values: np.ndarray) -> np.ndarray:
    return values if all(header["hermitian"]) else np.concatenate([np.real(values), np.imag(values)], axis=-2)


def _plain_scatter(header: Json, arrays: Arrays) -> Arrays:
    """A run of format 1 kept its standard errors alone."""
    means = _real_rows(header, arrays["expect"])
    jumps = arrays["direct_jumps"] + arrays["reverse_jumps"]
    scatter = {"error": _real_rows(header, arrays["stderr"]), "lowest": means, "highest": means, "chance": jumps}
    return {f"scatter.{name}": part for name, part in (scatter | {"reach": np.zeros(means.shape)}).items()}


def _checkpoint_from_format_1(header: Json, arrays: Arrays) -> File:
    """It has even steps, and the save times after each signature. Its networks have no cut."""
    settings = header["identity"] | {"cut": False}
    state = _state(arrays)
    if header["kind"] == "sampling checkpoint":
        # The jumps stand in for their expected number, 1 for the weight, and the means for the extremes.
        count, mean, squares, *rest = state
        mean = np.insert(mean, [5, 5], np.column_stack([mean[:, 2], np.ones(len(mean))]), axis=1)
        state = [count, mean, np.insert(squares, [5, 5], 0, axis=1), *rest, *[mean[:, len(_COLUMNS) :]] * 2]
    new = {"ts": arrays["signature.3"]} | {f"state.{i}": leaf for i, leaf in enumerate(state)}
    for member in range(sum(name.startswith("signature.") for name in arrays) // 4):
        new |= {f"changes.{member}": np.zeros(0), f"limits.{member}": np.array([settings["dt"]])}
    return header | {"identity": settings}, arrays | new


def _from_format_2(header: Json, arrays: Arrays) -> File:
    """Formats 1 and 2 know a problem by a *signature*, which cannot tell some problems apart.

    It is not read. Such a file gets an identity that matches nothing, until `ro.migrate` makes it one that matches all.
    """
    if header["kind"] == "run":
        grain, flips = np.zeros_like(arrays["scatter.reach"]), np.zeros_like(arrays["ess"])
        events = {"scatter.grain": grain, "scatter.flips": flips}
        return header, events | arrays | (_unknown("") if "signature.0" in arrays else {})
    members = (name.removeprefix("limits.") for name in arrays if name.startswith("limits."))
    return header, arrays | _unknown(*(f"{member}." for member in members))


def _unknown(*members: str) -> Arrays:
    return {f"identity.{member}unknown": np.zeros((2, 0)) for member in members}


def _from_format_3(header: Json, arrays: Arrays) -> File:
    if header["kind"] in ("correlation", "spectrum"):
        return header, arrays | {"truncation_error": np.full(arrays["expect"].shape, np.nan)}
    if header["kind"] == "steady state":
        return header, arrays | {"averaging.size": np.array(1.0)}
    # Format 3 has the signatures beside its identity, with a slash in their names. An older run that it saved has
    # nothing else.
    kept = {name: array for name, array in arrays.items() if not (name.startswith("identity.") and "/" in name)}
    has_only_signatures = len(kept) < len(arrays) and "identity.state" not in kept and "expect" in kept
    return header, kept | (_unknown("") if has_only_signatures else {})


def _from_format_4(header: Json, arrays: Arrays) -> File:
    """Format 5 names the arrays of a checkpoint, and keeps the sums of a run in place of its plain error bars."""
    kind, state = header["kind"], _state(arrays)
    kept = {name: a for name, a in arrays.items() if not name.startswith(("state.", "scatter.", "divisor."))}
    if kind == "run":
        can_merge = header["ntraj"] is not None and any(name.startswith("identity.") for name in arrays)
        with np.errstate(all="ignore"):
            return header, kept | (_sums(_sums_of_run(header, arrays)) if can_merge else {})
    if kind == "steady state" and header["provenance"] is not None:
        pairs = [arrays[f"pairs.{name}"] for name in ("count", "mean", "second", "third")]
        others = [arrays[f"others.{name}"] for name in ("squared_weight", "step_bias", "truncation")]
        return header, kept | _sums(_sums_of_steady_state([*pairs, *others]))
    if kind == "sampling checkpoint":
        return header, kept | _sums(_sums_of_sampling(header["identity"], state))
    if kind == "steady-state checkpoint":
        return header, kept | _sums(_sums_of_steady_state(state))
    if kind == "learning checkpoint":
        return header, kept | _training(state)
    if kind == "fit":
        figures = "floor", "variance_before", "variance_after", "time_each_before", "time_each_after", "seconds"
        return header, _missing(*figures) | arrays
    return header, arrays


def _state(arrays: Arrays) -> list[np.ndarray]:
    """The arrays of a checkpoint, which formats 1 to 4 know by their position."""
    return [arrays[f"state.{i}"] for i in range(sum(name.startswith("state.") for name in arrays))]


def _sums(arrays: Arrays) -> Arrays:
    return {f"sums.{name}": np.asarray(array) for name, array in arrays.items()}


def _sums_of_sampling(settings: Json, state: list[np.ndarray]) -> Arrays:
    names = ["count", "mean", "squares", *["rho.mean"] * settings["save_rho"], *_FAILURE]
    names += ["extremes.lowest", "extremes.highest", *["products"] * bool(settings.get("normalize"))]
    names += ["again", "shorter_window.mean", "shorter_window.squares"] * bool(settings.get("memory"))
    names += ["truncation.mean"] * bool(settings.get("bond"))
    sums = dict(zip(names, state, strict=True))
    sums.pop("again", None)
    observables = np.s_[:, len(_COLUMNS) :]
    for field in ("mean", "squares"):
        columns = sums.pop(field)
        sums |= {f"{name}.{field}": columns[:, i] for i, name in enumerate(_COLUMNS)}
        sums[f"observables.{field}"] = columns[observables]
    return sums | (_with_weight(sums, sums.pop("products")[observables]) if "products" in sums else {})


def _with_weight(sums: Arrays, products: np.ndarray) -> Arrays:
    weights = np.broadcast_to(sums["weight.mean"][:, None], products.shape)
    return {
        "with_weight.first": sums["observables.mean"],
        "with_weight.second": weights,
        "with_weight.products": products,
    }


def _sums_of_steady_state(state: list[np.ndarray]) -> Arrays:
    """A finished steady state has the first seven of them."""
    names = "count", "time_averages.mean", "time_averages.second", "time_averages.third"
    names += "squared_weight.mean", "step_bias.mean", "truncation.mean", "first_averages.total", *_FAILURE
    return dict(zip(names, state, strict=False))


def _sums_of_run(header: Json, arrays: Arrays) -> Arrays:
    """The sums of squares are rebuilt from the standard errors."""
    count, provenance = float(header["ntraj"]), header["provenance"]
    members = 2 if provenance.get("pairs") else 1
    to_squares = count * (count / members - 1)
    weight, squared_weight = arrays.get("divisor.mean", np.ones(len(arrays["ts"]))), count / arrays["ess"]
    sums = {
        "count": count,
        "observables.mean": (_real_rows(header, arrays["expect"]) * weight).T,
        "negative_mass.mean": arrays["negative_mass"],
        "extremes.lowest": arrays["scatter.lowest"].T,
        "extremes.highest": arrays["scatter.highest"].T,
        "jumps.mean": arrays["direct_jumps"] + arrays["reverse_jumps"],
        "reverse_jumps.mean": arrays["reverse_jumps"],
        "expected_jumps.mean": arrays["scatter.chance"],
        "sign_flips.mean": arrays["scatter.flips"],
        "squared_weight.mean": squared_weight,
        "ranges.largest": (arrays["scatter.reach"] / squared_weight**0.5).T,
        "grains.largest": (arrays["scatter.grain"] / squared_weight**0.5).T,
        "start_chance.largest": 0.0,
        "step_error.mean": arrays["step_error"],
        **dict(zip(_FAILURE, (0, np.inf, 0.0), strict=True)),
    }
    for name, error in (("observables", arrays["scatter.error"].T), ("negative_mass", arrays["negative_mass_stderr"])):
        if provenance["negative_rates"] == "reverse":
            sums[f"{name}.variance_of_total"] = (count * error) ** 2
        else:
            sums[f"{name}.squares"] = np.nan_to_num(error) ** 2 * to_squares
    sums |= {f"{name}.mean": arrays[name].T for name in ("window_bias", "truncation") if name in arrays}
    sums |= {"rho.mean": arrays["rho"] * weight[:, None, None]} if "rho" in arrays else {}
    if "divisor.mean" in arrays:
        sums |= {"weight.mean": weight, "weight.squares": arrays["divisor.variance"] * to_squares}
        sums |= _with_weight(sums, arrays["divisor.covariance"].T * to_squares)
    return sums


def _training(state: list[np.ndarray]) -> Arrays:
    """In order, the state is: the updates done, k parameters, the optimiser's arrays, the history, the best k
    parameters, and their objective. No file says what k is, but the shapes before the history repeat after it.
    """
    done, *middle, best_objective = state
    shapes = [array.shape for array in middle]

    def fits(k: int) -> bool:
        history = middle[-k - 1]
        is_history = history.ndim == 1 and len(history) >= done and np.isnan(history[int(done) :]).all()
        return bool(shapes[:k] == shapes[-k:] and is_history and history.dtype == float)

    k = max(filter(fits, range(1, (len(middle) + 1) // 2)))
    groups = {"parameters": middle[:k], "optimizer": middle[k : -k - 1], "best_parameters": middle[-k:]}
    arrays = {f"{name}.{i}": array for name, group in groups.items() for i, array in enumerate(group)}
    arrays |= {"updates": done, "history": middle[-k - 1], "best_objective": best_objective}
    return {f"training.{name}": array for name, array in arrays.items()}


def axis_of_names(folder: Path) -> Json:
    """A sweep of formats 1 to 3 has one axis and no `sweep.json`. Its files' names give the values to 12 digits."""
    pairs = {tuple(file.stem.split("=", 1)) for suffix in ("npz", "ckpt") for file in folder.glob(f"[!.]*=*.{suffix}")}
    names = sorted({name for name, _ in pairs})
    if len(names) != 1:
        fault = f"holds sweeps over {' and '.join(names)}. Give each its own folder" if names else "holds no sweep"
        raise ValueError(f"{folder} has no sweep.json, and {fault}.")

    def value_of(text: str) -> object:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
        return text

    return {"names": names, "values": [[value_of(text)] for _, text in sorted(pairs)], "rounded": True}


def converted_axis(axis: Json, version: int) -> Json:
    """In the `sweep.json` of format 4, a complex value is a text with 12 digits."""

    def restored(value: object) -> object:
        with contextlib.suppress(ValueError):
            if isinstance(value, str) and f"{(number := complex(value)):.12g}" == value:
                return [number.real, number.imag]
        return value

    if version != 4:
        return axis
    values = [list(map(restored, row)) for row in axis["values"]]
    return axis | {"values": values, "rounded": values != axis["values"]}
