"""The identity of a whole problem: its equation, start, observables, parameters and Φ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.compiling import Compiled
from ..._numerics.transforms.tracing import nodes_of
from ..._numerics.types import AnyArray
from ..._numerics.user_code.programs import Stamp
from ...equation.in_time.functions import UserFunction
from ...equation.in_time.sampled import Sampled
from ...equation.master import MasterEquation, site_dims
from ...equation.observables import Observables
from ...equation.states import Drawn, Factorised, Start
from ...equation.sums import OperatorSum
from ...kernel.transformation import calls_user_code, for_each_ket
from ...operators.generic import STATES, GenericStates
from ...phi.base import Phi
from ...phi.custom import name_of
from ...results.identity import Fingerprint, Identity
from ..problem import Problem
from ..scanning.scanned import Scanned
from ..tabulation import for_compiled_code
from .equation import equation_parts
from .fingerprints import OF_PHI, mixing_weights, of_array, of_fields, of_text, tolerance

_MOST_DRAWS = 1024
"""A start that is a function is identified by this many draws, so that a change of 1% in a probability shows."""
_BLOCK_ENTRIES = 2**22
"""Times and draws are taken in blocks of 64 MB."""
_PHI_TIMES = 64
"""A user's Φ is called at this many times, which is two for each window of the equation."""


def identity_of(problem: Problem) -> Identity:
    """Return the `Identity` of a problem that is scanned and not traced."""
    ts = np.asarray(problem.ts, float)
    dims = site_dims(problem.eq) if problem.by_site else None
    states = GenericStates.of(dims or (problem.eq.dim,))
    stepper = problem.stepper
    names_channels = stepper.by_channel or stepper.detectors is not None or not stepper.makes_jumps
    parts = equation_parts(problem.eq, ts, states, ordered=names_channels)
    parts["state"] = _of_start(problem.start, states)
    parts["observables"] = _of_observables(problem.observables, ts, states)
    parameters = np.asarray(problem.eq.parameters, float)
    parts["parameters"] = Fingerprint.of(parameters, tolerance() * abs(parameters))
    parts["phi"] = _of_phi(problem, ts, states)
    if problem.feedback is not None:
        parts |= problem.feedback.fingerprints(ts, states)
    return Identity(parts)


def _of_start(start: Start, states: GenericStates) -> Fingerprint:
    """Return the fingerprint of a start, which is its populations in the generic states.

    They may be of any size, so each is compared on its own scale.
    """
    if isinstance(start, Factorised):
        logarithms = start.log_overlaps()
        return Fingerprint.of(logarithms, 10 * tolerance(of_function=True))
    if isinstance(start, Drawn):
        count = int(np.clip(_BLOCK_ENTRIES // states.dim, 2, _MOST_DRAWS))
        kets = _draws(start, count)
        probabilities = np.full(count, 1 / count)
    else:
        kets = start.kets
        probabilities = np.asarray(start.probabilities, float)
    populations = abs(states.overlaps(np.asarray(kets, complex))) ** 2 @ probabilities
    return Fingerprint.of(populations, tolerance(of_function=True) * (populations + np.median(populations)))


@Compiled
def _draws(start: Drawn, count: int) -> Array:
    words = np.stack([np.zeros(count), np.arange(count)], axis=1).astype(np.uint32)
    return jax.vmap(start, out_axes=1)(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"))


def _of_observables(observables: Observables, ts: np.ndarray, states: GenericStates) -> Fingerprint:
    """Return the fingerprint of the observables, which is random mixtures of their means over the save times.

    Each observable is compared on its own scale.
    """
    if observables.operators is None:
        return Fingerprint.of([], 0)
    sizes = [f.size for f in nodes_of(observables, UserFunction)]
    block = max(_BLOCK_ENTRIES // max([STATES * observables.rows, *sizes]), 1)
    weights = mixing_weights(len(ts)) / len(ts) ** 0.5
    mixed = np.zeros(())
    largest = np.zeros(())
    for first in range(0, len(ts), block):
        rows = slice(first, first + block)
        means = Sampled(ts[rows], rows).means(observables.operators, states)
        by_time = np.broadcast_to(means, (len(ts[rows]), *means.shape[1:]))
        mixed = mixed + np.tensordot(weights[:, rows], by_time, 1)
        largest = np.maximum(largest, abs(means).max((0, 2)))
    return Fingerprint.of(mixed, 10 * tolerance() * largest[:, None])


def _of_phi(problem: Problem, ts: np.ndarray, states: GenericStates) -> Fingerprint:
    """Return the fingerprint of Φ, which is its name and its numbers.

    If Φ runs a user's code on the whole space, the fingerprint also holds its action on the generic states.
    """
    phi = problem.phi
    acts = calls_user_code(phi) and not problem.by_site
    # An operator can be written in many ways, so it is identified by its action.
    parts = [of_text(name_of(phi)), *of_fields(phi, (MasterEquation, OperatorSum) if acts else (MasterEquation,))]
    if problem.stepper.detectors is not None:
        parts.append(of_array(problem.by_site, OF_PHI))
    if acts:
        times = ts[0] + (ts[-1] - ts[0]) * (np.arange(_PHI_TIMES) + 0.618034) / _PHI_TIMES
        eq = for_compiled_code(problem, Scanned.in_compiled_code).eq
        images = _images(phi, eq, times, states.kets(), problem.stepper.stamp)
        parts.append(of_array(images, max(10 * tolerance(of_function=True), OF_PHI)))
    return Fingerprint.joined(parts)


@Compiled
def _images(phi: Phi, eq: MasterEquation, times: AnyArray, kets: AnyArray, stamp: Stamp) -> Array:
    def seen(t: Array) -> Array:
        return (jnp.conj(kets + jnp.roll(kets, 1, axis=1)) * for_each_ket(phi, eq, ReIm.of(kets), t)).sum(0)

    return jax.lax.map(seen, times)
