"""What the solvers return, with its statistics and its merging."""

import lazy_loader

# The manual shows the paths of these modules, so they load on first use.
__getattr__ = lazy_loader.attach(__name__, ["labelled", "run"])[0]
