"""Chooses the stepper for an equation on sites, or for a Φ or a `bond` that needs them."""

import dataclasses

from ..._checks import check_bytes
from ..._numerics.machine.precision import real_dtype
from ...core.stepper import Stepper
from ...equation.master import MasterEquation, has_windows, site_dims
from ...equation.reading.structure import Structure
from ...equation.sums import on_whole_space
from ...kernel.transformation import shortcut
from ...operators.tensor import size_on
from ...phi.base import Phi
from ...phi.custom import name_of
from ...phi.local import Local
from ...phi.orthogonal import Orthogonal
from ..by_site import held_by_site, local_supports
from ..local_neural import block_of
from .chain import ChainDiffusionStepper, ChainStepper
from .diffusion import RegisterDiffusionStepper
from .jumps import WORKSPACE, RegisterJumpStepper

_WIDEST_BY_DEFAULT = 64
"""A channel on more levels is most often a collective one, which is sparse on the whole space."""
_LARGEST_WHOLE = 2**24
"""Beyond this, a register that cannot be stepped by site is told why, and is not written out as sparse matrices."""


@dataclasses.dataclass(frozen=True)
class _Register:
    """Implements `phi.base.Register`."""

    eq: MasterEquation
    structure: Structure
    bond: int | None

    def _held_by_site(self, phi: Phi) -> MasterEquation:
        user = f"`{name_of(phi)}`" if self.bond is None else "`bond`"
        return held_by_site(self.eq, user, dims=self.structure.dims, block=block_of(phi))

    def jumps(self, phi: Phi) -> Stepper:
        eq = self._held_by_site(phi)
        return RegisterJumpStepper(eq, phi) if self.bond is None else ChainStepper(eq, phi, self.bond).checked()

    def diffusion(self, phi: Phi) -> Stepper:
        eq = self._held_by_site(phi)
        if self.bond is None:
            _check_state_vector(eq, sides=2)
            return RegisterDiffusionStepper(eq, phi)
        return ChainDiffusionStepper(eq, phi, self.bond).checked()


def stepper_on_sites(
    eq: MasterEquation, phi: Phi | None, structure: Structure, bond: int | None, *, whole: bool
) -> tuple[Stepper, Phi]:
    """The stepper and its Φ, which is the default one if `phi` is None. `whole` asks for the whole space."""
    is_register = site_dims(eq) is not None and not whole
    prefers_sites = bond is not None or (is_register and (eq.dim > _LARGEST_WHOLE or _is_local(eq)))
    phi = (Local() if prefers_sites else Orthogonal()) if phi is None else phi
    site_stepper, needs_sites = shortcut(phi, "_site_stepper", "stepper"), shortcut(phi, "_needs_sites", "stepper")
    if needs_sites and whole:
        raise ValueError(
            f'negative_rates="reverse" cannot take `{name_of(phi)}`, whose jumps go by site. Use `ro.phi.Orthogonal()`.'
        )
    if site_stepper is None and bond is not None:
        raise ValueError(
            f"`bond` cannot take `{name_of(phi)}`, whose jumps may entangle all the sites. "
            "Use `Local`, `LocalNeural`, `Counting` or `Diffusive`."
        )
    if bond is None:
        _check_state_vector(eq, sides=1)
    if site_stepper is not None and (prefers_sites or needs_sites):
        return site_stepper(_Register(eq, structure, bond)), phi
    return phi.stepper(on_whole_space(eq)), phi


def _check_state_vector(eq: MasterEquation, sides: int) -> None:
    if (dims := site_dims(eq)) is not None:
        what = f"a state vector of {len(dims)} sites, with its workspace,"
        remedy = "Use `bond=` in `ro.unravel`, and learn on a few sites."
        check_bytes(sides * WORKSPACE * real_dtype().itemsize * eq.dim, what, remedy, on_device=True)


def _is_local(eq: MasterEquation) -> bool:
    """Whether every channel acts on a few sites only."""
    try:
        dims, _, channels = local_supports(held_by_site(eq, ""), 1)
    except ValueError:
        return False
    return has_windows(eq) or max(size_on(dims, support) for support in channels) <= _WIDEST_BY_DEFAULT
