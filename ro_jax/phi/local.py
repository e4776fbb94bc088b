"""The orthogonal unraveling, site by site."""

from typing import ClassVar

from ..core.stepper import Stepper
from .base import Register
from .orthogonal import Orthogonal


class Local(Orthogonal):
    r"""W by site: channels on the same sites form a group, and each group's share of W is cut on its own.

    $$R = \sum_j R_j, \qquad R_j = \sum_{\alpha \in j} \gamma_\alpha K_\alpha |\psi\rangle\langle\psi|
    K_\alpha^\dagger, \qquad K_\alpha = L_\alpha - \langle L_\alpha \rangle$$

    Every jump then acts on one group's sites alone. The sites come from `Sites`, or from the `dims` of
    QuTiP's and dynamiqs' objects.

    Examples:
        >>> model = ro.models.noisy_ising(3)
        >>> ro.unravel(model.eq, model.state, [0, 1], ro.phi.Local(), ntraj=32).negative_mass.tolist()
        [0.0, 0.0]
    """

    _needs_sites: ClassVar[bool] = True

    def _site_stepper(self, register: Register) -> Stepper:
        return register.jumps(self)
