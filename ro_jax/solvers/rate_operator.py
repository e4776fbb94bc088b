"""The rate operator at one ket, as the step itself computes it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import TimePoint
from ..equation.master import MasterEquation, generator
from ..equation.states import Pure, as_start
from ..equation.types import MatrixLike
from ..phi.base import PhiLike
from ..steppers.base import PhiStepper
from .calls import solver
from .own_loop import CheckedStepper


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
        """The sum of the magnitudes of the negative rates, which is the rate of growth of the negative-rate mass."""
        return abs((self.rates * (self.rates < 0)).sum(-1))


@solver
def rate_operator(
    eq: MasterEquation, phi: PhiLike | None, psi: MatrixLike | Sequence[complex], t: Scalar
) -> RateOperator:
    """Return the jumps that a trajectory at ψ could make at the time t, and its drift.

    The function works under `jit`, `vmap` and `grad`.

    Args:
        eq: the equation.
        phi: as for `unravel`. Detectors are left out: the channels that they monitor count as jumping.
        psi: a unit ket of shape (d,).
        t: the time.

    Examples:
        >>> R = ro.rate_operator(ro.MasterEquation(None, [([[0, 0], [1, 0]], 2.0)]), None, [1, 0], 0.0)
        >>> R.rates.tolist(), abs(R.targets).tolist(), float(R.negative)
        ([2.0], [[0.0, 1.0]], 0.0)
    """
    stepper = CheckedStepper(eq, phi).inner
    if not isinstance(stepper, PhiStepper):
        raise ValueError("this Φ has a stepper of its own, of which no rate operator is known")
    if not isinstance(start := as_start(psi, eq.dim), Pure) or np.ndim(t):
        raise ValueError(f"`psi` must be one ket of shape ({eq.dim},), and `t` one time. Use `jax.vmap` for many.")
    return _at(stepper, start.ket, jnp.asarray(t, real_dtype()))


@Compiled
def _at(stepper: PhiStepper, ket: AnyArray, t: Array) -> RateOperator:
    psi, now = ReIm.of(ket[:, None]), generator(stepper.eq, t)
    # The kernel counts rates per step, and h is chosen to bring them near 1 in any units.
    h = jax.lax.stop_gradient(divide(1, abs(now.rates).max()))
    moment = TimePoint(0, t, jnp.where(h > 0, h, 1))
    rates, targets, drift = stepper.rate_operator(psi, moment)
    rotation = 0 if now.hamiltonian is None else -1j * now.hamiltonian.apply(psi).join()[:, 0]
    return RateOperator(rates, targets, drift + rotation)
