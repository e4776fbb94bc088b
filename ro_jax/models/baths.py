"""Systems in baths, by `from_baths`."""

import functools

import numpy as np

from .._checks import as_count
from .._numerics.types import Scalar
from ..baths.bath import Bath
from ..equation.master import MasterEquation
from ..equation.reading.arrays import as_array, local
from ..sites.register import Sites
from .base import EXCITED, GROUND, SIGMA_X, SIGMA_Z, Model, qubit_model, xxz_bond


def spin_boson(lam: Scalar = 0.1, gamma: Scalar = 1.0, T: Scalar = 1.0, end: float = 60.0) -> Model:
    """A qubit with H = (σz + σx)/2 whose σz couples to a Drude–Lorentz bath, in TCL2 with the Lamb shift.

    The cold case of the manual is `spin_boson(0.05, 0.5, 0.2, end=200)`.

    Examples:
        >>> ro.models.spin_boson().eq
        MasterEquation(dim=2, channels=2)
    """
    eq = MasterEquation.from_baths(
        (SIGMA_Z + SIGMA_X) / 2, [(SIGMA_Z, Bath.drude_lorentz(lam, gamma, T))], transient=True
    )
    return qubit_model(eq, EXCITED.copy(), end)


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


_LONGEST_DENSE = 12
_DEFAULT_REACH = 3
"""It leaves an error of about 1e-4 in any ⟨σz⟩."""


def transport(n: int = 4, anisotropy: Scalar = 0.5, reach: int | None = None) -> Model:
    """An XXZ chain of n qubits between a hot and a cold bath, under a Redfield equation without the Lamb shift.

    H = ¼ Σ (σxσx + σyσy + anisotropy · σzσz) + ½ Σ σz. The σx of the two ends couple to Drude–Lorentz baths with
    λ = 0.05 and γ = 5, at T = 2 and T = 0.2. The sites start excited and in the ground state by turns. Without a
    `reach` the equation is dense up to 12 sites, and has a reach of 3 above.

    Examples:
        >>> ro.models.transport(3).eq, ro.models.transport(20).eq
        (MasterEquation(dim=8, channels=4), MasterEquation(sites=20, channels=4))
    """
    sites = Sites([2] * as_count(n, "n", 2))
    n = len(sites)
    reach = _DEFAULT_REACH if reach is None and n > _LONGEST_DENSE else reach
    on = functools.partial(local, dims=sites.dims) if reach is None else sites.op
    H = [on(xxz_bond(anisotropy), [j, j + 1]) for j in range(n - 1)] + [on(SIGMA_Z / 2, j) for j in range(n)]
    ends = [(on(SIGMA_X, site), Bath.drude_lorentz(0.05, 5, T)) for site, T in ((0, 2), (n - 1, 0.2))]
    state = sites.product([(EXCITED, GROUND)[j % 2] for j in range(n)])
    eq = MasterEquation.from_baths(H, ends, lamb_shift=False, reach=reach)
    return Model(eq, state.to_ket() if reach is None else state, np.linspace(0, 50, 51), {"z1": on(SIGMA_Z, 0)})
