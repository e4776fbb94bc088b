"""The rate operator at one ket, as the step itself computes it."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import einsum
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import Moment
from ..equation.master import MasterEquation, generator
from ..equation.states import Pure, as_start
from ..equation.types import MatrixLike
from ..kernel.backend import Backend, WholeBackend
from ..kernel.starts import Streams
from ..operators.bloch import PAULI, Bloch
from ..phi.base import PhiLike
from ..runtime.calls import solver
from ..sites.kernel.sweep import Sweep
from .stepper import Stepper


class RateOperator(NamedTuple):
    r"""R = Σ λ_i |φ_i⟩⟨φ_i| at a ket ψ, and the velocity v between jumps. For every Φ they add up to the equation:

    $$\sum_i \lambda_i \left(|\varphi_i\rangle\langle\varphi_i| - |\psi\rangle\langle\psi|\right)
    + |v\rangle\langle\psi| + |\psi\rangle\langle v| = \mathcal{L}(|\psi\rangle\langle\psi|)$$

    Attributes:
        rates: the λ_i, of shape (k,). Some may be zero. With `Counting` on the whole space, one for each channel.
        targets: the unit kets φ_i, of shape (k, d). They are orthogonal only if they are eigenvectors.
        drift: v, of shape (d,), with the Hamiltonian's part. It keeps the norm.
    """

    rates: Float[AnyArray, " k"]
    targets: Complex[AnyArray, "k d"]
    drift: Complex[AnyArray, " d"]

    @property
    def negative(self) -> Float[AnyArray, ""]:
        """The sum of the sizes of the negative rates, at which the negative-rate mass grows."""
        return abs((self.rates * (self.rates < 0)).sum(-1))


@solver
def rate_operator(
    eq: MasterEquation, phi: PhiLike | None, psi: MatrixLike | Sequence[complex], t: Scalar
) -> RateOperator:
    """The jumps that a trajectory at ψ could make at the time t, and its drift. It goes under `jit`, `vmap` and `grad`.

    Args:
        eq: the equation.
        phi: as for `unravel`. Detectors are left out: the channels that they watch count as jumping.
        psi: a unit ket of shape (d,).
        t: the time.

    Examples:
        >>> R = ro.rate_operator(ro.MasterEquation(None, [([[0, 0], [1, 0]], 2.0)]), None, [1, 0], 0.0)
        >>> R.rates.tolist(), abs(R.targets).tolist(), float(R.negative)
        ([2.0], [[0.0, 1.0]], 0.0)
    """
    stepper = Stepper(eq, phi)
    if stepper.backend.unraveling.diffuses:
        raise ValueError("`Diffusive` makes no jumps, so it has no rate operator")
    if not isinstance(start := as_start(psi, eq.dim), Pure) or np.ndim(t):
        raise ValueError(f"`psi` must be one ket of shape ({eq.dim},), and `t` one time. Use `jax.vmap` for many.")
    return _at(stepper, start.ket, jnp.asarray(t, real_dtype()))


@Compiled
def _at(stepper: Stepper, ket: AnyArray, t: Array) -> RateOperator:
    backend, psi = stepper.backend, ReIm.of(ket[:, None])
    now = generator(backend.eq, t)
    # The kernel counts rates per step, and wants them near 1 in any units.
    h = jax.lax.stop_gradient(divide(1, abs(now.rates).max()))
    moment = Moment(0, t, jnp.where(h > 0, h, 1))
    rates, targets, drift = (_by_site if backend.by_site else _whole)(backend, psi, moment)
    turn = 0 if now.hamiltonian is None else -1j * now.hamiltonian.apply(psi).join()[:, 0]
    return RateOperator(rates, targets, drift + turn)


def _whole(backend: Backend[PyTree], psi: ReIm, moment: Moment) -> RateOperator:
    R = cast(WholeBackend[PyTree], backend).flow(moment)[0].rate_operator(backend.encode(psi))
    rates, targets = R.branches()
    if isinstance(R.drift, Bloch):
        drift = einsum("kn,kij,jn->in", jnp.stack(R.drift), PAULI.copy() / 2, psi.join())
    else:
        drift = R.drift.join()
    kets = jax.vmap(backend.decode)(targets).join()
    return RateOperator(rates[:, 0] / moment.step, kets[..., 0], drift[:, 0] / moment.step)


def _by_site(backend: Backend[PyTree], psi: ReIm, moment: Moment) -> RateOperator:
    """Each group of channels has jumps of its own, and the drifts add up."""
    streams = Streams(jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.uint32))
    sweep = Sweep(backend, streams, moment, straight_through=False, levelled=False).without_fields()
    marginals, dims = backend.encode(psi).marginals, sweep.now.dims
    parts = []
    for groups, stacked in ((sweep.now.single, sweep.single()), (sweep.now.wider, sweep.wider(backward=False))):
        for i, support in enumerate(() if groups is None else groups.supports):
            group = jax.tree.map(lambda rows, i=i: rows[i], stacked)
            # The places of a ket's entries, with the group's sites first.
            places = np.moveaxis(np.arange(psi.shape[0]).reshape(dims), support, range(len(support)))
            places = places.reshape(-1, places[(0,) * len(support)].size)
            padding = (0, group.operators.shape[-1] - len(places)), (0, 0), (0, 0)
            R = sweep.flow(group, None, marginals).rate_operator(psi[places].map(lambda a, p=padding: jnp.pad(a, p)))
            rates, targets = R.branches()
            kets = ReIm.concatenate([targets, R.drift[None]]).join()
            kets, h = kets.reshape(len(kets), -1)[:, np.argsort(places, None)], sweep.length_of(group)
            parts.append((rates[:, 0] / h, kets[:-1], kets[-1:] / h))
    rates, targets, drifts = map(jnp.concatenate, zip(*parts, strict=True))
    return RateOperator(rates, targets, drifts.sum(0))
