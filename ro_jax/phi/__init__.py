"""The transformations Φ(ψ, t) of the rate operator R = J + ½(|ψ⟩⟨Φ| + |Φ⟩⟨ψ|).

A Φ is a subclass of `Phi`, or any module or function that is called as `phi(eq, psi, t)` with a unit ket.
"""

from ..sites.local_neural import LocalNeural
from .base import Phi, QubitJumps, QubitPoint
from .counting import Counting
from .detectors import Heterodyne, Homodyne
from .diffusive import Diffusive
from .fixed_basis import FixedBasis
from .linear import Linear
from .local import Local
from .neural import Neural
from .orthogonal import Orthogonal
from .training import Training
from .zero import Zero

__all__ = [
    "Counting",
    "Diffusive",
    "FixedBasis",
    "Heterodyne",
    "Homodyne",
    "Linear",
    "Local",
    "LocalNeural",
    "Neural",
    "Orthogonal",
    "Phi",
    "QubitJumps",
    "QubitPoint",
    "Training",
    "Zero",
]
