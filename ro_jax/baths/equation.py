"""Builds the equation of `MasterEquation.from_baths`."""

import math
from typing import cast

import equinox as eqx
import numpy as np

from .._checks import as_count, as_real
from .._numerics import xp
from .._numerics.transforms.tracing import known
from .._numerics.types import AnyArray, Scalar
from ..equation.bath_details import BathDetails
from ..equation.in_time.tables import sorted_edges
from ..equation.master import ArgsLike, Equation, ParametersLike, with_baths
from ..equation.reading.channels import as_list, read_channels
from ..equation.reading.reader import Reader
from ..equation.types import OperatorLike
from .parity import Parity
from .reading import Form, WindowError
from .redfield import Channels, Current, bath_terms

_WINDOW_TRIALS = 17
"""Enough for a sweep. The error changes with the ratio of the couplings to the bath's rates, and so slowly."""


class RedfieldDetails(BathDetails):
    """The energy currents, the parity and the errors of the windows. `window_errors` is None without a `reach`."""

    currents: tuple[Current, ...]
    parity: Parity | None = eqx.field(static=True)
    window_errors: tuple[AnyArray | WindowError, ...] | None

    @property
    def has_windows(self) -> bool:
        return self.window_errors is not None

    def window_error(self, t: Scalar) -> AnyArray:
        errors = (error(t) if callable(error) else error for error in self.window_errors or ())
        return xp.stack([np.zeros(()), *errors]).max()

    def for_run(self, ts: AnyArray) -> "RedfieldDetails | None":
        """Keep only the largest error of the windows, which is sampled at a few times of the run."""
        if self.window_errors is None:
            return None
        if not self.window_errors:
            return RedfieldDetails((), None, ())
        times = known(ts)
        trials = [0.0] if times is None else np.linspace(times[0], times[-1], _WINDOW_TRIALS).tolist()
        return RedfieldDetails((), None, (xp.stack(list(map(self.window_error, trials))).max(),))


def redfield_equation(
    cls: type[Equation],
    H: OperatorLike,
    couplings: object,
    channels: object,
    *,
    transient: bool,
    lamb_shift: bool,
    reach: int | None,
    sec_cutoff: float,
    args: ArgsLike,
    parameters: ParametersLike,
) -> Equation:
    """Return the Redfield or TCL2 equation as an instance of `cls`. `from_baths` describes the arguments."""
    reader = Reader(args)
    reach = None if reach is None else as_count(reach, "reach", 0)
    cutoff = as_real(sec_cutoff, "sec_cutoff")
    form = Form(bool(transient), bool(lamb_shift), reach, cutoff if 0 <= cutoff < math.inf else None)
    further = cast(Channels, as_list(channels, "channels"))
    read_channels(reader, further)
    terms = bath_terms(reader, H, couplings, further, form)
    options = {"args": args, "parameters": parameters, "edges": sorted_edges(reader.edges)}
    if terms.rate_matrix is None:
        eq = cls(terms.hamiltonian, terms.channels, **options)
    else:
        eq = cls.from_rate_matrix(terms.hamiltonian, [L for L, _ in terms.channels], terms.rate_matrix, **options)
    details = RedfieldDetails(terms.currents, terms.parity, None if reach is None else terms.window_errors)
    return with_baths(eq, details, reader.structure)
