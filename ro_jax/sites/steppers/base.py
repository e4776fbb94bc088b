"""What the steppers that go site by site have in common."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from ..._numerics.arrays.reim import ReIm
from ...equation.in_time.functions import TimePoint
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...operators.tensor import Dims, size_on
from ...steppers.base import PhiStepper
from ..by_site import local_supports
from ..kernel.passes import by_products
from ..local_neural import block_of
from ..operators.blocks import BLOCK_LEVELS
from ..operators.site_states import Kets
from ..operators.site_sum import joined_dims

_SMALL_REGISTER = 2**12
"""The largest dimension that was measured to run as fast after a quick compilation."""


class SiteStepper(PhiStepper):
    """Each group of channels has a rate operator of its own, which needs only the reduced state of its sites."""

    by_site: ClassVar[bool] = True

    @property
    def block(self) -> int:
        """The number of neighbouring sites that Φ treats as one."""
        return block_of(self.phi)

    @property
    def dims(self) -> Dims:
        """The levels of each block of sites."""
        return joined_dims(site_dims(self.eq) or (), self.block)

    @property
    def largest_propagator(self) -> int:
        dims, terms, _ = local_supports(self.eq, self.block)
        size = max(*dims, *(size_on(dims, support) for support in terms), 2)
        has_blocks = len(terms) > 1 or self.splitting_orders[:1] == (4,)
        return max(size, BLOCK_LEVELS) if has_blocks else size

    @property
    def channel_period(self) -> int | None:
        dims, _, supports = local_supports(self.eq, 1)
        each = len(supports) // len(dims)
        return each if supports == [(site,) for site in range(len(dims)) for _ in range(each)] else None


class RegisterStepper(SiteStepper):
    """A register is one state vector, on which only small matrices act. H is split to this `order`."""

    order: int = eqx.field(static=True, default=2, kw_only=True)

    @property
    def splitting_orders(self) -> tuple[int, ...]:
        return (2, 4) if self.order == 2 else (4, 2)

    @property
    def is_small(self) -> bool:
        return self.eq.dim <= _SMALL_REGISTER

    def converted(self, observables: Observables) -> Observables:
        return observables

    def measure_kets(self, psi: ReIm, observables: Observables, save: TimePoint) -> Array:
        return observables.measure_on(Kets(psi, by_products(self.execution, self.eq.dim)), save, psi.shape[1])
