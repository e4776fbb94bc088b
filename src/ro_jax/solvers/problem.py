"""A user's problem, validated once, and its coefficients tabulated for compiled code."""

import dataclasses
import hashlib
import types
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import as_times
from .._tracing import fingerprint, is_traced, namespace, nodes_of, real_dtype
from ..equation.functions import TABLE_ROWS, Host, Named, OnGrid, TimeFunction, Traced, map_functions, named_functions
from ..equation.master import MasterEquation, check_equation
from ..equation.observables import Observables, as_observables
from ..equation.states import Drawn, Start, as_start
from ..equation.tables import Tabulated
from ..phi._validation import as_phi, phi_fingerprint, runs_user_code

_TRACED_TABLE_ENTRIES = 2**21
_HOST_TABLE_ENTRIES = 2**25


class Problem(eqx.Module):
    """`stamp` tells `jit` when the Python functions inside compute something new; see `fingerprint`."""

    eq: MasterEquation
    phi: Any
    start: Start
    ts: Any
    observables: Observables
    stamp: tuple[Any, ...] = eqx.field(static=True)

    @property
    def captures_tracer(self) -> bool:
        return not all(isinstance(part, str) for part in self.stamp)

    @property
    def is_traced(self) -> bool:
        return is_traced(self) or self.captures_tracer

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)


def _stamp(digest: str | None) -> Any:
    """Code that captures a traced value must never be reused, so it gets a stamp equal to no other."""
    return object() if digest is None else digest


@dataclasses.dataclass(frozen=True)
class _Anonymous:
    """A function that `jit` knows by the problem's stamp alone, so an equal new lambda is not compiled again."""

    function: Any = dataclasses.field(compare=False)

    def __call__(self, t: Any) -> Any:
        return self.function(t)


def _anonymous(f: TimeFunction) -> TimeFunction:
    if isinstance(f, Traced) and isinstance(f.function, types.FunctionType):
        return dataclasses.replace(f, function=_Anonymous(f.function))
    return f


def stamp_of(function: Any, *examples: Any) -> Any:
    arrays, rest = eqx.partition(function, eqx.is_array)
    return _stamp(fingerprint(lambda arrays, *args: eqx.combine(arrays, rest)(*args), arrays, *examples))


def prepare(eq: Any, state: Any, ts: Any, phi: Any, observables: Any) -> Problem:
    check_equation(eq)
    ts = as_times(ts)
    start, phi = as_start(state, eq.dim), as_phi(phi, eq)
    if not is_traced(ts):
        for function in named_functions(eq):
            for table in nodes_of(function, Tabulated):
                table.check_covers(ts[0], ts[-1], f"the table in `{function.name}`")
    stamp = [_stamp(phi_fingerprint(phi, eq))]
    if isinstance(start, Drawn):
        stamp.append(stamp_of(start, jax.random.key(0)))
    return Problem(eq, phi, start, ts, as_observables(observables, eq.dim, ts), tuple(stamp))


def tabulate(problem: Problem, times: Any, rows: int | None = None, keep_traced: bool = True) -> Problem:
    """Replace functions of t by their values at `times`, where that is possible and small.

    Compiled code then sees arrays alone, so a new function needs no new compilation, and NumPy
    functions need no call back to the host. Tables are padded to `rows`. With `keep_traced`, a long
    run evaluates traceable functions as it goes, so its memory does not grow. With `times=None`
    nothing is tabulated but the stamp is still brought up to date.
    """
    keep_source = runs_user_code(problem.phi)

    def table(f: TimeFunction) -> TimeFunction:
        if times is None or not isinstance(f, Named):
            return f
        length = rows or len(times)
        entries, padding = length * int(np.prod(f.shape)), (0, length - len(times))
        if isinstance(f, Host) and entries <= _HOST_TABLE_ENTRIES:
            values = f.sample(times) + 0j
            values = namespace(values).pad(values, [padding] + [(0, 0)] * len(f.shape), mode="edge")
        elif isinstance(f, Traced) and (length <= TABLE_ROWS or not keep_traced) and entries <= _TRACED_TABLE_ENTRIES:
            values = f.sample(namespace(times).pad(times, padding, mode="edge"))
        else:
            return f
        return OnGrid(values, f if keep_source else None)

    eq = map_functions(lambda f: _anonymous(table(f)), problem.eq)
    time = jax.ShapeDtypeStruct((), real_dtype())
    left = [f for f in named_functions((eq, problem.observables)) if isinstance(f, Traced)]
    return problem.replace(eq=eq, stamp=problem.stamp + tuple(stamp_of(f, time) for f in left))


def phi_digest(problem: Problem) -> str:
    """A name for Φ that changes with its code and its parameters."""
    digest = hashlib.sha256(str(problem.stamp[0]).encode())
    for leaf in jax.tree.leaves(problem.phi):
        if eqx.is_inexact_array(leaf):
            digest.update(np.asarray(leaf).tobytes())
    return f"{getattr(problem.phi, '__name__', type(problem.phi).__name__)} {digest.hexdigest()[:12]}"
