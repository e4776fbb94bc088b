"""Where an equation is measured, and what is found there. Time is in units of the span of `ts`."""

from typing import NamedTuple

from jaxtyping import Float, Int

from .._numerics.types import AnyArray

ROUNDED_AWAY = 128
"""The spectrum of R drops a rate that is below about so many roundings of the largest."""


class Probes(NamedTuple):
    """Each probe stands for the cell of time around it. No cell crosses an edge of a piece that has a probe."""

    times: Float[AnyArray, " p"]
    partners: Float[AnyArray, " p"]
    """A time close to each, which gives the slopes there."""
    pieces: Int[AnyArray, " p"]
    """Which interval between edges each lies in."""
    borders: Float[AnyArray, " p-1"]
    shares: Float[AnyArray, " p"]
    """The lengths of the cells, as fractions of the run."""


class Scales(NamedTuple):
    """Each has a value for each probe."""

    damping: AnyArray
    """An estimate of ‖Σ|γ| L†L‖."""
    gain: AnyArray
    """The part of that which may come from negative rates."""
    faint: AnyArray
    """The part of the damping that is lost in the rounding of the rest."""
    energy: AnyArray
    slope: AnyArray
    """How fast the generator changes."""
    magnus: AnyArray
    """‖[H, dH/dt]‖. Site by site, the error of splitting H adds to it."""
    leap: AnyArray
    """Change since the previous probe that the slope does not explain: a jump that only a traced scan has seen."""
    frequency: AnyArray
    """How fast H turns the jump operators into other operators."""
    width: AnyArray
    """Half the spectral width of H, where a series applies the propagator."""
    splitting: AnyArray
    """That part of `magnus`."""
    quartic: AnyArray
    """The bias of splitting H to fourth order, over h⁴. It counts where `splitting` does not."""
    defects: AnyArray
    """H not Hermitian, B not Hermitian, not a generator, then each rate not real."""
