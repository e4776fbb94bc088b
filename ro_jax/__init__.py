"""Quantum-jump trajectories for master equations with negative rates, and learning the best ones."""

import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from . import models, phi
from ._numerics.transforms.refusals import DerivativeError
from .analysis.compare import Comparison, compare
from .analysis.divisibility import Divisibility, divisibility
from .analysis.floor import Floor, floor
from .analysis.witness import Report, witness
from .baths.bath import Bath
from .core.loss import Loss
from .core.objectives import Path
from .core.rate_operator import RateOperator, rate_operator
from .core.stepper import StepInfo, Stepper, step
from .correlations.correlation import correlation
from .correlations.results import Correlation, Spectrum
from .correlations.spectrum import spectrum
from .density_matrix.solution import Solution
from .density_matrix.solve import solve_master
from .equation.in_time.tables import Piecewise, Tabulated
from .equation.master import MasterEquation
from .equation.reading.arrays import local
from .equation.states import haar
from .equation.types import OperatorLike, RateLike, StateLike
from .errors import AccuracyWarning, EnsembleError, IntegrationError, NegativeRateError, Status, UnravelingError
from .io.migration import migrate
from .io.storage import load, save
from .io.study import Sweep
from .learning.fit import Fit
from .long_runs.steady import steady_state
from .measurements.condition import condition
from .measurements.conditioned import Conditioned
from .measurements.feedback import Feedback
from .results.merging import merge
from .results.run import Run
from .results.steady import Steady
from .runtime.devices import use_cpu_cores
from .sites.observables import SiteObservable
from .sites.register import SiteOperator, Sites
from .solvers.unravel import unravel

if _typing.TYPE_CHECKING:
    from . import plot
    from .learning.learn import learn
    from .sweeps.sweep import sweep

__version__ = _metadata.version("ro_jax")
__all__ = [
    "AccuracyWarning",
    "Bath",
    "Comparison",
    "Conditioned",
    "Correlation",
    "DerivativeError",
    "Divisibility",
    "EnsembleError",
    "Feedback",
    "Fit",
    "Floor",
    "IntegrationError",
    "Loss",
    "MasterEquation",
    "NegativeRateError",
    "OperatorLike",
    "Path",
    "Piecewise",
    "RateLike",
    "RateOperator",
    "Report",
    "Run",
    "SiteObservable",
    "SiteOperator",
    "Sites",
    "Solution",
    "Spectrum",
    "StateLike",
    "Status",
    "Steady",
    "StepInfo",
    "Stepper",
    "Sweep",
    "Tabulated",
    "UnravelingError",
    "compare",
    "condition",
    "correlation",
    "divisibility",
    "floor",
    "haar",
    "learn",
    "load",
    "local",
    "merge",
    "migrate",
    "models",
    "phi",
    "plot",
    "rate_operator",
    "save",
    "solve_master",
    "spectrum",
    "steady_state",
    "step",
    "sweep",
    "unravel",
    "use_cpu_cores",
    "witness",
]


def __getattr__(name: str) -> _typing.Any:
    # Matplotlib and Optax are slow to import, and most scripts need neither.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    if name in ("learn", "sweep"):
        return getattr(
            _importlib.import_module(".learning.learn" if name == "learn" else ".sweeps.sweep", __name__), name
        )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
