"""The step of one trajectory, for users who write their own loops."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._checks import as_key, check_choice
from .._numerics.precision import real_dtype
from .._numerics.reim import ReIm
from .._numerics.types import Scalar
from .._numerics.varying import leaving
from ..equation.functions import Moment
from ..equation.master import MasterEquation, check_equation, structure_of_equation
from ..equation.reading.arrays import plain_dense
from ..equation.site_starts import SiteStart
from ..equation.types import KeyLike, MatrixLike
from ..kernel.starts import Streams
from ..kernel.step import GRADIENTS
from ..phi.base import PhiLike
from ..phi.custom import as_phi
from ..planning.entering import on_this_device
from ..planning.representation import represented


class StepInfo(NamedTuple):
    """What one step did.

    Attributes:
        weight: the factor to multiply the trajectory's weight by. It is 1 where R ≥ 0.
        negative_mass: ∫ tr R⁻ dt over the step.
        direct_jumps: how many jumps were made at positive rates.
        reverse_jumps: the same at negative rates.
        log_probability: of the outcome, for a likelihood-ratio gradient.
    """

    weight: Float[Array, ""]
    negative_mass: Float[Array, ""]
    direct_jumps: Float[Array, ""]
    reverse_jumps: Float[Array, ""]
    log_probability: Float[Array, ""]


@jax.default_matmul_precision("highest")
def step(
    eq: MasterEquation,
    phi: PhiLike | None,
    psi: MatrixLike | Sequence[complex],
    t: Scalar,
    dt: Scalar,
    key: KeyLike,
    gradient: str = "score",
) -> tuple[Complex[Array, " d"], StepInfo]:
    """Advance one unit ket from t to t + dt. It is pure, so it can go under `vmap`, `scan`, `jit` and `grad`.

    Coefficients are taken at the midpoint, and only shapes are checked: choosing a small enough `dt` and
    landing on a coefficient's edges is left to the caller. The precision is JAX's.

    Args:
        eq: the equation.
        phi: the transformation Φ. None is `ro.phi.Orthogonal()`, or `ro.phi.Local()` for an equation on `Sites`.
        psi: a unit ket of shape (d,).
        t: the time at the start of the step.
        dt: its length.
        key: an int or a JAX key.
        gradient: with "score", derivatives are those of the path with its jumps held fixed; add the term from
            `log_probability` to make them unbiased. With "straight_through", the ket and the counts also
            carry the derivative of the jump probabilities.

    Returns:
        The new ket, which is defined up to a phase, and a `StepInfo`.

    Examples:
        >>> model = ro.models.eternal()
        >>> psi, info = jax.jit(lambda key: ro.step(model.eq, None, model.state, 0.0, 0.01, key))(0)
        >>> psi.shape, float(info.weight)
        ((2,), 1.0)
    """
    check_equation(eq)
    check_choice(gradient, "gradient", GRADIENTS)
    ket = ReIm.of(psi.to_ket() if isinstance(psi, SiteStart) else plain_dense(psi))
    if ket.shape not in ((eq.dim,), (eq.dim, 1)):
        raise ValueError(f"`psi` must be a ket of shape ({eq.dim},), got {ket.shape}. Use `jax.vmap` for a batch.")
    eq, phi, method = represented(eq, phi, structure_of_equation(eq))
    (eq, checked, ket, t, dt, words), axes = on_this_device((eq, as_phi(phi, eq), ket, t, dt, as_key(key)))
    backend = method.backend(eq, checked, differentiable=True)
    through = gradient == "straight_through"
    h = jnp.asarray(dt, real_dtype())
    streams = Streams(jnp.asarray(words), jnp.zeros(1, jnp.uint32))
    state = backend.encode(ket.reshape(-1, 1))
    state, _, outcome = backend.step(state, None, streams, Moment(0, t + h / 2, h), straight_through=through)
    jumps, reverse = outcome.counts(straight_through=through)
    info = StepInfo(
        outcome.sign * jnp.exp(2 * outcome.mass), outcome.mass, jumps - reverse, reverse, outcome.log_probability
    )
    return leaving((backend.decode(state).join()[:, 0], jax.tree.map(lambda leaf: leaf[0], info)), axes)
