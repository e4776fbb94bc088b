"""The transformations Φ(ψ, t) of the rate operator R = J + ½(|ψ⟩⟨Φ| + |Φ⟩⟨ψ|).

A Φ is an Equinox module or a plain function, called as `phi(eq, psi, t)` with a unit ket.
"""

from ._fixed_basis import FixedBasis
from ._linear import Linear
from ._neural import Neural
from ._shifted import Orthogonal, Zero

__all__ = ["FixedBasis", "Linear", "Neural", "Orthogonal", "Zero"]
