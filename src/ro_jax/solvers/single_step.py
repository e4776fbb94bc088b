"""The step of one trajectory, for users who write their own loops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._checks import as_key, check_choice
from .._tracing import real_dtype
from ..equation.arrays import plain_dense
from ..equation.master import MasterEquation, check_equation
from ..equation.split import Split
from ..kernel.random import threefry
from ..kernel.step import advance
from ..kernel.stepper import Stepper
from ..phi._validation import as_phi
from .unravel import GRADIENTS


class StepInfo(NamedTuple):
    """What one step did.

    Attributes:
        weight: the factor to multiply the trajectory's weight by. It is 1 where R ≥ 0.
        negative_mass: ∫ tr R⁻ dt over the step.
        direct_jumps, reverse_jumps: how many jumps were made at positive and at negative rates.
        log_probability: of the outcome, for a likelihood-ratio gradient.
    """

    weight: Float[Array, ""]
    negative_mass: Float[Array, ""]
    direct_jumps: Float[Array, ""]
    reverse_jumps: Float[Array, ""]
    log_probability: Float[Array, ""]


def step(
    eq: MasterEquation, phi: Any, psi: Complex[Array, " d"], t: Any, dt: Any, key: Any, gradient: str = "score"
) -> tuple[Complex[Array, " d"], StepInfo]:
    """Advance one unit ket from t to t + dt. It is pure, so it can go under `vmap`, `scan`, `jit` and `grad`.

    The new ket is defined up to a phase. Only shapes are checked: choosing a small enough `dt` and
    landing on a coefficient's edges is left to the caller.

    With `gradient="score"`, derivatives are those of the path with its jumps held fixed; add the
    term from `log_probability` to make them unbiased. With "straight_through", the ket and the
    counts also carry the derivative of the jump probabilities.
    """
    check_equation(eq)
    check_choice(gradient, "gradient", GRADIENTS)
    ket = Split.of(plain_dense(psi))
    if ket.re.shape not in ((eq.dim,), (eq.dim, 1)):
        raise ValueError(f"`psi` must be a ket of shape ({eq.dim},), got {ket.re.shape}. Use `jax.vmap` for a batch.")
    stepper, through = Stepper(eq, as_phi(phi, eq), True), gradient == "straight_through"
    h = jnp.asarray(dt, real_dtype())
    flow, _ = stepper.flow(0, t + h / 2, h)
    bits = threefry(jnp.asarray(as_key(key)), jnp.zeros(1, jnp.uint32), jnp.uint32(0))[0]
    state, outcome = advance(flow, stepper.encode(ket.map(lambda part: part.reshape(-1, 1))), bits, through)
    jumps, reverse = outcome.counts(through)
    info = StepInfo(
        outcome.sign * jnp.exp(2 * outcome.mass), outcome.mass, jumps - reverse, reverse, outcome.log_probability
    )
    return stepper.decode(state).join()[:, 0], jax.tree.map(lambda leaf: leaf[0], info)
