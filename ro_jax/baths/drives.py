"""What planning does for the baths of a driven system."""

import functools

import numpy as np

from .._checks import check_concrete
from .._numerics import xp
from .._numerics.transforms.tracing import is_traced, known, nodes_of, when_known
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.derived import Derived
from ..equation.in_time.functions import UserFunction, unwrapped
from ..equation.master import MasterEquation, edges_of
from ..errors import warn
from ..planning.probes import Probes
from ..planning.scanning.scan import panels_of
from .coupling import Coupling
from .driven import lag

_LAG_TIMES = 48
"""Each costs two diagonalisations."""
_VISIBLE = 1e-2
"""A plot would show it. The estimate is of first order in the rate of change."""


def driven_couplings(eq: MasterEquation) -> list[Coupling]:
    """Return the couplings of an equation from `from_baths` that depend on time through H or A."""
    held = nodes_of((eq, [function.derivation.value for function in nodes_of(eq, Derived)]), Coupling)
    # Several terms hold one coupling.
    distinct = {(id(coupling.history), coupling.name, coupling.adjoint): coupling for coupling in held}
    return [unwrapped(coupling) for coupling in distinct.values() if coupling.fixed is None]


def restart_histories(eq: MasterEquation, ts: AnyArray) -> None:
    """A time-ordered Λ begins at t = 0, and has to know the pulses from there on."""
    for coupling in driven_couplings(eq):
        if coupling.history is None:
            continue
        check_concrete(ts, "under a drive, the TCL2 equation is integrated on the host, so `ts` cannot be traced")
        ends, declared = np.array([0, ts[-1]]), known(edges_of(eq))
        sources = nodes_of((coupling.system, coupling.operator), UserFunction) if ends[1] > 0 else []
        bounds = [panels_of(source, ends, np.zeros(0) if declared is None else declared) for source in sources]
        coupling.history.restart(np.unique(np.concatenate([ends, *bounds])))


def warn_of_lag(eq: MasterEquation, probes: Probes, span: Scalar) -> None:
    # Probes crowd where the functions change, so an even selection of them meets each pulse.
    groups = np.array_split(np.arange(len(probes.times)), min(_LAG_TIMES, len(probes.times)))
    for coupling in driven_couplings(eq):
        if coupling.history is None and (is_traced(coupling) or not is_traced(probes, span)):
            times = probes.times[np.array([group[len(group) // 2] for group in groups])]
            widths = span * xp.stack([probes.shares[group].sum() for group in groups])
            with np.errstate(all="ignore"):
                when_known(functools.partial(_warn_if_visible, coupling.name), lag(coupling, times, widths))


def _warn_if_visible(name: str, bias: AnyArray) -> None:
    if np.max(bias) > _VISIBLE:
        warn(
            f"the system changes within the correlation time of `{name}`, which here acts in each instant's "
            f"eigenbasis, as in `brmesolve`. That may move a mean of size 1 by {min(np.max(bias), 1):.1g}, and even "
            "reverse the sign of a derivative. transient=True gives the time-ordered equation."
        )
