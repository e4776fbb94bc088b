"""The Φ that a training starts from, and which of its arrays are trained."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import assembled
from .._numerics.types import AnyArray
from ..core.schedule import unscanned
from ..equation.master import channel_count
from ..phi.base import Phi
from ..phi.diffusive import Diffusive
from ..phi.fixed_basis import FixedBasis
from ..phi.neural import Neural
from ..planning.plan import Plan
from ..runtime.checkpoints import Checkpoint
from ..sites.by_site import local_supports
from ..sites.local_neural import LocalNeural
from .units import in_any_units


class _SwitchedCut(Neural):
    """With its cut on or off. One compiled validation then serves W and the networks that have a cut."""

    is_on: AnyArray

    def unitary(self, controls: Array | None, size: int) -> ReIm | None:
        unitary = super().unitary(controls, size)
        return None if unitary is None else unitary * self.is_on


class StartingPhi(NamedTuple):
    """The Φ that training starts from, in its two parts, and the one that the result has to beat.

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
        notes = {
            name: stored.settings.get(name, new) for name, new in (("cut", not reverse), ("trains_every_array", False))
        }

        def new(*, cut: bool) -> Phi:
            """Without a cut it starts as W, or as W by site."""
            if first.problem.by_site:
                return LocalNeural(family, first.ts, key=stored.key)
            return Neural(family, first.ts, key=stored.key, cut=cut)

        phi = first.problem.unraveling.phi if own else new(cut=notes["cut"])
        if isinstance(phi, FixedBasis) and phi.split is None:
            phi = phi.with_network(family, first.ts, float(first.mean(first.scales.damping) / first.span), stored.key)
        if isinstance(phi, Diffusive) and phi.phases is None:
            phi = Diffusive(np.zeros(_channels_that_repeat(first)))
        parameters, rest = _trainable(phi, every_array=notes["trains_every_array"])
        plain = phi if own else new(cut=False)
        # In the form that training gives it, the start shares one compiled validation with the result.
        same_kind = jax.tree.structure(plain) == jax.tree.structure(phi)
        return StartingPhi(phi, parameters, rest, eqx.combine(parameters, rest) if same_kind else plain, notes)

    def for_validation(self, phi: Phi) -> Phi:
        """The baseline or a snapshot, in a form that is the same for all of them."""
        if jax.tree.structure(self.baseline) == jax.tree.structure(self.phi):
            return in_any_units(phi)
        is_on = phi is not self.baseline
        network = phi if is_on else eqx.combine(self.parameters, self.rest)
        fields = {field.name: getattr(network, field.name) for field in dataclasses.fields(Neural)}
        return in_any_units(assembled(_SwitchedCut, **fields, is_on=np.asarray(is_on)))


def _channels_that_repeat(plan: Plan) -> int:
    """Those of one site, if every site has as many and they are listed site by site. Otherwise all."""
    eq = unscanned(plan)
    if not plan.problem.by_site:
        return channel_count(eq)
    dims, _, supports = local_supports(eq, 1)
    each = len(supports) // len(dims)
    return each if supports == [(site,) for site in range(len(dims)) for _ in range(each)] else len(supports)


def _trainable(phi: Phi, *, every_array: bool) -> tuple[PyTree, PyTree]:
    """The parameters, and the rest of Φ. A checkpoint may have the times of tables among its parameters too."""
    mask = phi.trainable_mask()
    if every_array:
        mask = jax.tree.map(eqx.is_inexact_array, phi)
        mask = eqx.tree_at(lambda phi: phi.basis, mask, False) if isinstance(phi, FixedBasis) else mask
    parameters, rest = eqx.partition(phi, mask)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "`phi` has nothing to learn. Pass None for a network, or an Equinox module whose parameters "
            "are floating-point arrays, such as jnp.array(0.5) and not 0.5."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, real_dtype())), parameters), rest
