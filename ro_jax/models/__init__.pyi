# The manual shows the members of a module only if `__all__` lists them.
from .base import Model
from .baths import fmo, spin_boson, transport
from .levels import caldeira_leggett, coupled_pair, dispersive, kerr, kerr_cavity, qutrit, redfield_pair
from .qubits import driven_decay, driven_pauli, eternal, jaynes_cummings, overshoot, phase_covariant, revival
from .registers import chain, crosstalk, ising_grid, noisy_ising, register, ringing, rydberg, xxz

__all__ = [
    "Model",
    "caldeira_leggett",
    "chain",
    "coupled_pair",
    "crosstalk",
    "dispersive",
    "driven_decay",
    "driven_pauli",
    "eternal",
    "fmo",
    "ising_grid",
    "jaynes_cummings",
    "kerr",
    "kerr_cavity",
    "noisy_ising",
    "overshoot",
    "phase_covariant",
    "qutrit",
    "redfield_pair",
    "register",
    "revival",
    "ringing",
    "rydberg",
    "spin_boson",
    "transport",
    "xxz",
]
