"""Figures. Each function draws on `ax` if one is given, and returns the axes."""

from .curves import learning, mass, means, populations, rates
from .qubit import bloch, sphere_map

__all__ = ["bloch", "learning", "mass", "means", "populations", "rates", "sphere_map"]
