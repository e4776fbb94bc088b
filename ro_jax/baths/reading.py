"""Reads a system and its couplings, and finds the window of each."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._checks import check_bytes, check_concrete
from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import DOUBLE_EPSILON
from .._numerics.transforms.tracing import frozen, nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import Transparent, UserFunction
from ..equation.reading import foreign
from ..equation.reading.arrays import HERMITIAN_TOLERANCE, non_hermiticity
from ..equation.reading.channels import as_list
from ..equation.reading.reader import Reader, as_sum
from ..equation.sums import OperatorSum
from ..sites.by_site import localised
from ..sites.operators.localize import MAX_GROUP_SIZE
from .coupling import Coupling, Instant, Response
from .history import History
from .levels import Levels
from .spectrum import DependsOnTime
from .spellings import as_baths
from .windows import Window, supports_of

_LARGEST_COMPARED = 512
"""A wider window than this would take many seconds, so the error is then judged by the next narrower one."""
_TRIAL_TIMES = (0.618, 1.7e-3, 23.1)
"""Where a coupling that depends on time is checked to be Hermitian. Its unit of time is unknown."""


class Form(NamedTuple):
    """The arguments of `from_baths` that say which equation is meant."""

    transient: bool
    lamb_shift: bool
    reach: int | None
    cutoff: float | None


class WindowError(eqx.Module):
    """How much Λ changes in another window, relative to the part of it that damps."""

    own: Coupling
    other: Coupling

    def __call__(self, t: Scalar) -> AnyArray:
        narrow, wide = sorted(frozen((self.own, self.other)), key=lambda coupling: coupling.window.levels)
        time = t if narrow.fixed is None else None
        now = wide.at(time)
        change = now.filtered - narrow.window.within(wide.window, narrow.at(time).filtered)
        damping = now.levels.filtered(now.A, lambda omega: np.real(wide.response(omega, time)))
        return xp.minimum(divide(xp.norm(change), xp.maximum(xp.norm(damping), 1e-9 * xp.norm(now.filtered))), 1)


class ReadBath(NamedTuple):
    """A fermionic bath is two couplings, through a† and through a."""

    couplings: list[Coupling]
    errors: list[WindowError]
    bordered: list[Coupling]
    """The same, with all the terms of H that the operator does not commute with. They differ at a reach of 0."""
    lead: OperatorSum | None
    """The operator of a fermionic bath."""


def _check_hermitian(matrix: AnyArray, name: str, advice: str = "") -> None:
    if (non_hermiticity(matrix) or 0) > HERMITIAN_TOLERANCE:
        raise ValueError(f"`{name}` must be Hermitian.{advice}")


def _at_trial_times(window: Window, total: OperatorSum) -> Iterator[AnyArray]:
    for t in _TRIAL_TIMES:
        with contextlib.suppress(ValueError):  # It need not be defined there.
            yield window.matrix(total, t)


def _with_history(coupling: Coupling) -> Coupling:
    message = (
        "under a drive, the TCL2 equation is integrated on the host, so H, the coupling and the bath cannot be traced. "
        "Use finite differences. With transient=False there are derivatives, but that equation holds only for a drive "
        "that is slow for the bath."
    )
    check_concrete((coupling, coupling.matrices(0.0)), message)
    assert coupling.response.bath is not None
    rounding = max(function.own_rounding for function in nodes_of(coupling, UserFunction))
    return dataclasses.replace(coupling, history=History(coupling.matrices, coupling.response.bath, rounding))


class _Always(Transparent):
    def __call__(self, t: Scalar) -> float:
        return 1.0


class System:
    """H, and its levels on the windows that have been asked for."""

    def __init__(self, reader: Reader, H: object, form: Form) -> None:
        self.reader = reader
        self.form = form
        reader.rounding = DOUBLE_EPSILON
        self.H = self._read(H, "H")
        self.rounding = reader.rounding
        self.is_evolving = foreign.is_evolving(H)
        self.is_driven = bool(nodes_of(self.H, UserFunction))
        self._levels: dict[Window, tuple[AnyArray, Levels]] = {}

    def _read(self, value: object, name: str) -> OperatorSum:
        total = as_sum(self.reader.operator(value, name))
        if self.form.transient and not self.form.lamb_shift and nodes_of(total, UserFunction):
            raise ValueError(
                f"`{name}` depends on time, so the TCL2 equation has no Lamb shift that could be left out. "
                "Pass lamb_shift=True, or transient=False."
            )
        if self.form.reach is None:
            remedy = "Write H with `ro.Sites`, and pass `reach=`."
            check_bytes(320 * (self.reader.dim or 0) ** 2, "the dense matrices of a Redfield equation", remedy)
            return total
        if not (dims := self.reader.site_dims or self.reader.structure.dims):
            raise ValueError("`reach` needs to know the sites. Write `H` with `ro.Sites`, or as a `Qobj` with `dims`.")
        return localised(total, dims, name)

    def on(self, window: Window) -> tuple[AnyArray, Levels]:
        """At time 0."""
        if window not in self._levels:
            H = window.matrix(self.H, 0.0)
            _check_hermitian(H, "H")
            self._levels[window] = H, Levels.of(H, self.rounding)
        return self._levels[window]

    def _windows(self, A: OperatorSum, name: str) -> list[Window]:
        """For each reach up to one more than was asked for."""
        if (reach := self.form.reach) is None:
            return [Window(), Window()]
        dims = self.reader.site_dims or self.reader.structure.dims
        windows = [Window(dims, tuple(sorted({site for support in supports_of(A) for site in support})))]
        for _ in range(min(reach, len(dims)) + 1):
            windows.append(windows[-1].widened(supports_of(self.H)))
        if (window := windows[-2]).levels > MAX_GROUP_SIZE:
            fitting = sum(narrower.levels <= MAX_GROUP_SIZE for narrower in windows) - 1
            raise ValueError(
                f"at reach = {reach}, the window of `{name}` has {len(window.sites)} sites and {window.levels:,} "
                f"levels, and the limit is {MAX_GROUP_SIZE} levels. "
                + (f"Use reach = {fitting}." if fitting >= 0 else "Couple each bath to a few sites.")
            )
        return windows

    def _on_window(self, coupling: Coupling, window: Window) -> Coupling:
        """With its matrices in place of the operators, if those are constant."""
        coupling = dataclasses.replace(coupling, window=window)
        assert coupling.operator is not None
        if self.is_driven or nodes_of(coupling.operator, UserFunction):
            system, operator = map(window.restricted, (self.H, coupling.operator))
            coupling = dataclasses.replace(coupling, system=system, operator=operator)
            return _with_history(coupling) if self.form.transient else coupling
        H, levels = self.on(window)
        A = window.matrix(coupling.operator, 0.0)
        A = A.conj().T if coupling.adjoint else A
        fixed = Instant(H, levels, A, coupling.filtered(levels, A, None))
        return dataclasses.replace(coupling, system=None, operator=None, fixed=fixed)

    def baths(self, couplings: object) -> Iterator[ReadBath]:
        for i, pair in enumerate(as_list(couplings, "couplings")):
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise TypeError(f"`couplings[{i}]` must be a pair (operator, bath), got {type(pair).__name__}")
            try:
                yield self._bath(pair[0], pair[1], f"couplings[{i}]")
            except DependsOnTime:
                # To `brmesolve`, a `QobjEvo` depends on time even if it is constant.
                if self.form.transient or not (self.is_evolving or foreign.is_evolving(pair[0])):
                    raise
                constant = pair[0](0.0) if foreign.is_evolving(pair[0]) else pair[0]
                yield self._bath([constant, _Always()], pair[1], f"couplings[{i}]")

    def _bath(self, operator: object, bath: object, label: str) -> ReadBath:
        form = self.form
        total = self._read(operator, f"the operator of {label}")
        *narrower, window, wider = self._windows(total, label)
        driven = self.is_driven or bool(nodes_of(total, UserFunction))
        name = f"the bath of {label}"
        spelled = as_baths(bath, self.reader.args, name, may_vary=driven and not form.transient)
        A = window.matrix(total, 0.0)
        if len(spelled) == 1:
            advice = " A bosonic bath that couples through a and a† couples to the one operator a + a†."
            for matrix in [A, *(_at_trial_times(window, total) if driven else ())]:
                _check_hermitian(matrix, f"the operator of {label}", advice)
        compared = narrower[-1] if narrower and wider.levels > _LARGEST_COMPARED else wider
        if compared.levels > _LARGEST_COMPARED:
            raise ValueError(f"`{label}` has too many neighbours for the error of its window to be estimated")
        found = ReadBath([], [], [], total if len(spelled) == 2 else None)
        for adjoint, given in enumerate(spelled):
            own = A.conj().T if adjoint else A
            options = {"transient": form.transient, "lamb_shift": form.lamb_shift, "driven": driven}
            response = Response.of(given, self.on(window)[1], own, **options)
            if form.transient and response.bath is not None:
                needed = 64 * response.bath.exponents.size * A.size
                check_bytes(needed, "`transient` at this dimension", "Use transient=False, or a smaller `reach`.")
            general = Coupling(self.H, total, window, response, name, adjoint=bool(adjoint), rounding=self.rounding)
            found.couplings.append(self._on_window(general, window))
            coupling = found.couplings[-1]
            other = coupling if wider == window else self._on_window(general, compared)
            found.errors.extend([] if other is coupling else [WindowError(coupling, other)])
            found.bordered.append(other if form.reach == 0 else coupling)
        return found
