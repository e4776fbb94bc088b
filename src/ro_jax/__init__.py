"""Quantum-jump trajectories for master equations with negative rates, and learning the best ones."""

from . import models, phi
from .equation.arrays import local
from .equation.master import MasterEquation
from .equation.states import haar
from .equation.tables import Piecewise, Tabulated
from .errors import AccuracyWarning, EnsembleError, IntegrationError, NegativeRateError, Status, UnravelingError
from .solvers.density import Solution, solve_master
from .solvers.devices import use_cpu_cores
from .solvers.result import Run
from .solvers.single_step import step
from .solvers.unravel import unravel
