"""Combining independent runs of one problem."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._numerics.types import AnyArray, Json, Tree
from ..errors import Status, warn
from .cautions import warn_of_bias, warn_of_tails, warn_of_truncation
from .failure import Failure
from .identity import Identity, same_times
from .packing import with_parameters
from .run import Estimate, Run, Tallies, make_run
from .statistics import Divisor, Moments, Scatter
from .steady import Steady, combined_steady, sample_of

Result = TypeVar("Result", Run, Steady)


class _Origin(NamedTuple):
    """What two results must agree in. `ts` sets what the identity covers, and `chosen` follows from that."""

    identity: Identity
    provenance: Json
    names: object
    ts: AnyArray
    chosen: dict[str, AnyArray]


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
    results = [runs] if isinstance(runs, Run | Steady) else list(runs)
    return merge_named(results, [f"run {number}" for number in range(len(results))])


def merge_named(results: Sequence[Any], names: Sequence[str]) -> Any:
    """`names` are what a refusal calls them."""
    kinds = set(map(type, results))
    if len(kinds) != 1 or not kinds <= _KINDS.keys():
        raise TypeError("`runs` must be a non-empty list of results of `unravel`, or one of results of `steady_state`")
    origin_of, combined = _KINDS[kinds.pop()]
    origins = list(map(origin_of, results, names))
    # All are compared with the one that knows most of its problem.
    model = max(range(len(origins)), key=lambda i: len(origins[i].identity.parts))
    for name, origin in zip(names, origins, strict=True):
        if differences := _differences(origins[model], origin):
            raise ValueError(
                f"{name} is not of the same problem as {names[model]}: it differs in {', '.join(differences)}"
            )
    coarsest = "single" if any(origin.provenance["precision"] == "single" for origin in origins) else "double"
    record = origins[model].provenance | {"streams": _distinct_streams(origins, names), "precision": coarsest}
    merged = combined(results, results[model], record)
    first = results[0].parameters
    shared = {name: first[name] for name in first if all(one.parameters.get(name) == first[name] for one in results)}
    return with_parameters(merged, shared) if results[model].parameters else merged


def _origin_of_run(run: Run, name: str) -> _Origin:
    if run._identity is None:
        raise ValueError(f"{name} was made under `jit`, `vmap` or `grad`, so its problem cannot be identified")
    run._identity.check_known(name)
    if run.status not in (Status.OK, Status.TIME_LIMIT):
        raise ValueError(f"{name} failed with status {run.status}, and cannot be merged")
    if run.ntraj == np.inf:
        raise ValueError(f"{name} is the infinite ensemble, which has no sampling error to reduce")
    return _Origin(run._identity, run.provenance, run._layout.names, run.ts, {})


def _origin_of_steady(steady: Steady, name: str) -> _Origin:
    if steady.ntraj == np.inf:
        raise ValueError(f"{name} is from the density matrix, and has no sampling error to reduce")
    _, averaging, layout, identity, record = sample_of(steady)
    times: dict[str, AnyArray] = {"burn_in": np.asarray(averaging.burn_in), "memory": averaging.windows}
    return _Origin(identity, record, layout.names, np.zeros(0), times)


def _differences(ours: _Origin, theirs: _Origin) -> list[str]:
    """The first kind that is found, since the later kinds follow from the earlier."""
    options = "negative_rates", "bond", "memory", "normalize", "feedback"
    # A run that does not say how its step was chosen goes with any default step. Rounding may tip that choice.
    may_differ = "automatic_step" not in theirs.provenance or (
        theirs.provenance["automatic_step"] and ours.provenance["precision"] != theirs.provenance["precision"]
    )
    # Waiting times have no step, and go with any that was not the user's choice.
    waits = any(origin.provenance.get("waiting_times") for origin in (ours, theirs))
    may_differ = may_differ or (waits and theirs.provenance["automatic_step"])
    any_step = ours.provenance.get("automatic_step", waits) and may_differ
    kinds = (
        [name for name in options if ours.provenance.get(name) != theirs.provenance.get(name)],
        [] if same_times(ours.ts, theirs.ts) else ["ts"],
        ours.identity.differences(theirs.identity),
        [] if ours.provenance["phi"].split()[0] == theirs.provenance["phi"].split()[0] else ["phi"],
        [] if ours.names == theirs.names else ["observables"],
        [name for name, value in ours.chosen.items() if not _are_close(value, theirs.chosen[name])],
        [] if any_step or _are_close(ours.provenance["dt"], theirs.provenance["dt"]) else ["dt"],
    )
    return next(filter(None, kinds), [])


def _are_close(a: AnyArray, b: AnyArray) -> bool:
    """For what a solver has chosen, in either precision."""
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 3e-5, 0)


def _distinct_streams(origins: Sequence[_Origin], names: Sequence[str]) -> list[Json]:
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


class _Shares(NamedTuple):
    """The trajectories, or pairs, of each run. Those of a reverse-jump run are not `independent`."""

    counts: np.ndarray
    independent: bool

    def average(self, values: Sequence[Any]) -> Any:
        """None unless every run has a value."""
        return None if any(value is None for value in values) else np.average(np.array(values), 0, self.counts)

    def error(self, means: Sequence[AnyArray], errors: Sequence[AnyArray]) -> AnyArray:
        if not self.independent:
            return np.sqrt(np.tensordot((self.counts / self.counts.sum()) ** 2, np.square(errors), 1))
        rows = zip(self.counts, means, errors, strict=True)
        parts = (Moments(n, mean, np.nan_to_num(error) ** 2 * n * (n - 1)) for n, mean, error in rows)
        return functools.reduce(Moments.merge, parts).standard_error()

    def scatter(self, means: Sequence[AnyArray], parts: Sequence[Scatter]) -> Scatter:
        error, lowest, highest, reach, chance, grain, flips = zip(*parts, strict=True)
        extremes = np.min(lowest, 0), np.max(highest, 0), np.max(reach, 0)
        return Scatter(self.error(means, error), *extremes, self.average(chance), np.max(grain, 0), self.average(flips))

    def tallies(self, runs: Sequence[Run]) -> Tallies:
        masses = [run.negative_mass for run in runs]
        return Tallies(
            mass=self.average(masses),
            mass_error=self.error(masses, [run.negative_mass_stderr for run in runs]),
            reverse_jumps=self.average([run.reverse_jumps for run in runs]),
            direct_jumps=self.average([run.direct_jumps for run in runs]),
            ess=sum(run.ntraj for run in runs) / self.average([run.ntraj / run.ess for run in runs]),
        )


def _undivided(run: Run) -> tuple[AnyArray, AnyArray | None]:
    """The real rows of the means, and ρ, as they were before `normalize`."""
    weight = np.ones(len(run.ts)) if run._divisor is None else run._divisor.mean
    return run._layout.separate(run._expect) * weight, None if run.rho is None else run.rho * weight[:, None, None]


def _joined(parts: Sequence[Tree]) -> Tree | None:
    shapes = {tuple(leaf.shape[1:] for leaf in jax.tree.leaves(part)) for part in parts}
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if len(shapes) == 1 else None


def _combined_runs(runs: Sequence[Run], model: Run, record: Json) -> Run:
    def each(name: str) -> list[Any]:
        return [getattr(run, name) for run in runs]

    members = 1 + record.get("pairs", False)
    shares = _Shares(np.array(each("ntraj"), float) / members, independent=record["negative_rates"] != "reverse")
    means, densities = zip(*map(_undivided, runs), strict=True)
    found = Estimate(
        ntraj=sum(each("ntraj")),
        means=shares.average(means),
        scatter=shares.scatter(means, each("_scatter")),
        tallies=shares.tallies(runs),
        bias=shares.average(each("step_error")),
        failure=Failure(),
        rho=shares.average(densities),
        divisor=model._divisor and _merged_divisor(each("_divisor"), means, shares.counts),
        window_bias=shares.average(each("_window_bias")),
        truncation=shares.average(each("_truncation")),
        trajectories=_joined(each("trajectories")),
        jump_records=_joined(each("jump_records")),
        currents=_joined(each("currents")),
        ensemble=model.ensemble if len(runs) == 1 else None,
        members=members,
    )
    merged = make_run(found, model.ts, model.dt, model._layout, model._identity, record)
    warn_of_bias(found.bias, model.dt, 0, found.ntraj)
    if members > 1:
        warn_of_tails(found.scatter, found.means, 0, found.ntraj / 2)  # Each part has been warned of its mass.
    warn_of_truncation(merged.truncation_error, found.resolution())
    if (
        found.window_bias is not None
        and (np.abs(found.window_bias) > 2 * found.reported()[1] + 1e-12 * abs(found.means)).any()
    ):
        warn("the bias of `memory`, in `run.bias`, exceeds the error bars of the merged run.")
    return merged


def _merged_divisor(parts: Sequence[Divisor], means: Sequence[AnyArray], counts: np.ndarray) -> Divisor:
    weights = np.array([part.mean for part in parts])
    mean = np.average(weights, 0, counts)

    def covariance(within: Sequence[AnyArray], values: np.ndarray) -> np.ndarray:
        gaps = values - np.average(values, 0, counts)
        rows = zip(counts, within, gaps, weights - mean, strict=True)
        sums = np.sum([n * (n - 1) * own + n * gap * other for n, own, gap, other in rows], axis=0)
        return sums / (counts.sum() * (counts.sum() - 1))

    variance = covariance([part.variance for part in parts], weights)
    return Divisor(mean, variance, covariance([part.covariance for part in parts], np.array(means)))


_KINDS: dict[type, tuple[Callable[..., _Origin], Callable[..., Any]]] = {
    Run: (_origin_of_run, _combined_runs),
    Steady: (_origin_of_steady, lambda results, _, record: combined_steady(list(map(sample_of, results)), record)),
}
