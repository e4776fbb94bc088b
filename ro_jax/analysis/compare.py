"""Which unraveling reaches an error soonest, by short runs of each."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_key, as_positive, check_concrete
from ..density_matrix.solution import Solution
from ..density_matrix.solve import solve_master
from ..equation.master import MasterEquation, has_rate_matrix, site_dims
from ..equation.types import KeyLike, ObservablesLike, StateLike, TimesLike
from ..errors import AccuracyWarning, UnravelingError
from ..phi.base import PhiLike
from ..phi.counting import Counting
from ..phi.custom import as_given, name_of, wrapped
from ..phi.diffusive import Diffusive
from ..planning.problem import prepare
from ..results.merging import merge
from ..results.run import Run
from ..results.sums import Sums
from ..solvers.calls import solver
from ..solvers.unravel import unravel

Result = TypeVar("Result")

_LARGEST_DENSITY = 256
"""Beyond this dimension, a run of `solve_master` is no longer short."""
_FEWEST_SITES, _LEAST_BOND = 6, 4
"""For a density matrix in MPS form. On fewer sites the whole one is quick."""
_FEW_EVENTS = 1.25
"""A variance rests on few events if allowing for those not seen makes it larger by this factor."""
_FEW_TRAJECTORIES = 50
"""With fewer, even a normal sample leaves its variance uncertain by a fifth."""


class Row(NamedTuple):
    """One way to solve the problem. What does not apply is NaN.

    Attributes:
        name: that of the Φ, or "solve_master", perhaps with its bond.
        phi: the Φ, or None.
        variance: the squared error bar times the number of trajectories, at its largest over observables and times.
        time_each: the seconds that one more trajectory adds to a run.
        time: the seconds to reach the error, without compilation.
        ntraj: how many trajectories these figures come from.
        few_events: whether the variance rests on few events. It may then be far off.
        remarks: the warnings of the run, or why it was refused.
    """

    name: str
    phi: PhiLike | None
    variance: float = math.nan
    time_each: float = math.nan
    time: float = math.nan
    ntraj: int = 0
    few_events: bool = False
    remarks: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        rows: a `Row` for each name, from the soonest to the latest.
        error: the standard error that the times are for.
    """

    rows: dict[str, Row]
    error: float

    @property
    def best(self) -> PhiLike | None:
        """The Φ that is soonest. One whose run was warned of counts only if all were."""
        sampled = [row for row in self.rows.values() if row.ntraj]
        return min(sampled, key=lambda row: (bool(row.remarks), row.time)).phi

    def __repr__(self) -> str:
        def number(value: float, form: str) -> str:
            return "" if math.isnan(value) else form.format(value)

        cells: list[tuple[str, ...]] = [("", "variance", "a trajectory", f"to {self.error:g}", "trajectories")]
        for row in self.rows.values():
            variance = number(row.variance, "{:.2g}" + "*" * row.few_events)
            times = (number(value, "{:.2g} s") for value in (row.time_each, row.time))
            cells.append((row.name, variance, *times, str(row.ntraj or "")))
        width = max(len(name) for name, *_ in cells)
        lines = [(f"{name:<{width}}" + "".join(f"{cell:>14}" for cell in rest)).rstrip() for name, *rest in cells]
        if any(row.few_events for row in self.rows.values()):
            lines.append("* This rests on few events, and may be far off. Allow more `seconds`.")
        return "\n".join(lines + [f"{row.name}: {remark}" for row in self.rows.values() for remark in row.remarks])


@solver
def compare(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    observables: ObservablesLike,
    phis: PhiLike | Sequence[PhiLike] | Mapping[str, PhiLike] | None = None,
    *,
    error: float = 0.01,
    seconds: float = 3.0,
    key: KeyLike = 0,
    dt: float | None = None,
    bond: int | None = None,
    precision: str | None = None,
) -> Comparison:
    """Try the default Φ, `Counting`, `Diffusive` and your own, and `solve_master`: up to d = 256, and with `bond`
    on six sites or more.

    What a result costs is the variance times the time for a trajectory. The times are those of this machine, now.

    Args:
        eq: the equation.
        state: as for `unravel`, and so are `ts`, `key`, `dt`, `bond` and `precision`.
        observables: those whose error counts.
        phis: further Φs: one, a list, or a dict by name.
        error: the standard error to reach, in the units of the observables.
        seconds: how long to sample with each Φ, after its compilation.

    Examples:
        >>> model = ro.models.eternal()
        >>> table = ro.compare(model.eq, model.state, model.ts, model.observables, seconds=0.2)
        >>> table.best, table.rows["Counting"].variance > 10 * table.rows["Orthogonal"].variance
        (Orthogonal(), True)
    """
    error, seconds = as_positive(error, "error"), as_positive(seconds, "seconds")
    problem = prepare(eq, state, ts, None, observables, bond=bond)
    check_concrete((problem, phis, key), "`compare` measures time, and cannot go under `jit`, `vmap` or `grad`")
    if not problem.observables.rows:
        raise ValueError("`compare` needs at least one of `observables`")
    usual = _named([problem.phi, *([] if has_rate_matrix(eq) else [Counting(), Diffusive()])], {})
    own = _named(phis, usual)
    settings = {"error": error, "seconds": seconds, "key": key, "dt": dt, "bond": bond, "precision": precision}

    def solved() -> Row:
        def solve() -> object:
            return solve_master(eq, state, ts, observables, precision=precision)

        solve()
        return Row("solve_master", None, time=_timed(solve)[1])

    rows = []
    for name, phi in (own | usual).items():
        # A Φ that the user has named must fit the problem. The others are only offered.
        refusals = () if name in own else (ValueError,)
        rows.append(measured(name, phi, eq, state, ts, observables, expected=refusals, **settings))
    if eq.dim <= _LARGEST_DENSITY:
        rows.append(_tried("solve_master", solved, expected=(ValueError, TypeError)))
    if len(site_dims(problem.eq) or ()) >= _FEWEST_SITES:
        solve = functools.partial(solve_master, eq, state, ts, observables, progress=False, precision=precision)
        rows.append(_tried("solve_master, bond", lambda: _with_bond(solve, error, seconds), (ValueError, TypeError)))
    if not any(row.ntraj for row in rows):
        raise UnravelingError(f"no unraveling could be run. {rows[0].name}: {rows[0].remarks[-1]}")
    return Comparison({row.name: row for row in sorted(rows, key=lambda row: (math.isnan(row.time), row.time))}, error)


def _with_bond(solve: Callable[..., Solution], error: float, seconds: float) -> Row:
    """The least bond, of 4, 8 and so on, that meets the error by its own estimate. Each takes some five times as long
    as the last, so it gives up after one that took over `seconds`.
    """
    bond = _LEAST_BOND
    while True:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            solve(bond=bond)
            solution, elapsed = _timed(functools.partial(solve, bond=bond))
        name, off = f"solve_master, bond {bond}", float(np.max(np.asarray(solution._truncation_error)))
        if off <= error:
            return Row(name, None, time=elapsed)
        if elapsed > seconds:
            return Row(name, None, remarks=(f"it took {elapsed:.2g} s, and may still be off by {off:.1g}",))
        bond *= 2


def measured(
    name: str,
    phi: PhiLike,
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    observables: ObservablesLike,
    *,
    seconds: float,
    key: KeyLike,
    error: float = 0.01,
    expected: tuple[type[Exception], ...] = (),
    **options: Any,
) -> Row:
    """The row of one Φ."""
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(as_key(key)), impl="threefry2x32"), 3)

    def run(i: int, limit: float) -> Run:
        return unravel(eq, state, ts, phi, observables, key=keys[i], time_limit=limit, progress=False, **options)

    return _tried(name, lambda: _sampled(Row(name, phi), run, error, seconds), expected)


def _named(phis: object, taken: Mapping[str, PhiLike]) -> dict[str, PhiLike]:
    """Those that share a name are numbered."""
    if isinstance(phis, Mapping):
        pairs = [(str(name), as_given(wrapped(phi))) for name, phi in phis.items()]
    else:
        listed = [] if phis is None else phis if isinstance(phis, list | tuple) else [phis]
        pairs = [(name_of(wrapped(phi)), phi) for phi in listed]  # pyright: ignore[reportArgumentType]
    named = {}
    for name, phi in pairs:
        names = (name if count == 1 else f"{name} {count}" for count in range(1, len(pairs) + len(taken) + 2))
        named[next(new for new in names if new not in named and new not in taken)] = phi
    return named


def _timed(call: Callable[[], Result]) -> tuple[Result, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _tried(name: str, make: Callable[[], Row], expected: tuple[type[Exception], ...]) -> Row:
    """With the warnings of its run, or with the reason why there is none."""
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught:
        try:
            row = make()
        except (UnravelingError, *expected) as error:
            return Row(name, None, remarks=(str(error),))
    remarks = (str(warning.message).split(". ")[0] for warning in caught if warning.category is AccuracyWarning)
    # The same warning comes from each part of a run, with other figures.
    return row._replace(remarks=row.remarks + tuple({remark[:24]: remark for remark in remarks}.values()))


def _sampled(row: Row, run: Callable[[int, float], Run], error: float, seconds: float) -> Row:
    """Two runs of a single batch: the first compiles, and the second shows what any run costs. Then a longer one."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        first = run(0, 1e-9)
        short, least = _timed(lambda: run(1, 1e-9))
    long, elapsed = _timed(lambda: run(2, 2 * least + seconds))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        whole = merge([first, short, long])
    each = (elapsed - least) / (long.ntraj - short.ntraj) if long.ntraj > short.ntraj else elapsed / long.ntraj
    each = each if each > 0 else elapsed / long.ntraj
    widened = whole._layout.separate(whole._stderr).max() ** 2
    plain = cast(Sums, whole._sums).standard_error("observables").max() ** 2
    few = whole.ntraj < _FEW_TRAJECTORIES or widened > _FEW_EVENTS * plain
    variance = float(widened * whole.ntraj)
    total = max(least - short.ntraj * each, 0) + each * max(variance / error**2, 1)
    return row._replace(variance=variance, time_each=each, time=total, ntraj=int(whole.ntraj), few_events=bool(few))
