"""The Φ that a training starts from, and which of its arrays are trained."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _wings
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import assembled
from .._numerics.types import AnyArray
from ..equation.master import channel_count
from ..phi.base import Phi
from ..phi.diffusive import Diffusive
from ..phi.fixed_basis import FixedBasis
from ..phi.neural import Neural
from ..planning.plan import Plan
from ..sampling.checkpoints import Checkpoint
from .schedule import unscanned
from .training import stored_parameter_shapes
from .units import in_any_units


class _SwitchedCut(Neural):
    """A network whose cut can be switched off, so that W and networks with a cut share one compiled validation."""

    is_on: AnyArray

    def _unitary(self, controls: Array | None, size: int) -> ReIm | None:
        unitary = super()._unitary(controls, size)
        return None if unitary is None else unitary * self.is_on


class StartingPhi(NamedTuple):
    """The Φ that training starts from, split into `parameters` and `rest`, and the `baseline` to improve on.

    `notes` are the choices that a resumed training keeps.
    """

    phi: Phi
    parameters: PyTree
    rest: PyTree
    baseline: Phi
    notes: dict[str, bool]

    @staticmethod
    def of(plans: Sequence[Plan], stored: Checkpoint, *, own: bool, reverse: bool) -> "StartingPhi":
        first = plans[0]
        family = list(map(unscanned, plans))
        notes = {"cut": stored.settings.get("cut", not reverse)}

        def new(*, cut: bool) -> Phi:
            """Return a new network. Without a cut it starts as W, or as W by site."""
            if first.problem.by_site:
                return _wings.LocalNeural(family, first.ts, key=stored.key)
            return Neural(family, first.ts, key=stored.key, cut=cut)

        phi = first.problem.phi if own else new(cut=notes["cut"])
        if isinstance(phi, FixedBasis) and phi.split is None:
            phi = phi.with_network(family, first.ts, float(first.mean(first.scales.damping) / first.span), stored.key)
        if isinstance(phi, Diffusive) and phi.phases is None:
            phi = Diffusive(np.zeros(first.problem.stepper.channel_period or channel_count(first.problem.eq)))
        parameters, rest = _trainable(phi, stored_parameter_shapes(stored.stored))
        plain = phi if own else new(cut=False)
        # In the form that training gives it, the start shares one compiled validation with the result.
        same_kind = jax.tree.structure(plain) == jax.tree.structure(phi)
        return StartingPhi(phi, parameters, rest, eqx.combine(parameters, rest) if same_kind else plain, notes)

    def for_validation(self, phi: Phi) -> Phi:
        """Return the baseline or a snapshot in a common form, so that they share one compiled validation."""
        if jax.tree.structure(self.baseline) == jax.tree.structure(self.phi):
            return in_any_units(phi)
        is_on = phi is not self.baseline
        network = phi if is_on else eqx.combine(self.parameters, self.rest)
        fields = {field.name: getattr(network, field.name) for field in dataclasses.fields(Neural)}
        return in_any_units(assembled(_SwitchedCut, **fields, is_on=np.asarray(is_on)))


def _mask_with_shapes(phi: Phi, shapes: list[tuple[int, ...]]) -> PyTree[bool] | None:
    """Return the mask that picks floating-point arrays of these shapes from Φ in order, or None if it lacks them."""
    leaves, structure = jax.tree.flatten(phi)
    wanted, picked = list(shapes), []
    for leaf in reversed(leaves):
        picked.append(bool(wanted) and eqx.is_inexact_array(leaf) and leaf.shape == wanted[-1])
        del wanted[len(wanted) - picked[-1] :]
    return None if wanted else jax.tree.unflatten(structure, picked[::-1])


def _trainable(phi: Phi, stored_shapes: list[tuple[int, ...]]) -> tuple[PyTree, PyTree]:
    """Return the parameters and the rest of Φ. A resumed training trains the arrays that its checkpoint holds."""
    mask = phi.trainable_mask()
    if len(stored_shapes) > sum(jax.tree.leaves(mask)):
        stored = _mask_with_shapes(phi, stored_shapes)
        mask = mask if stored is None else stored
    parameters, rest = eqx.partition(phi, mask)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "`phi` has nothing to learn. Pass None for a network, or an Equinox module whose parameters "
            "are floating-point arrays, such as jnp.array(0.5) and not 0.5."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, real_dtype())), parameters), rest
