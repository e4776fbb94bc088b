"""Questions about an equation: physicality, divisibility, and the floor under any unraveling."""

import lazy_loader

# The manual shows the paths of these modules, so they load on first use.
__getattr__ = lazy_loader.attach(__name__, ["compare", "decompositions"])[0]
