"""The mean of one step without its sampling noise, as a sum over the step's outcomes."""

import jax
import jax.numpy as jnp
import numpy as np


def sum_over_branches(stepper, state, observables, t, dt, ntraj, key=0, thinned=True):
    """The weighted means after one step, and their standard errors.

    From one ket, a step has only a few outcomes: no jump, one of the jumps, or two of them. A batch of `ntraj` meets
    them, and each is counted once, with the probability that the step reports. An outcome that is so rare that the
    batch may miss it counts for more, as in the estimator of Horvitz and Thompson. Only those leave an error.

    Above a qubit, a thinned step does not know its probabilities where a rate is negative. With `thinned=False` it
    is taken under a derivative, and then looks at every spectrum.
    """
    start = stepper.init(state, ntraj, key)
    if thinned:
        batch, info = stepper.step(start, t, dt)
    else:
        batch, info = jax.jvp(lambda dt: stepper.step(start, t, dt), (jnp.asarray(dt),), (jnp.asarray(dt),))[0]
    values = np.asarray(batch.weights)[:, None] * np.asarray(stepper.expect(batch, observables))
    logarithms = np.asarray(info.log_probability)

    # Outcomes that are equal in all this would be counted as one, so a problem must have no symmetry.
    labels = logarithms + values.real @ np.cos(1 + np.arange(values.shape[1]))
    order = np.argsort(labels)
    firsts = np.flatnonzero(np.diff(labels[order], prepend=-np.inf) > 1e-11)
    counts = np.diff(firsts, append=ntraj)
    p, values = np.exp(logarithms[order[firsts]]), values[order[firsts]]
    assert (abs(counts - ntraj * p) < 5 * (ntraj * p) ** 0.5 + 4).all(), "outcomes do not have their probabilities"

    met = -np.expm1(ntraj * np.log1p(-np.minimum(p, 0.5)))
    usual = values[p.argmax()]
    terms = (p / met)[:, None] * (values - usual)
    # Two more outcomes allow for those that no trajectory has met.
    variance = (1 - met) @ abs(terms) ** 2 + 2 * (abs(values - usual).max(0) / ntraj) ** 2 * (p.sum() < 1 - 1e-9)
    return usual + terms.sum(0), variance**0.5
