"""Named problems, for examples, tests and benchmarks.

The basis is that of QuTiP and dynamiqs: σz = diag(1, −1), and (1, 0) is the excited state.
Parameters may be traced, so a model can be differentiated or mapped over them.
"""

import lazy_loader

# `__init__.pyi` lists the models. Each is loaded on its first use, since some need sites or baths.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
