"""The interface of feedback, which `measurements` implements."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from .._numerics.types import AnyArray
from ..core.stepper import Stepper
from ..execution.grid import Grid
from ..operators.generic import GenericStates
from ..results.identity import Fingerprint

if TYPE_CHECKING:
    from .plan import Plan


class Steering(eqx.Module):
    """Changes each trajectory's Hamiltonian at the save times, according to what its detectors have seen."""

    @abc.abstractmethod
    def wrapped(self, stepper: Stepper, grid: Grid, ts: AnyArray) -> Stepper:
        """The stepper that steers this one, at the save times `ts` of the grid."""

    @abc.abstractmethod
    def step_density(self, plan: "Plan", bias: float, pilot: int) -> AnyArray:
        """The steps per span that it needs in records so rare that a pilot run of `pilot` trajectories misses them."""

    @abc.abstractmethod
    def fingerprints(self, ts: np.ndarray, states: GenericStates) -> dict[str, Fingerprint]:
        """Its parts of the problem's identity."""
