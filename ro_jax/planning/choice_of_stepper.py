"""From a user's equation and Φ to the stepper that runs them."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .. import _wings
from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from .._numerics.user_code.programs import Stamp
from ..core.stepper import Batch, Stepper
from ..equation.master import MasterEquation, site_dims
from ..equation.reading.structure import Structure
from ..execution.choice import for_this_device
from ..kernel.starts import Chunk
from ..kernel.transformation import calls_user_code, shortcut
from ..phi.base import Phi, PhiLike
from ..phi.custom import example_arguments, for_call, name_of, trial_call, wrapped
from ..phi.orthogonal import Orthogonal
from ..steppers.base import PhiStepper

_SHORTCUTS = "cut", "channel_shifts", "qubit_jumps"
"""The public methods by which the step may reach a user's Φ, besides `__call__`."""


def choose_stepper(
    eq: MasterEquation,
    given: PhiLike | None,
    structure: Structure,
    bond: int | None = None,
    *,
    whole: bool = False,
    pairs: bool = False,
) -> tuple[Stepper, Phi]:
    """The stepper, which holds the equation in the form that it needs, and the checked Φ.

    `whole` is for a solver that needs operators on the whole space. `pairs` is for one that can take diffusing
    trajectories in pairs, and with a bra.
    """
    phi = None if given is None else wrapped(for_call(given))._with_refusals()
    if bond is not None or site_dims(eq) is not None or (phi is not None and shortcut(phi, "_needs_sites")):
        stepper, phi = _wings.stepper_on_sites(eq, phi, structure, bond, whole=whole)
    else:
        phi = Orthogonal() if phi is None else phi
        stepper = phi.stepper(eq)
    _check(stepper, phi, whole=whole)
    stepper = stepper.replace(execution=for_this_device(compiles_quickly=stepper.is_small))
    return (stepper.in_pairs() if pairs else stepper).suited_to_rates(), phi


def _check(stepper: object, phi: Phi, *, whole: bool) -> None:
    if not isinstance(stepper, Stepper):
        raise TypeError(f"`{name_of(phi)}.stepper` must return a `ro.Stepper`, got {type(stepper).__name__}")
    if whole and (stepper.detectors is not None or not stepper.makes_jumps):
        raise ValueError(f'negative_rates="reverse" cannot take `{name_of(phi)}`, under which no two states are alike')
    if whole and not isinstance(stepper, PhiStepper):
        raise ValueError(f'negative_rates="reverse" cannot take `{name_of(phi)}`, which has a stepper of its own')
    eq = stepper.eq
    phi.check_equation(eq)
    if calls_user_code(phi) and (shape := trial_call(phi, eq, "phi").shape) != (eq.dim,):
        raise ValueError(f"`phi` must return a vector of shape ({eq.dim},), got shape {shape}")


def stamped(stepper: Stepper) -> Stepper:
    """The stepper with a stamp of all the user's code that its step reaches."""
    return stepper.replace(stamp=_stamp_of(stepper))


def _stamp_of(stepper: Stepper) -> Stamp:
    examples = example_arguments(stepper.eq)
    if not isinstance(stepper, PhiStepper):
        return Stamp.of(eqx.Partial(_one_step, stepper), *examples)
    has_own_shortcut = any(not getattr(type(stepper.phi), name).__module__.startswith("ro_jax.") for name in _SHORTCUTS)
    if has_own_shortcut and not stepper.by_site:
        return Stamp.of(eqx.Partial(_one_step, stepper), *examples)
    return Stamp.of(eqx.Partial(stepper.phi, stepper.eq), *examples) if stepper.calls_user_code else Stamp()


def _one_step(stepper: Stepper, psi: Array, t: Scalar) -> PyTree:
    batch = Batch.of(stepper.encode(ReIm.of(psi[:, None])), Chunk.first(1, np.zeros(2, np.uint32)).streams)
    return stepper.step(batch, t, t)[0].state
