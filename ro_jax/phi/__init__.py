"""The transformations Φ(ψ, t) of the rate operator R = J + ½(|ψ⟩⟨Φ| + |Φ⟩⟨ψ|).

A Φ is a subclass of `Phi`, or any module or function that is called as `phi(eq, psi, t)` with a unit ket.
"""

import lazy_loader as _lazy_loader

# `__init__.pyi` lists the public names. Each is loaded on its first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
