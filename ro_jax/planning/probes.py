"""The times at which an equation is probed, and its scales there. Time is in units of the span of `ts`."""

from typing import NamedTuple

from jaxtyping import Float, Int

from .._numerics.types import AnyArray

ROUNDED_AWAY = 128
"""The spectrum of R loses a rate that is below about this many machine epsilons times the largest rate."""


class Probes(NamedTuple):
    """The probe times, each of which represents a cell around it. No cell crosses an edge of a piece with a probe."""

    times: Float[AnyArray, " p"]
    partners: Float[AnyArray, " p"]
    """A time close to each probe, for the slopes there by finite differences."""
    pieces: Int[AnyArray, " p"]
    """The index of the interval between edges in which each probe lies."""
    borders: Float[AnyArray, " p-1"]
    shares: Float[AnyArray, " p"]
    """The lengths of the cells, as fractions of the run."""


class Scales(NamedTuple):
    """The scales of the equation that determine the time step. Each field has a value for each probe."""

    damping: AnyArray
    """An estimate of ‖Σ|γ| L†L‖."""
    gain: AnyArray
    """The part of the damping that may come from negative rates."""
    faint: AnyArray
    """The part of the damping that is lost in the rounding of the rest."""
    energy: AnyArray
    slope: AnyArray
    """The rate at which the generator changes."""
    magnus: AnyArray
    """The norm ‖[H, dH/dt]‖. For a run site by site, it includes the error of splitting H."""
    leap: AnyArray
    """The change since the previous probe that the slope does not explain: a jump that only a traced scan has seen."""
    frequency: AnyArray
    """The frequency at which H rotates the jump operators into other operators."""
    width: AnyArray
    """Half the spectral width of H, where a series applies the propagator."""
    splitting: AnyArray
    """The part of `magnus` that comes from splitting H."""
    quartic: AnyArray
    """The bias of splitting H to fourth order, divided by h⁴. It applies where `splitting` does not."""
    defects: AnyArray
    """How far H and B are from Hermitian, the superoperator from a generator, and then each rate from real."""
