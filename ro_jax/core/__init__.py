"""The interface of a stepper, and the batch of trajectories that it advances."""

import lazy_loader

# The manual shows the paths of these modules, so they load on first use.
__getattr__ = lazy_loader.attach(__name__, ["stepper"])[0]
