"""The terms that baths add to a master equation, as matrices or as functions of time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.transforms.tracing import is_traced, nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.derived import Derivation
from ..equation.in_time.functions import PanelsOf
from ..equation.reading.reader import Reader, is_term_list
from ..equation.types import OperatorLike, RateLike
from ..sites.register import SiteOperator
from . import secular
from .coupling import Coupling
from .driven import telling_times
from .parity import Parity
from .reading import Form, System, WindowError
from .windows import Window

Placed: TypeAlias = AnyArray | SiteOperator
Current: TypeAlias = Placed | Callable[[Scalar], Placed]
Channels: TypeAlias = list[tuple[OperatorLike, RateLike]]

_CANCELLED = 1e-8
"""White noise has no negative channel, and a secular equation no shift but Lamb's. Half the digits tell them apart."""


class BathTerms(NamedTuple):
    """With a `rate_matrix`, that is over the operators of the `channels`, and takes the place of their rates."""

    hamiltonian: list[OperatorLike]
    channels: Channels
    rate_matrix: OperatorLike | None
    currents: tuple[Current, ...]
    window_errors: tuple[AnyArray | WindowError, ...]
    parity: Parity | None


def _unless_rounding(matrix: AnyArray, coupling: Coupling, size: AnyArray) -> AnyArray:
    """Zero, where terms of this size have cancelled. A scan in time would try to resolve what rounding left of them."""
    if coupling.fixed is not None or is_traced(matrix):
        return matrix
    return matrix * (xp.norm(matrix) > _CANCELLED * size)


class _OfCouplings(Derivation):
    def telling_times(self, ts: np.ndarray, panels_of: PanelsOf) -> np.ndarray | None:
        driven = [coupling for coupling in nodes_of(self, Coupling) if coupling.fixed is None]
        return np.concatenate([telling_times(coupling, ts, panels_of) for coupling in driven]) if driven else None


class _Channel(_OfCouplings):
    coupling: Coupling
    balance: AnyArray | None
    """None follows the instant."""
    sign: int = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Placed:
        now = self.coupling.at(t)
        balance = now.balance() if self.balance is None else self.balance
        channel = now.channel(self.sign, balance)
        return self.coupling.window.placed(_unless_rounding(channel, self.coupling, now.strength() ** 0.5))


class _Shift(_OfCouplings):
    coupling: Coupling
    cutoff: float | None = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Placed:
        now = self.coupling.at(t)
        shift = secular.slow_part(now.levels, now.shift(), self.cutoff)
        return self.coupling.window.placed(_unless_rounding(shift, self.coupling, now.strength()))


class _Current(_OfCouplings):
    couplings: Sequence[Coupling]
    bordered: Sequence[Coupling]
    cutoff: float | None = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Placed:
        total = np.zeros(())
        for coupling, bordered in zip(self.couplings, self.bordered, strict=True):
            now = coupling.at(t)
            if bordered.window != coupling.window:
                now = bordered.at(t)._replace(filtered=coupling.window.within(bordered.window, now.filtered))
            total = total + secular.slow_part(now.levels, now.current(), self.cutoff)
        return self.bordered[0].window.placed(total)


class _RateMatrix(_OfCouplings):
    """It begins with `before` rows and columns of zeros, for further channels."""

    couplings: Sequence[Coupling]
    cutoff: float = eqx.field(static=True)
    before: int = eqx.field(static=True)

    def __call__(self, t: Scalar) -> AnyArray:
        instants = [coupling.at(t) for coupling in self.couplings]
        return xp.pad(secular.rate_matrix(instants, self.cutoff), (self.before, 0))


def _as_given(function: Callable[[Scalar], Placed], couplings: Sequence[Coupling]) -> Current:
    """Its value, if that does not depend on time."""
    return function if any(coupling.varies for coupling in couplings) else function(0.0)


def _secular(
    couplings: Sequence[Coupling], cutoff: float, further: Channels, d: int
) -> tuple[Channels, OperatorLike | None]:
    is_plain = not (is_traced(couplings) or any(coupling.varies for coupling in couplings))
    if d > (largest := secular.LARGEST_CONSTANT if is_plain else secular.LARGEST_VARYING):
        kind = "a constant system" if is_plain else "an equation that depends on time or is traced"
        raise ValueError(
            f"`sec_cutoff` makes up to d² channels, and its limit for {kind} is d = {largest}, not {d}. "
            "The non-secular equation, sec_cutoff=-1, has two channels for each bath at any d."
        )
    if is_plain:
        return [*further, *secular.channels([coupling.at(0.0) for coupling in couplings], cutoff)], None
    units: Channels = [(scipy.sparse.csr_array(unit), 0.0) for unit in np.eye(d * d).reshape(-1, d, d)]
    places = np.eye(len(further) + d * d)
    own = [(np.diag(places[k]), rate) for k, (_, rate) in enumerate(further)]
    return [*further, *units], [[_as_given(_RateMatrix(couplings, cutoff, len(further)), couplings)], *own]


def bath_terms(reader: Reader, H: OperatorLike, pairs: object, further: Channels, form: Form) -> BathTerms:
    """H with its shifts, and after the `further` channels two for each coupling."""
    if form.cutoff is not None and form.reach is not None:
        raise ValueError("`sec_cutoff` needs the levels of the whole system, so it cannot be used with `reach`")
    system = System(reader, H, form)
    baths = list(system.baths(pairs))
    couplings = [coupling for bath in baths for coupling in bath.couplings]
    own = H if system.is_driven or form.reach is not None else system.on(Window())[0]
    # The user's terms keep their positions, by which messages name them.
    terms: list[Any] = [own]
    if is_term_list(own) and not reader.is_pair(own):
        terms = [*own]
    terms += [_as_given(_Shift(coupling, form.cutoff), [coupling]) for coupling in couplings]
    channels = list(further)
    rate_matrix = None
    if form.cutoff is not None and couplings:
        channels, rate_matrix = _secular(couplings, form.cutoff, further, reader.dim or 0)
    else:
        for coupling in couplings:
            balance = coupling.fixed and coupling.fixed.balance()
            channels += [(_as_given(_Channel(coupling, balance, sign), [coupling]), float(sign)) for sign in (1, -1)]
    currents = (_as_given(_Current(bath.couplings, bath.bordered, form.cutoff), bath.couplings) for bath in baths)
    errors = (error if error.own.fixed is None else error(0.0) for bath in baths for error in bath.errors)
    leads = [bath.lead for bath in baths if bath.lead is not None]
    parity = Parity(system.H, leads) if leads else None
    return BathTerms(terms, channels, rate_matrix, tuple(currents), tuple(errors), parity)
