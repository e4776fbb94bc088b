"""Named problems, for examples, tests and benchmarks.

The basis is that of QuTiP and dynamiqs: σz = diag(1, −1), and (1, 0) is the excited state.
Parameters may be traced, so a model can be differentiated or mapped over them.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Array

from ._checks import as_count, check_choice
from ._numerics.tracing import namespace
from ._numerics.types import AnyArray, Scalar
from .equation.baths.bath import Bath
from .equation.master import MasterEquation
from .equation.reading.arrays import as_array, local
from .equation.sites import Sites
from .equation.types import RateLike, StateLike

__all__ = [
    "Model",
    "caldeira_leggett",
    "chain",
    "coupled_pair",
    "driven_decay",
    "driven_pauli",
    "eternal",
    "fmo",
    "jaynes_cummings",
    "kerr",
    "noisy_ising",
    "overshoot",
    "phase_covariant",
    "qutrit",
    "redfield_pair",
    "register",
    "revival",
    "spin_boson",
    "transport",
]

_X = np.array([[0.0, 1], [1, 0]])
_Y = np.array([[0, -1j], [1j, 0]])
_Z = np.diag([1.0, -1])
_DOWN = np.array([[0.0, 0], [1, 0]])
_UP = _DOWN.T
_EXCITED, _GROUND = np.eye(2)
_ONE = np.eye(2)


@dataclasses.dataclass(frozen=True)
class Model:
    """An equation with a state, save times and named observables.

    Examples:
        >>> ro.models.Model(ro.MasterEquation([[0, 1], [1, 0]]), [1, 0], [0, 2], {"z": np.diag([1, -1])})
        Model(MasterEquation(dim=2, channels=0), t from 0 to 2, observables=['z'])
    """

    eq: MasterEquation
    state: StateLike
    ts: Sequence[float] | AnyArray
    observables: Any = None

    def __repr__(self) -> str:
        names = list(self.observables) if isinstance(self.observables, dict) else "..."
        return f"Model({self.eq!r}, t from {self.ts[0]:g} to {self.ts[-1]:g}, observables={names})"


class _Damped(eqx.Module):
    """size · exp(−decay·t) · cos(frequency·t). Its numbers are arrays, so new ones need no compilation."""

    size: AnyArray
    decay: AnyArray
    frequency: AnyArray

    def __init__(self, size: Scalar, decay: float, frequency: float = 0.0) -> None:
        self.size = as_array(size, "size")
        self.decay = np.asarray(decay)
        self.frequency = np.asarray(frequency)

    def __call__(self, t: Scalar) -> AnyArray:
        return self.size * jnp.exp(-self.decay * t) * jnp.cos(self.frequency * t)


def _ket(theta: Scalar) -> AnyArray:
    theta = as_array(theta, "theta")
    return namespace(theta).sin(theta) * _EXCITED + namespace(theta).cos(theta) * _GROUND


def _times(end: float = 3.0) -> np.ndarray:
    return np.linspace(0, end, 31)


def _qubit(eq: MasterEquation, state: AnyArray, end: float = 3.0) -> Model:
    return Model(eq, state, _times(end), {"x": _X.copy(), "y": _Y.copy(), "z": _Z.copy()})


def _phase_covariant_rates(kappa: Scalar) -> list[Callable[[Scalar], AnyArray]]:
    return [_Damped(1.0, 1 / 2), _Damped(1.0, 1 / 4), _Damped(as_array(kappa, "kappa") / 2, 3 / 8, 2.0)]


def _eternal_rate(t: Scalar) -> Array:
    return -jnp.tanh(t) / 2


def eternal() -> Model:
    """A qubit with a rate that is negative at all times, though the dynamics is P-divisible.

    σ₊ and σ₋ at rate 1 and σz at −tanh(t)/2.

    Examples:
        >>> ro.models.eternal().eq.rates(0.0).shape
        (3,)
    """
    return _qubit(MasterEquation(None, [(_UP, 1.0), (_DOWN, 1.0), (_Z, _eternal_rate)]), _ket(math.pi / 8))


def phase_covariant(kappa: Scalar = 4.0, theta: Scalar = math.pi / 4) -> Model:
    """A qubit with oscillating dephasing, which is P-divisible only for kappa ≤ 1.

    σ₊ at exp(−t/2), σ₋ at exp(−t/4) and σz at (κ/2) exp(−3t/8) cos 2t, from sin θ|e⟩ + cos θ|g⟩. It is the
    example of Settimo, Luoma, Chruściński, Vacchini, Smirne and Piilo (arXiv:2402.12445).

    Examples:
        >>> ro.models.phase_covariant(kappa=2).eq.rates(0.0).tolist()
        [1.0, 1.0, 1.0]
    """
    channels = list(zip((_UP, _DOWN, _Z), _phase_covariant_rates(kappa), strict=True))
    return _qubit(MasterEquation(None, channels, parameters=kappa), _ket(theta))


def _driving(t: Scalar) -> Array:
    return 1 + jnp.sin(t) / 2


def driven_pauli() -> Model:
    """A driven qubit under three Pauli channels, which three states unravel with reverse jumps.

    H = (1 + sin(t)/2) σz; σx at 0.6, σy at 0.3 and σz at 1.5 exp(−t/4) cos 2t. The form is that of the
    example in Settimo (arXiv:2507.01107), with parameters of our own.

    Examples:
        >>> ro.models.driven_pauli().eq
        MasterEquation(dim=2, channels=3)
    """
    eq = MasterEquation([(_Z, _driving)], [(_X, 0.6), (_Y, 0.3), (_Z, _Damped(1.5, 1 / 4, 2.0))])
    return _qubit(eq, _ket(math.pi / 2 - 0.6))


def _amplitude_rate(t: Scalar) -> Array:
    """ċ/c for the excited amplitude c in a Lorentzian reservoir."""
    width = 1 - 5j
    split = (width**2 - 20) ** 0.5
    tangent = jnp.tanh(split * t / 2)
    return -10 * tangent / (split + width * tangent)


def _lamb_shift(t: Scalar) -> Array:
    return -_amplitude_rate(t).imag


def _emission(t: Scalar) -> Array:
    return -2 * _amplitude_rate(t).real


def jaynes_cummings() -> Model:
    """An atom in a detuned, lossy cavity, whose decay rate turns negative again and again.

    Examples:
        >>> ro.models.jaynes_cummings().eq
        MasterEquation(dim=2, channels=1)
    """
    eq = MasterEquation([(_UP @ _DOWN, _lamb_shift)], [(_DOWN, _emission)])
    return Model(eq, _ket(math.pi / 4), _times(), {"excited": _UP @ _DOWN, "x": _X.copy()})


def revival() -> Model:
    """Dephasing at the rate cos t, undone by t = π. It has no positive unraveling, and is unphysical later.

    Examples:
        >>> ro.models.revival().eq.rates(np.pi).tolist()
        [-1.0]
    """
    return _qubit(MasterEquation(None, [(_Z, _Damped(1.0, 0.0, 1.0))]), _ket(math.pi / 4), math.pi)


def _falling_rate(t: Scalar) -> Scalar:
    return 1 - t


def overshoot() -> Model:
    """Decay at the rate 1 − t, which is unphysical from t = 2.

    Examples:
        >>> ro.models.overshoot().eq.rates(3.0).tolist()
        [-2.0]
    """
    return Model(MasterEquation(None, [(_DOWN, _falling_rate)]), _EXCITED.copy(), _times(), {"excited": _UP @ _DOWN})


def qutrit(kappa: Scalar = 2.0) -> Model:
    """Three levels, with raising, lowering and dephasing at the rates of `phase_covariant`.

    Examples:
        >>> ro.models.qutrit().eq
        MasterEquation(dim=3, channels=3)
    """
    up = np.eye(3, k=1)
    z = np.diag([1.0, 0, -1])
    channels = list(zip((up, up.T, z), _phase_covariant_rates(kappa), strict=True))
    return Model(
        MasterEquation(None, channels, parameters=kappa), np.ones(3) / 3**0.5, _times(), {"x": up + up.T, "z": z}
    )


def coupled_pair(kappa: Scalar = 2.0) -> Model:
    """Two qubits coupled by σz⊗σz/4, each with the channels of `phase_covariant`.

    Examples:
        >>> ro.models.coupled_pair().eq
        MasterEquation(dim=4, channels=6)
    """
    singles = list(zip((_UP, _DOWN, _Z), _phase_covariant_rates(kappa), strict=True))
    channels = [(np.kron(L, _ONE), rate) for L, rate in singles] + [(np.kron(_ONE, L), rate) for L, rate in singles]
    eq = MasterEquation(np.kron(_Z, _Z) / 4, channels, parameters=kappa)
    ket = _ket(math.pi / 8)
    return Model(eq, np.kron(ket, ket), _times(), {"x1": np.kron(_X, _ONE), "z1": np.kron(_Z, _ONE)})


def redfield_pair() -> Model:
    """Two qubits under a Redfield equation whose rate matrix has a negative eigenvalue.

    The parameters are those of Donvil and Menczel's QuTiP tutorial on `nm_mcsolve`.

    Examples:
        >>> ro.models.redfield_pair().eq.rates(0.0).shape
        (2, 2)
    """
    down = [np.kron(_DOWN, _ONE), np.kron(_ONE, _DOWN)]
    A = np.array([[3.25, 3.5 + 0.375j], [3.5 - 0.375j, 4.5]])
    H = np.sum([A[i, j] * down[j].T @ down[i] for i in range(2) for j in range(2)], axis=0)
    eq = MasterEquation.from_rate_matrix(H, down, [[0.5, 1.25 - 1j], [1.25 + 1j, 2]])
    observables = {"excited1": down[0].T @ down[0], "excited2": down[1].T @ down[1]}
    return Model(eq, np.kron(_EXCITED, _GROUND), np.linspace(0, 2.5, 26), observables)


def driven_decay() -> Model:
    """A driven qubit with decay and dephasing at constant positive rates.

    Examples:
        >>> ro.models.driven_decay().eq.rates(0.0).tolist()
        [1.0, 0.25]
    """
    return _qubit(MasterEquation(_X, [(_DOWN, 1.0), (_Z, 0.25)]), _ket(math.pi / 8))


def kerr(d: int = 32) -> Model:
    """A driven, damped Kerr oscillator of d levels, from a coherent state of amplitude 2.

    Examples:
        >>> ro.models.kerr(16).eq
        MasterEquation(dim=16, channels=2)
    """
    n = np.arange(as_count(d, "d", 2, 2**20), dtype=float)
    a = scipy.sparse.diags_array(np.sqrt(n[1:]), offsets=1, format="csr")
    H = scipy.sparse.diags_array(0.05 * n * (n - 1)) + a + a.T
    return Model(MasterEquation(H, [(a, 1.0), (a.T, 0.09)]), _coherent(n), _times(), {"n": a.T @ a})


def _coherent(levels: np.ndarray) -> np.ndarray:
    """Of amplitude 2."""
    state = np.exp(levels * math.log(2) - scipy.special.gammaln(levels + 1) / 2)
    return state / np.linalg.norm(state)


def _chain_rate(t: Scalar) -> Array:
    return -0.02 * jnp.tanh(t)


def chain(n: int = 4, on_sites: bool = False) -> Model:
    """An open Ising chain of n qubits in a transverse field, each with a negative dephasing rate.

    Its operators are sparse matrices, or with `on_sites`, those of `ro.Sites`.

    Examples:
        >>> ro.models.chain(3).eq
        MasterEquation(dim=8, channels=9)
    """
    if on_sites:
        model = _on_sites(n, (np.kron(_Z, _Z), _X / 2), [0.1, 0.1, _chain_rate], _EXCITED)
        return dataclasses.replace(model, observables={"z1": Sites([2] * n).op(_Z, 0)})
    n = as_count(n, "n", 1, 20)
    dims = [2] * n
    bonds = [local(np.kron(_Z, _Z), [i, i + 1], dims) for i in range(n - 1)]
    fields = [local(_X / 2, i, dims) for i in range(n)]
    channels = [
        (local(L, i, dims), rate) for i in range(n) for L, rate in ((_UP, 0.1), (_DOWN, 0.1), (_Z, _chain_rate))
    ]
    eq = MasterEquation(bonds + fields, channels)
    return Model(eq, np.eye(1, 2**n)[0], _times(), {"z1": local(_Z, 0, dims)})


def _on_sites(n: int, terms: tuple[np.ndarray, np.ndarray | None], rates: Sequence[RateLike], ket: AnyArray) -> Model:
    """An open chain with σ₊, σ₋ and σz on every site, and the Bloch vector of a middle site as its observables."""
    coupling, field = terms
    sites = Sites([2] * as_count(n, "n"))
    each = range(len(sites))
    H = [sites.op(coupling, (j, j + 1)) for j in each[:-1]] + [sites.op(field, j) for j in each if field is not None]
    channels = [(sites.op(L, j), rate) for j in each for L, rate in zip((_UP, _DOWN, _Z), rates, strict=True)]
    observables = {name: sites.op(A, len(sites) // 2) for name, A in zip("xyz", (_X, _Y, _Z), strict=True)}
    return Model(MasterEquation(H, channels), sites.product([ket] * len(sites)), _times(), observables)


_COUPLINGS = {
    "zz": (np.kron(_Z, _Z) / 4, None),
    "ising": (np.kron(_Z, _Z) / 2, _X / 2),
    "xy": ((np.kron(_X, _X) + np.kron(_Y, _Y)).real / 4, None),
}


def register(n: int = 3, coupling: str = "zz", kappa: Scalar = 2.0) -> Model:
    """An open chain of n qubits on `ro.Sites`, each with the channels of `phase_covariant`.

    H is ¼ Σ σzσz for "zz", ½ Σ σzσz + ½ Σ σx for "ising", and ¼ Σ (σxσx + σyσy) for "xy". The observables are on
    site n // 2.

    Examples:
        >>> ro.models.register(100, "ising").eq
        MasterEquation(sites=100, channels=300)
    """
    check_choice(coupling, "coupling", tuple(_COUPLINGS))
    return _on_sites(n, _COUPLINGS[coupling], _phase_covariant_rates(kappa), _ket(math.pi / 8))


def noisy_ising(n: int = 4) -> Model:
    """The chain of `register(n, "ising")` with positive rates: σ₊ and σ₋ at 1/4, and σz at 1/8.

    Examples:
        >>> ro.models.noisy_ising(1).eq.rates(0.0).tolist()
        [0.25, 0.25, 0.125]
    """
    return _on_sites(n, _COUPLINGS["ising"], [0.25, 0.25, 0.125], _ket(math.pi / 8))


def spin_boson(lam: Scalar = 0.1, gamma: Scalar = 1.0, T: Scalar = 1.0, end: float = 60.0) -> Model:
    """A qubit with H = (σz + σx)/2 whose σz couples to a Drude–Lorentz bath, in TCL2 with the Lamb shift.

    The cold case of the manual is `spin_boson(0.05, 0.5, 0.2, end=200)`.

    Examples:
        >>> ro.models.spin_boson().eq
        MasterEquation(dim=2, channels=2)
    """
    eq = MasterEquation.from_baths((_Z + _X) / 2, [(_Z, Bath.drude_lorentz(lam, gamma, T))], transient=True)
    return _qubit(eq, _EXCITED.copy(), end)


_WAVENUMBER = 0.188365157
"""1 cm⁻¹ in rad/ps."""
_KELVIN = 0.6950348 * _WAVENUMBER
_FMO_ROWS = (
    (410, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9),
    (530, 30.8, 8.2, 0.7, 11.8, 4.3),
    (210, -53.5, -2.2, -9.6, 6.0),
    (320, -70.7, -17.0, -63.3),
    (480, 81.1, -1.3),
    (630, 39.7),
    (440,),
)


def fmo(kelvin: Scalar = 77.0) -> Model:
    """The seven sites of the Fenna–Matthews–Olson complex under a Redfield equation. Time is in ps.

    H is that of Adolphs and Renger (Biophys. J. 91, 2778). Each site has its own Drude–Lorentz bath, with
    λ = 35 cm⁻¹ and γ = 20/ps. There is no Lamb shift.

    Examples:
        >>> ro.models.fmo().eq
        MasterEquation(dim=7, channels=14)
    """
    upper = np.zeros((7, 7))
    upper[np.triu_indices(7)] = np.concatenate(_FMO_ROWS)
    bath = Bath.drude_lorentz(35 * _WAVENUMBER, 20.0, as_array(kelvin, "kelvin") * _KELVIN)
    sites = {f"site{k + 1}": np.diag(row) for k, row in enumerate(np.eye(7))}
    H = _WAVENUMBER * (upper + np.triu(upper, 1).T)
    eq = MasterEquation.from_baths(H, [(A, bath) for A in sites.values()], lamb_shift=False)
    return Model(eq, np.eye(7)[0], np.linspace(0, 10, 41), sites)


def transport(n: int = 4) -> Model:
    """An XXZ chain of n qubits between a hot and a cold bath, under a Redfield equation without the Lamb shift.

    H = ¼ Σ (σxσx + σyσy + ½σzσz) + ½ Σ σz. The σx of the two ends couple to Drude–Lorentz baths with λ = 0.05 and
    γ = 5, at T = 2 and T = 0.2. The sites start excited and in the ground state by turns.

    Examples:
        >>> ro.models.transport(3).eq
        MasterEquation(dim=8, channels=4)
    """
    n = as_count(n, "n", 2, 12)
    dims = [2] * n
    bond = (np.kron(_X, _X) + np.kron(_Y, _Y) + np.kron(_Z, _Z) / 2).real / 4
    H = [local(bond, [j, j + 1], dims) for j in range(n - 1)] + [local(_Z / 2, j, dims) for j in range(n)]
    ends = [(local(_X, site, dims), Bath.drude_lorentz(0.05, 5, T)) for site, T in ((0, 2), (n - 1, 0.2))]
    state = Sites(dims).product([(_EXCITED, _GROUND)[j % 2] for j in range(n)]).to_ket()
    eq = MasterEquation.from_baths(H, ends, lamb_shift=False)
    return Model(eq, state, np.linspace(0, 50, 51), {"z1": local(_Z, 0, dims)})


def caldeira_leggett(d: int = 30) -> Model:
    """Quantum Brownian motion of an oscillator of d levels, whose rate matrix has a negative eigenvalue.

    H = a†a + 0.025 (xp + px), and the matrix on (x, p) is [[0.4, −0.05i], [0.05i, 0]]. It starts in a coherent
    state of amplitude 2.

    Examples:
        >>> ro.models.caldeira_leggett().eq
        MasterEquation(dim=30, channels=2)
    """
    n = np.arange(as_count(d, "d", 2, 2**12), dtype=float)
    a = np.diag(np.sqrt(n[1:]), 1)
    x = (a + a.T) / 2**0.5
    p = 1j * (a.T - a) / 2**0.5
    eq = MasterEquation.from_rate_matrix(np.diag(n) + 0.025 * (x @ p + p @ x), [x, p], [[0.4, -0.05j], [0.05j, 0]])
    return Model(eq, _coherent(n), np.linspace(0, 40, 41), {"n": np.diag(n)})
