"""Combining independent runs of one problem, by adding their sums."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._numerics.types import AnyArray, Json, Tree
from ..errors import Status, warn
from .cautions import warn_of_bias, warn_of_tails, warn_of_truncation
from .estimate import Estimate
from .identity import Identity, same_times
from .packing import with_parameters
from .run import Records, Run, make_run

Result = TypeVar("Result")

_KINDS = "`runs` must be a non-empty list of results of `unravel`, or one of results of `steady_state`"


class Origin(NamedTuple):
    """What two results must agree in to be merged. `chosen` holds what a solver has worked out from the rest."""

    identity: Identity
    provenance: Json
    names: object
    ts: AnyArray
    chosen: dict[str, AnyArray]


@functools.singledispatch
def origin_of(result: Any, name: str) -> Origin:
    """The origin of a result, or a refusal that calls it `name`. A kind of result that merges registers itself here."""
    raise TypeError(_KINDS)


@functools.singledispatch
def combined(model: Any, results: Sequence[Any], provenance: Json) -> Any:
    """The sum of results of one origin. `model` is the one among them that knows most of its problem."""
    raise TypeError(_KINDS)


def merge(runs: Iterable[Result]) -> Result:
    """One result from runs of the same problem, Φ and step, made with different keys.

    Kept trajectories, jump records and currents are joined if every run has them. The distinct states of
    reverse-jump runs are not merged.

    Args:
        runs: results of `unravel`, or results of `steady_state`, fresh or loaded.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.merge(ro.unravel(model.eq, model.state, model.ts, key=key) for key in (1, 2)).ntraj
        20000
    """
    results = list(runs) if isinstance(runs, Iterable) else [runs]
    return merge_named(results, [f"run {number}" for number in range(len(results))])


def merge_named(results: Sequence[Any], names: Sequence[str]) -> Any:
    """`merge`, with the `names` that a refusal calls the results."""
    if len(set(map(type, results))) != 1:
        raise TypeError(_KINDS)
    origins = list(map(origin_of, results, names))
    model = max(range(len(origins)), key=lambda i: len(origins[i].identity.parts))
    for name, origin in zip(names, origins, strict=True):
        if differences := _differences(origins[model], origin):
            raise ValueError(
                f"{name} is not of the same problem as {names[model]}: it differs in {', '.join(differences)}"
            )
    coarsest = "single" if any(origin.provenance["precision"] == "single" for origin in origins) else "double"
    provenance = origins[model].provenance | {"streams": _distinct_streams(origins, names), "precision": coarsest}
    merged = combined(results[model], results, provenance)
    first = results[0].parameters
    shared = {name: first[name] for name in first if all(one.parameters.get(name) == first[name] for one in results)}
    return with_parameters(merged, shared) if results[model].parameters else merged


def _differences(ours: Origin, theirs: Origin) -> list[str]:
    """The names of what differs. Only the first kind of difference is given, since the later ones follow from it."""
    options = "negative_rates", "bond", "memory", "normalize", "feedback"
    kinds = (
        [name for name in options if ours.provenance.get(name) != theirs.provenance.get(name)],
        [] if same_times(ours.ts, theirs.ts) else ["ts"],
        ours.identity.differences(theirs.identity),
        [] if ours.provenance["phi"].split()[0] == theirs.provenance["phi"].split()[0] else ["phi"],
        [] if ours.names == theirs.names else ["observables"],
        [name for name, value in ours.chosen.items() if not _are_close(value, theirs.chosen[name])],
        [] if _steps_agree(ours.provenance, theirs.provenance) else ["dt"],
    )
    return next(filter(None, kinds), [])


def _steps_agree(ours: Json, theirs: Json) -> bool:
    """Whether the steps are equal, or differ for a reason that the user did not choose.

    Rounding may tip the default step from one precision to the other, and waiting times have no step at all.
    `automatic_step` is None where it is not known who chose the step.
    """
    waits = ours.get("waiting_times") or theirs.get("waiting_times")
    has_reason = waits or ours["precision"] != theirs["precision"]
    may_differ = theirs.get("automatic_step") is None or (theirs["automatic_step"] and has_reason)
    is_automatic = waits if ours.get("automatic_step") is None else ours["automatic_step"]
    return bool(is_automatic and may_differ) or _are_close(ours["dt"], theirs["dt"])


def _are_close(a: AnyArray, b: AnyArray) -> bool:
    """Whether two choices of a solver are the same, to the rounding of single precision."""
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 3e-5, 0)


def _distinct_streams(origins: Sequence[Origin], names: Sequence[str]) -> list[Json]:
    owners: dict[tuple[int, ...], str] = {}
    for origin, name in zip(origins, names, strict=True):
        for key in (tuple(stream["key"]) for stream in origin.provenance["streams"]):
            if key in owners:
                raise ValueError(
                    f"{owners[key]} and {name} have the same key, so they repeat each other's trajectories. "
                    "Give each its own `key`."
                )
            owners[key] = name
    return [stream for origin in origins for stream in origin.provenance["streams"]]


@origin_of.register
def _(run: Run, name: str) -> Origin:
    if run._identity is None:
        raise ValueError(f"{name} was made under `jit`, `vmap` or `grad`, so its problem cannot be identified")
    run._identity.check_known(name)
    if run.status not in (Status.OK, Status.TIME_LIMIT):
        raise ValueError(f"{name} failed with status {run.status}, and cannot be merged")
    if run.ntraj == np.inf:
        raise ValueError(f"{name} is the infinite ensemble, which has no sampling error to reduce")
    return Origin(run._identity, run.provenance, run._layout.names, run.ts, {})


@combined.register
def _(model: Run, results: Sequence[Any], provenance: Json) -> Run:
    each = [run._sums for run in results]
    each = each if all("rho" in sums for sums in each) else [sums.with_parts(rho=None) for sums in each]
    found = Estimate(functools.reduce(operator.add, each))
    records = Records(
        trajectories=_joined([run.trajectories for run in results]),
        jumps=_joined([run.jump_records for run in results]),
        currents=_joined([run.currents for run in results]),
        ensemble=model.ensemble if len(results) == 1 else None,
    )
    merged = make_run(found.sums, records, model.ts, model.dt, model._layout, model._identity, provenance)
    warn_of_bias(merged.step_error, model.dt, 0, merged.ntraj)
    if found.sums.members > 1:
        # Each part has had its own warning about its mass.
        warn_of_tails(found.error_bar_inputs, found.mean("observables"), 0, float(found.sums.samples))
    warn_of_truncation(merged.truncation_error, found.resolution())
    if "window_bias" in found.sums:
        visible = 2 * found.reported()[1] + 1e-12 * abs(found.mean("observables"))
        if (abs(found.mean("window_bias")) > visible).any():
            warn("the bias of `memory`, in `run.bias`, exceeds the error bars of the merged run.")
    return merged


def _joined(parts: Sequence[Tree]) -> Tree | None:
    """The records of all runs, if each has them in the same shape."""
    shapes = {tuple(leaf.shape[1:] for leaf in jax.tree.leaves(part)) for part in parts}
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if len(shapes) == 1 else None
