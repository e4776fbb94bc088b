"""A learnable Φ for registers, with one small network for all sites."""

import collections
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import as_count, as_times
from .._numerics.arrays.matrices import cayley, diagonal, enlarged, hermitian
from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import assembled
from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, generator
from ..equation.types import KeyLike, TimesLike
from ..kernel.transformation import shortcut
from ..operators.tensor import Support, size_on
from ..phi.base import Packed, Phi, Register
from ..phi.network import Network, as_family
from ..phi.shift import Shift
from ..phi.training import Effort, Training
from .by_site import held_by_site, local_supports, site_generator
from .operators.tensors import reduced_state, support_first, traces


class SitePoint(NamedTuple):
    """One group of channels in a batch of trajectories."""

    rho: ReIm
    """The reduced state of its sites, of shape (p, p, n)."""
    neighbours: Float[Array, "p*p n"] | None
    """For a single site, the sum of the `coordinates` of those that it is coupled to. None for several sites."""
    rates: Float[Array, " k"]
    t: Scalar
    parameters: AnyArray


class Steering(NamedTuple):
    """For one group: the operator A that shifts its channels, and the unitary of its cut. None is 0 and no cut."""

    shift: ReIm | None = None
    unitary: ReIm | None = None


def coordinates(rho: ReIm) -> Float[Array, "p*p n"]:
    """Real numbers that fix a state, and vanish for the fully mixed one. For a qubit they are of size 1."""
    size = rho.shape[0]
    return 2 * (rho.re + rho.im - np.eye(size)[..., None] / size).reshape(size * size, -1)


def impurity(rho: ReIm) -> Float[Array, " n"]:
    """From 0 for a pure state to 1 for the fully mixed one. For a qubit it is 1 − ‖Bloch vector‖²."""
    size = rho.shape[0]
    return (1 - rho.reshape(size * size, -1).squared_norm()) * size / (size - 1)


class _Kind(NamedTuple):
    """The shape of the groups that one network serves."""

    levels: int
    channels: int
    single: bool
    cut: bool

    @property
    def ends(self) -> tuple[int, int]:
        """The numbers of features and of outputs."""
        return (1 + self.single) * self.levels**2 + 1 + self.channels, 2 * self.levels**2 + self.cut * self.channels**2


def _shapes(eq: MasterEquation, block: int) -> list[tuple[int, int]]:
    """The levels and the channels of the single sites, and of any wider groups."""
    dims, _, channels = local_supports(held_by_site(eq, "`LocalNeural`", block=block), block)
    counts = collections.Counter(channels)
    wider = [support for support in counts if len(support) > 1]
    single = max(dims), max(1, *(counts[site,] for site in range(len(dims))))
    return [single, (max(size_on(dims, s) for s in wider), max(counts[s] for s in wider))] if wider else [single]


class LocalNeural(Shift):
    r"""A learnable Φ with jumps by site. Trained on a few sites, it runs on any number of such sites.

    One network, shared by all sites, reads a site's reduced state, the sum of its neighbours', its rates and the
    time. It gives an operator A on the site, which shifts that site's channels:

    $$c_\alpha = \langle L_\alpha \rangle - \left(\langle A^\dagger L_\alpha \rangle
    - \langle A^\dagger \rangle \langle L_\alpha \rangle\right)$$

    Channels on several sites have a second network. Untrained and without `cut`, it is `Local`.

    Args:
        eq: an equation on sites, or a list of equations whose `parameters` it is to be conditioned on.
        ts: the times of the run. Only their span matters.
        width: the size of the hidden layers.
        depth: their number.
        key: seeds the hidden weights.
        cut: also learn where jumps land.
        block: treat each run of this many neighbouring sites as one site.

    Examples:
        >>> small = ro.models.register(3)
        >>> phi = ro.phi.LocalNeural(small.eq, small.ts)
        >>> phi.check_equation(ro.models.register(100).eq)
        >>> phi
        LocalNeural(levels=2, channels=3, width=32, depth=2, cut=False, block=1)
    """

    _networks: tuple[Network, ...]
    _kinds: tuple[_Kind, ...] = eqx.field(static=True)
    _block: int = eqx.field(static=True)
    _rate: float = eqx.field(static=True)
    _needs_sites: ClassVar[bool] = True
    _unit: ClassVar[str] = "_rate"

    def __init__(
        self,
        eq: MasterEquation | Sequence[MasterEquation],
        ts: TimesLike,
        *,
        width: int = 32,
        depth: int = 2,
        key: KeyLike = 0,
        cut: bool = False,
        block: int = 1,
    ) -> None:
        family = as_family(eq)
        times = as_times(ts)
        self._block = as_count(block, "block", 1, 6)
        shapes = _shapes(family[0], self._block)
        self._kinds = tuple(_Kind(*shape, single=i == 0, cut=bool(cut)) for i, shape in enumerate(shapes))
        self._networks = tuple(Network.create(family, times, *kind.ends, width, depth, key) for kind in self._kinds)
        samples = np.linspace(times[0], times[-1], 19)[1::2]
        self._rate = float(np.nanmax([np.abs(np.asarray(family[0].rates(t))).max(initial=0) for t in samples])) or 1.0

    def _site_stepper(self, register: Register) -> Stepper:
        return register.jumps(self)

    def _steering(self, at: SitePoint) -> Steering:
        which = int(at.neighbours is None)
        levels, channels, _, cut = self._kinds[which]
        rates = jnp.broadcast_to((at.rates / self._rate)[:, None], (channels, at.rho.shape[-1]))
        features = [coordinates(at.rho), 2 * impurity(at.rho)[None], rates]
        features += [] if at.neighbours is None else [at.neighbours]
        outputs = self._networks[which](jnp.concatenate(features), at.t, at.parameters)
        re, im, angles = jnp.split(outputs, [levels**2, 2 * levels**2])
        return Steering(ReIm(re, im).reshape(levels, levels, -1), cayley(hermitian(angles)) if cut else None)

    def channel_shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None) -> ReIm:
        now = site_generator(generator(held_by_site(eq, "`LocalNeural`"), t), self._block)

        def state_on(support: Support, size: int) -> ReIm:
            return enlarged(reduced_state(support_first(psi, now.dims, support)), size)

        levels = max(now.dims)
        own = [coordinates(state_on(support, levels)) for support in now.single.supports]
        around = jnp.stack([*own, 0 * own[0]])[now.neighbours()].sum(1)
        shifts = {}
        for groups in filter(None, (now.single, now.wider)):
            for g, support in enumerate(groups.supports):
                rho = state_on(support, groups.operators.shape[-1])
                at = SitePoint(rho, around[g] if len(support) == 1 else None, groups.rates[g], t, eq.parameters)
                found = group_shifts(groups.operators[g], rho, self._steering(at).shift)
                shifts |= {channel: found[k] for k, channel in enumerate(groups.channels[g].tolist())}
        return ReIm.stack([shifts[channel] for channel in range(channels.shape[0])])

    def check_equation(self, eq: MasterEquation) -> None:
        ours = [kind[:2] for kind in self._kinds]
        theirs = _shapes(eq, self._block)
        if ours[: len(theirs)] != theirs:
            raise ValueError(
                f"`phi` was built for groups of (levels, channels) = {ours}, on single sites and then on several, "
                f"but the equation has {theirs}"
            )
        self._networks[0].check(eq)

    def training_defaults(self) -> Training:
        return Training(layered=True, gradient="score", effort=Effort(450, 64, 1e-2, 1024))

    def packed(self) -> Packed:
        parts = [network.packed() for network in self._networks]
        header = {"kinds": self._kinds, "block": self._block, "rate": self._rate, "networks": [p.header for p in parts]}
        return Packed(header, {f"{i}.{name}": a for i, part in enumerate(parts) for name, a in part.arrays.items()})

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        header, arrays = stored
        kinds = tuple(_Kind(*kind) for kind in header["kinds"])
        networks = []
        for i, (kind, network) in enumerate(zip(kinds, header["networks"], strict=True)):
            own = {name.removeprefix(f"{i}."): array for name, array in arrays.items()}
            networks.append(Network.unpacked(Packed(network, own), *kind.ends))
        return assembled(cls, _networks=tuple(networks), _kinds=kinds, _block=header["block"], _rate=header["rate"])

    def __repr__(self) -> str:
        levels, channels, _, cut = self._kinds[0]
        layers = self._networks[0].layers
        return f"LocalNeural(levels={levels}, channels={channels}, {layers}, cut={cut}, block={self._block})"


def group_shifts(operators: Inexact[AnyArray, "k p p"], rho: ReIm, shift: ReIm | None) -> ReIm:
    """The c_α of one group, of shape (k, n)."""
    means = traces(operators, rho)
    if shift is None:
        return means
    tilted = rho @ shift.dag()
    return means - traces(operators, tilted) + means * tilted.map(diagonal).sum(0)


def block_of(phi: Any) -> int:
    """The number of neighbouring sites that a Φ treats as one."""
    return phi._block if shortcut(phi, "_steering") else 1
