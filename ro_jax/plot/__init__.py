"""Figures. Each function draws on `ax` if one is given, and returns the axes."""

from .curves import learning, mass, means, populations, rates
from .measurements import correlation, record, spectrum
from .qubit import bloch, sphere_map
from .studies import sweep

__all__ = [
    "bloch",
    "correlation",
    "learning",
    "mass",
    "means",
    "populations",
    "rates",
    "record",
    "spectrum",
    "sphere_map",
    "sweep",
]
