"""The stepper for a loop of the user's own, and the step of a single ket."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._checks import as_count, as_key, check_choice
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import map_nodes
from .._numerics.transforms.varying import leaving
from .._numerics.types import Scalar
from ..core.stepper import Batch, StepInfo, Stepper, read_observables
from ..equation.in_time.functions import Traceable
from ..equation.master import MasterEquation, check_equation, site_dims, structure_of_equation
from ..equation.reading.arrays import plain_dense
from ..equation.reading.site_inputs import SiteStateInput
from ..equation.reading.structure import Structure
from ..equation.states import Start
from ..equation.types import KeyLike, MatrixLike
from ..kernel.propagator import Cache
from ..kernel.starts import Chunk
from ..kernel.step import GRADIENTS
from ..phi.base import PhiLike
from ..planning.choice_of_stepper import choose_stepper, stamped
from ..planning.entering import on_this_device


class CheckedStepper(Stepper):
    """What `ro.Stepper(...)` gives. It wraps the solvers' stepper, checks the arguments of each call, and compiles it.

    The propagator of a constant H stays here and not in the batch, which may go on under another stepper.
    """

    inner: Stepper
    propagator: Cache | None
    structure: Structure = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True)
    """The sites as the user gave them, in terms of which the observables are read."""

    @jax.default_matmul_precision("highest")
    def __init__(
        self, eq: MasterEquation, phi: PhiLike | None = None, gradient: str = "score", bond: int | None = None
    ) -> None:
        check_equation(eq)
        check_choice(gradient, "gradient", GRADIENTS)
        self.structure, self.dims = structure_of_equation(eq), site_dims(eq)
        inner = choose_stepper(eq, phi, self.structure, None if bond is None else as_count(bond, "bond"), pairs=True)[0]
        self.eq = map_nodes(Traceable.staged, inner.eq, Traceable)
        self.inner = stamped(inner.replace(eq=self.eq, gradient=gradient))
        self.propagator = self.inner.first_cache(for_any_step=True)

    def init(self, state: Any, ntraj: int, key: Any = 0) -> Batch:
        arguments, axes = on_this_device((self.inner, *self.inner.read_init(state, ntraj, key)))
        return leaving(_started(*arguments), axes)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        times = jnp.asarray(t, real_dtype()), jnp.asarray(dt, real_dtype())
        if any(map(np.ndim, times)):
            raise ValueError("`t` and `dt` must be single numbers. Use `jax.lax.scan` for many steps.")
        arguments, axes = on_this_device((self.inner, batch._replace(cache=self.propagator), *times))
        # A rule for derivatives cannot follow a value that a Φ has in its closure.
        return leaving((_differentiable_step if self.inner.stamp.captures_tracer else _step)(*arguments), axes)

    def kets(self, batch: Batch) -> Complex[Array, "ntraj d"]:
        return self.inner.kets(batch)

    @jax.default_matmul_precision("highest")
    def expect(self, batch: Batch, observables: Any, t: Scalar = 0.0) -> Any:
        read = read_observables(observables, t, self.eq.dim, self.structure, self.dims)
        return self.inner.expect(batch, self.inner.converted(read), t)


@Compiled
def _started(stepper: Stepper, start: Start, chunk: Chunk) -> Batch:
    return stepper.init(start, len(chunk.valid), chunk)._replace(cache=None)


@jax.default_matmul_precision("highest")
def _plain_step(stepper: Stepper, batch: Batch, t: Array, dt: Array) -> tuple[Batch, StepInfo]:
    batch, info = stepper.step(batch, t, dt)
    return batch._replace(cache=None), info._replace(outcome=None)


@Compiled
def _differentiable_step(stepper: Stepper, batch: Batch, t: Array, dt: Array) -> tuple[Batch, StepInfo]:
    return _plain_step(stepper.under_grad(), batch, t, dt)


# A user's loop does not say whether it is differentiated. So it gets the fast step, whose derivative is the other's.
_fast_step = eqx.filter_custom_jvp(_plain_step)
_fast_step.def_jvp(lambda primals, tangents: eqx.filter_jvp(_differentiable_step, primals, tangents))
_step = Compiled(_fast_step)


def step(
    eq: MasterEquation,
    phi: PhiLike | None,
    psi: MatrixLike | Sequence[complex],
    t: Scalar,
    dt: Scalar,
    key: KeyLike,
    gradient: str = "score",
) -> tuple[Complex[Array, " d"], StepInfo]:
    """The `Stepper` for one unit ket, from t to t + dt. Only shapes are checked.

    Args:
        eq: the equation.
        phi: as for `unravel`.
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
        >>> psi, info = ro.step(model.eq, None, model.state, 0.0, 0.01, key=0)
        >>> psi.shape, float(info.weight)
        ((2,), 1.0)
    """
    checked = CheckedStepper(eq, phi, gradient)
    ket = ReIm.of(psi.to_ket() if isinstance(psi, SiteStateInput) else plain_dense(psi))
    if ket.shape not in ((eq.dim,), (eq.dim, 1)):
        raise ValueError(f"`psi` must be a ket of shape ({eq.dim},), got {ket.shape}. Use `ro.Stepper` for a batch.")
    times = jnp.asarray(t, real_dtype()), jnp.asarray(dt, real_dtype())
    inputs = checked.inner, checked.propagator, ket.reshape(-1, 1), as_key(key), times
    (stepper, propagator, ket, words, times), axes = on_this_device(inputs)
    batch = Batch.of(stepper.encode(ket), Chunk.first(1, words).streams, cache=propagator)
    batch, info = _differentiable_step(stepper, batch, *times)
    return leaving(jax.tree.map(lambda leaf: leaf[0], (stepper.kets(batch), info)), axes)
